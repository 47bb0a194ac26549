"""Under the sanitizers: a CPU's code on bad data, and a GPU's with a thread for each lane."""

import shutil

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcon as jc
from bench.device.kernel import everything, variants
from bench.qp import untidy, workloads
from jaxcon.kernels.library import plain_jax
from tests.generators import STATUS, random_problem, stacked
from tests.kernels.programs import SOURCE, build, running

pytestmark = [pytest.mark.x64, pytest.mark.slow]
BAD = [np.nan, np.inf, -np.inf, 0.0, 1e30, -1e30, 1e-30, 1e300, 1e-300]


@pytest.fixture(scope="module")
def on_cpu(tmp_path_factory):
    return build(tmp_path_factory.mktemp("cpu"), "address,undefined", "-march=native")


@pytest.fixture(scope="module", params=["thread", "address,undefined"])
def on_lanes(tmp_path_factory, request):
    return build(tmp_path_factory.mktemp("lanes"), request.param, "-DJAXCON_LANES")


@jax.jit
def solve_every_way(data):
    def loss(q):
        found = jc.solve_qp(jc.QP(**data | {"q": q}))
        return found.x.sum(), found

    slope, cold = jax.grad(loss, has_aux=True)(data["q"])
    start = cold.replace(dual=data.get("upper", cold.dual), status=0 * cold.status)
    return cold, jc.solve_qp(jc.prepare_qp(jc.QP(**data)), warm_start=start), slope


def test_bad_data_never_crash_and_leave_the_last_problem_alone(on_cpu):
    @settings(max_examples=30)
    @given(
        seed=st.integers(0, 2**32),
        n=st.sampled_from([2, 3, 7, 8, 9, 17, 41]),
        m=st.sampled_from([0, 1, 4, 9, 16, 45]),
        absent=st.sets(st.sampled_from(["P", "lower", "x_lower", "x_upper", "penalty"])),
        is_quadratic=st.booleans(),
        dtype=st.sampled_from([np.float32, np.float64]),
    )
    def check(seed, n, m, absent, is_quadratic, dtype):
        rng = np.random.default_rng(seed)
        kinds = list(STATUS) * 4 if n > 2 and m > 3 else ["definite", "linear"] * 16
        data = stacked([random_problem(kind, rng, n, m) for kind in kinds])
        if n == 2:  # the generator needs two variables, and this leaves one
            data = {k: a if k in ("lower", "upper") else a[..., :1] for k, a in data.items()}
            data["P"] = data["P"][:, :1]
        weights = ["penalty", "quadratic_penalty"][: 1 + is_quadratic]
        data |= {key: rng.choice([0, 1, np.inf], (len(kinds), m)) for key in weights}
        data = {key: a for key, a in data.items() if key not in absent}
        last = {"P": None} | {key: a[-1].astype(dtype) for key, a in data.items()}
        for a in data.values():
            spoilt = rng.random(a[:-1].shape) < 0.3 / max(a[0].size, 1)
            a[:-1] = np.where(spoilt, rng.choice(BAD, spoilt.shape), a[:-1])
        with np.errstate(over="ignore"):
            data = {"P": None} | {key: a.astype(dtype) for key, a in data.items()}
        cold, warm, _ = jax.device_get(solve_every_way(data))
        for found in (cold, warm):
            assert np.isin(found.status, list(jc.Status)).all() and not np.isnan(found.x).any()
        assert not cold.ok[np.isnan(data["q"]).any(axis=1)].any()
        np.testing.assert_array_equal(cold.x[-1], jc.solve_qp(jc.QP(**last)).x)

    with running(on_cpu) as calls:
        check()
    assert len(calls) >= 30


@pytest.mark.parametrize("kind", variants(1, 7, 9))
def test_the_kernel_agrees_with_plain_jax(on_cpu, kind):
    given = variants(12, 7, 9)[kind]
    absent = {"x_lower": np.full(7, -np.inf), "x_upper": np.full(7, np.inf)}
    each = {
        key: np.broadcast_to(a, (12, *a.shape[-workloads.RANKS.get(key, 1) :]))
        for key, a in (absent | given).items()
    }
    with running(on_cpu):
        found = jc.solve_qp(jc.QP(**each))
    with plain_jax(True):
        right = jc.solve_qp(jc.QP(**each))
    np.testing.assert_array_equal(found.status, right.status)
    np.testing.assert_allclose(found.objective, right.objective, rtol=1e-8, atol=1e-10)


# Teams of 8, 16 and 32 lanes, a block, and a problem that does not fit in shared memory.
@pytest.mark.parametrize(
    ("size", "n", "m", "kinds"),
    [
        (9, 5, 9, None),
        (3, 11, 2, None),
        (1, 18, 6, ["shared"]),
        (1, 34, 5, ["corner"]),
        (1, 3, 900, ["definite"]),
    ],
    ids=str,
)
def test_a_gpus_code_agrees_with_the_cpus(on_lanes, size, n, m, kinds):
    problems = [p for kind, p in variants(size, n, m).items() if not kinds or kind in kinds]
    right = jax.device_get([everything(problem) for problem in problems])
    with running(on_lanes) as calls:
        found = jax.device_get([everything(problem) for problem in problems])
    assert len(calls) == 4 * len(problems)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-7, 1e-7), found, right)


def test_a_gpus_code_on_untidy_problems(on_lanes):
    problems = [untidy.generate(kind, 2, 6, 9) for kind in untidy.KINDS]
    with running(on_lanes):
        found = untidy.tally(
            {key: np.concatenate([p[key] for p in problems]) for key in problems[0]}
        )
    assert found == untidy.Tally(20, 0, 0, 0, 0, 0)


@pytest.mark.parametrize("name", ["mpc_walk", "ik_arm", "ik_dual_arm", "portfolio_31"])
def test_a_gpus_code_on_real_batches(judge, on_lanes, name):
    problem, x = workloads.load(name, 3)
    with running(on_lanes):
        found = jc.solve_qp(jc.QP(**problem)).check()
    assert workloads.errors(found.x, x).max() < 1e-6


@pytest.mark.parametrize("barrier", ["before a loop", "after a loop"])
def test_a_missing_barrier_is_noticed(tmp_path, barrier):
    source = shutil.copytree(SOURCE, tmp_path / "kernels")
    head, loop = (source / "common/team_gpu.h").read_text().split("void each(", 1)
    before, body, rest = loop.split("wait();", 2)
    body = f"{body}wait();" if barrier == "before a loop" else f"wait();{body}"
    (source / "common/team_gpu.h").write_text(f"{head}void each({before}{body}{rest}")
    program = build(tmp_path, "thread", "-DJAXCON_LANES", source=source)
    with running(program), pytest.raises(Exception, match="ThreadSanitizer: data race"):
        jc.solve_qp(jc.QP(**variants(1, 5, 9)["definite"])).x.block_until_ready()
