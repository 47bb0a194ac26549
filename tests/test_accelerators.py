"""What can be checked of GPUs and TPUs without one. Their code is exported, and read."""

import copy
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import export

import jaxcon as jc
from bench.device import optimizers as device_optimizers
from bench.device import sets as device_sets
from bench.device import solvers as device_solvers
from jaxcon.backend import regions
from jaxcon.backend.versions import enable_x64
from tests.first_order.problems import BY_LMO, quadratic
from tests.generators import quick
from tests.sets.catalogue import CASES

pytestmark = pytest.mark.x64

PLATFORMS = pytest.mark.parametrize("platform", quick(["tpu"], ["cuda", "tpu"]))
TO_HOST = r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)"
# These solvers are lowered for a GPU at the end of this file.
TPU = pytest.mark.parametrize("platform", ["tpu"])


def only_for(platform, kernels=None):
    """A context in which the CPU's program is not traced first. test_regions.py traces both."""
    likely = regions.Platform(regions.KINDS.get(platform, "tpu"), kernels)
    return mock.patch.object(regions, "_likely_platform", lambda: likely)


def checked_code(function, platform, *shapes):
    with only_for(platform):
        code = export.export(jax.jit(function), platforms=[platform])(*shapes).mlir_module()
    assert not re.search(TO_HOST, code)
    # 64 bits are enabled, so Python's scalars arrive as float64; a TPU must not compute with them.
    wide = re.findall(r"= (stablehlo\.\w+).*[<x]f64>", code)
    assert platform != "tpu" or set(wide) <= {
        "stablehlo.constant",
        "stablehlo.convert",
        "stablehlo.broadcast_in_dim",
    }
    products = re.findall(r"stablehlo\.dot_general.*", code)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    return code


@PLATFORMS
@pytest.mark.parametrize(("method", "n"), [(None, 8), (None, 70), (jc.ADMM(), 8)], ids=str)
def test_solve_qp(platform, method, n):
    shapes = {"P": (300, n, n), "q": (300, n), "A": (2, n), "upper": (2,), "x_lower": (n,)}
    data = {key: jax.ShapeDtypeStruct(shape, np.float32) for key, shape in shapes.items()}
    solve = jax.jit(lambda data: jc.solve_qp(jc.QP(**data), method))
    code = checked_code(solve, platform, data)
    assert bool(re.search(r"[<x]f64>", code)) == (platform != "tpu")  # for the verdict


@PLATFORMS
@pytest.mark.parametrize("method", [jc.ADMM(linearized=True), jc.InteriorPoint()], ids=str)
def test_a_sparse_qp(platform, method):
    P, A = jc.LowRank(np.ones((8, 2), "f4")), scipy.sparse.eye_array(8, dtype="f4")
    qp = jc.QP(P, np.ones(8, "f4"), A=A, upper=1)
    checked_code(lambda qp: jc.solve_qp(qp, method).x, platform, qp)


@TPU
def test_consensus(platform):
    def solve(X, y):
        return jc.consensus(jc.prox.LeastSquares, X[0, 0], (X, y), jc.prox.L1()).x

    with enable_x64(platform != "tpu"):  # as for the sets' SVD
        checked_code(solve, platform, np.ones((2, 5, 3), "f4"), np.ones((2, 5), "f4"))


@TPU
@pytest.mark.parametrize(
    ("region", "method"),
    [
        (jc.sets.Simplex(), None),
        (jc.sets.L1Ball(), jc.ProjectedGradient(accelerated=True)),
        (jc.sets.Box(0, 1), jc.FrankWolfe()),
        (BY_LMO, jc.FrankWolfe("blended", "adaptive")),
    ],
    ids=["spectral", "fista", "away", "blended"],
)
def test_minimize(platform, region, method):
    def solve(P, q):
        return jc.minimize(quadratic, q, region, (P, q, 0), method).x[0]

    solve = solve if region is BY_LMO else jax.value_and_grad(solve)
    checked_code(jax.vmap(solve), platform, np.ones((3, 8, 8), "f4"), np.ones((3, 8), "f4"))


NONLINEAR = {
    "multipliers": jc.AugmentedLagrangian(),
    "sqp": jc.SQP(),
    "barrier": jc.Barrier(),
    "rosen": jc.Rosen(),
    "bundle": jc.Bundle(),
    "dual": jc.DualAscent(),
    "bisection": jc.Bisection(sublevel=lambda x, t: x @ x - t),
}


@TPU
@pytest.mark.parametrize("name", quick(["multipliers"], NONLINEAR))
def test_constraint_functions(platform, name):
    def solve(a):
        given = lambda x: x @ x, a, jc.sets.Box(0, 1), (), NONLINEAR[name]
        return jc.minimize(*given, ineq=lambda x: 1 - a @ x).x[0]

    solve = solve if name == "bundle" else jax.value_and_grad(solve)
    checked_code(jax.vmap(solve), platform, np.ones((3, 4), "f4"))


@pytest.mark.slow
@TPU
def test_solvers_with_an_svd(platform):
    def solve(c, F):
        equalities = jc.QP(F[0], c, A=F[1, :2], lower=1, upper=1)
        report = jc.check_kkt(lambda x: c @ x, c, ineq=lambda x: x @ x - 1)
        cones, A = jc.Cones(second_order=(3,), exponential=1), F[:2].reshape(6, 3)
        slope = jax.grad(lambda q: jc.solve_conic(F[0], q, A, A[:, 0], cones).x[0])(c)
        soft = jc.solve_qp(equalities.replace(penalty=1.0, quadratic_penalty=1.0))
        return slope, soft, jc.solve_sdp(c, F[0], F), jc.solve_qp(equalities, jc.Direct()), report

    with enable_x64(platform != "tpu"):  # as for the sets
        checked_code(
            lambda *data: jax.tree.leaves(solve(*data)),
            platform,
            np.ones(3, "f4"),
            np.ones((3, 3, 3), "f4"),
        )


@PLATFORMS
def test_sets(platform):
    cases = [case for name, case in CASES.items() if name != "polyhedron"]  # it is solve_qp

    # JAX remembers the dtype that it gave a NumPy array, even after 64 bits are switched off.
    cases = copy.deepcopy(cases)

    def ask_all(points):
        pairs = list(zip(cases, points, strict=True))
        return [c.region.project(x) for c, x in pairs], [
            c.region.lmo(x) for c, x in pairs if c.lowest
        ]

    # With 64 bits enabled, JAX's own SVD for TPUs keeps some float64 scalars.
    with enable_x64(platform != "tpu"):
        checked_code(ask_all, platform, [np.ones(case.shape, "f4") for case in cases])


def rounded_products(function, *arguments):
    """Those that a GPU would take in TF32, and a TPU in bfloat16."""
    with only_for("cuda", "cuda"):
        code = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search(TO_HOST, code)
    return [line for line in re.findall(r"stablehlo\.dot_general.*", code) if "HIGHEST" not in line]


# The others have no product that these lack.
REPEATS = ("solve_qp", "prepare_qp", "ProjectedGradient", "CustomMethod", "minimize_sum")
DISTINCT = [name for name in device_solvers.SOLVERS if name not in REPEATS]


@pytest.mark.parametrize("name", quick(["Birkhoff", "Orthonormal"], device_sets.cases()))
def test_no_product_of_a_set_is_rounded_under_vmap_and_grad(name):
    function, *arguments = device_sets.oracles(name, "float32")
    assert rounded_products(function, *arguments) == []


@pytest.mark.parametrize("name", quick(["solve_qp, soft"], DISTINCT))
def test_no_product_of_a_solver_is_rounded_under_vmap_and_grad(name):
    assert rounded_products(device_solvers.batch_of(name), device_solvers.Q) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", device_optimizers.OPTIMIZERS)
def test_no_product_of_an_optimizer_is_rounded_under_vmap_and_grad(name):
    function, target = device_optimizers.training(name, "float32")
    assert rounded_products(jax.vmap(function), np.stack([target] * 2)) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "term", [jc.prox.NuclearNorm(), jc.prox.GroupL1(), jc.prox.ElasticNet()], ids=str
)
def test_no_product_of_a_term_is_rounded_under_vmap_and_grad(term):
    def fit(Y):
        return jc.minimize(lambda X: ((X - Y) ** 2).sum(), Y, term).x.sum()

    assert rounded_products(jax.vmap(jax.grad(fit)), np.ones((2, 40, 8), "f4")) == []


def test_a_rounded_product_is_noticed():
    assert len(rounded_products(lambda X: X @ X, np.ones((2, 2), "f4"))) == 1


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_only_an_accelerator_is_asked_for_full_precision(dtype):
    """A CPU is exact without it, and ten times as fast."""

    def solve(A):
        def fun(x):
            return jnp.sum(jax.lax.scan(lambda h, _: (jnp.tanh(A @ h), None), A @ x, length=2)[0])

        return jc.minimize(fun, A[0], jc.sets.Box(0, 1)).x

    A = np.eye(4, dtype=dtype)
    on_cpu = jax.jit(solve).lower(A).as_text()
    assert "dot_general" in on_cpu and "HIGHEST" not in on_cpu
    assert rounded_products(solve, A) == []
