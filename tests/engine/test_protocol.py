"""Every method starts, steps, stalls and resumes by the same rules."""

import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcon as jc
from jaxcon.engine.stall import StallMonitor
from tests.generators import quick

QP = jc.QP(np.eye(2), [-1, -1.5], A=[[1, 1]], upper=1, x_lower=0)
ANSWER = np.array([0.25, 0.75])
X0 = {"a": np.ones(()), "b": np.zeros(())}


def distance(x):
    return (x["a"] - 1) ** 2 + (x["b"] - 1.5) ** 2


OVER_A_SET = distance, X0, jc.sets.Simplex()
LOOPS = {
    "active set": (jc.ActiveSet(), (QP,)),
    "interior point": (jc.InteriorPoint(), (QP,)),
    "ADMM": (jc.ADMM(finish=False), (QP,)),
    "linearized": (jc.ADMM(linearized=True), (QP,)),
    "ADMM over sets": (jc.ADMM(), OVER_A_SET),
    "projected gradient": (jc.ProjectedGradient(), OVER_A_SET),
    "Frank-Wolfe": (jc.FrankWolfe(), OVER_A_SET),
    "SQP": (jc.SQP(), OVER_A_SET),
}


@pytest.mark.parametrize("name", quick(["Frank-Wolfe"], list(LOOPS)))
@pytest.mark.x64
def test_a_loop_of_ones_own(name):
    method, problem = LOOPS[name]
    state = method.init(*problem)
    while not method.done(state):
        assert state.solution.status_name == "MAX_STEPS"
        state = method.step(state)
    found = state.solution.check()
    assert problem[0] is QP or found.x.keys() == X0.keys()
    np.testing.assert_allclose(np.ravel(jax.tree.leaves(found.x)), ANSWER, atol=1e-6)
    chex.assert_trees_all_equal(method.step(state).solution, found)

    idle = method.init(*problem, max_steps=0)
    assert method.done(idle) and method.step(idle).solution.status_name == "MAX_STEPS"


@pytest.mark.parametrize(
    ("method", "door"), [(jc.ActiveSet(), jc.solve_qp), (jc.SQP(), jc.minimize)], ids=["qp", "fun"]
)
def test_init_takes_the_arguments_of_its_door(method, door):
    def arguments(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()
        ]

    left_out = {"method", "history", "progress", "smoothing"}
    assert arguments(method.init) == [a for a in arguments(door) if a[0] not in left_out]


def bowl(x):
    return jnp.sum((x - jnp.array([0.1, 0.4, 0.7])) ** 2 * jnp.arange(1, 4))


DOORS = {
    "solve_qp": lambda **options: jc.solve_qp(QP, jc.ADMM(finish=False), **options),
    "minimize": lambda **options: jc.minimize(
        bowl, np.ones(3), jc.sets.Simplex(), (), jc.FrankWolfe(), **options
    ),
    "minimize_sum": lambda **options: jc.minimize_sum(
        jc.sets.Box(1, 2), jc.prox.L1(), np.zeros(2), **options
    ),
}


@pytest.mark.parametrize("door", quick(["minimize"], list(DOORS)))
def test_one_rule_for_warm_starts(door):
    solve = DOORS[door]
    empty = jc.Solution.empty(solve)
    found, cold = solve(warm_start=empty).check(), solve(max_steps=1)
    chex.assert_trees_all_equal_shapes_and_dtypes(empty, found)
    chex.assert_trees_all_close(solve(warm_start=empty, max_steps=1).x, cold.x)

    spoiled = found.replace(x=jax.tree.map(lambda a: a * np.nan, found.x))
    warm = solve(warm_start=found, max_steps=1)
    assert warm.ok and not cold.ok
    assert not solve(warm_start=spoiled, max_steps=1).ok
    for status in sorted(set(jc.Status) - {jc.Status.MAX_RANK}):  # only a Factored x has that
        resumes = status.name in ("SOLVED", "MAX_STEPS", "STALLED")
        start = found.replace(status=jnp.int32(status))
        chex.assert_trees_all_close(solve(warm_start=start, max_steps=1).x, (cold, warm)[resumes].x)


def test_the_stall_monitor_counts_the_steps_since_progress():
    monitor, idle = StallMonitor.first(jnp.zeros(())), []
    course = [
        (1.0, 5.0),
        (0.95, 5.0),
        (0.92, 5.0),
        (0.89, 5.0),
        (np.nan, 5.0),
        (1.0, 4.0),
        (1.0, 4.0),
    ]
    for error, f in course:
        monitor = monitor.after(jnp.array(error), f=jnp.array(f))
        idle.append(int(monitor.idle))
    assert idle == [0, 1, 2, 0, 1, 0, 1]
    assert monitor.stalled(1) and not monitor.stalled(2)
    assert monitor.after(monitor.error, progressed=True).idle == 0
    assert monitor.after(monitor.error, f=jnp.nextafter(monitor.objective, 0)).idle == 2


@pytest.mark.parametrize("option", [{"finish": False}, {"linearized": True}], ids=str)
def test_options_that_only_a_qp_can_use_are_not_dropped_silently(option):
    method, x = jc.ADMM(**option), np.ones(2)
    calls = {
        "minimize": lambda: jc.minimize(jnp.sum, x, jc.sets.Simplex(), method=method),
        "minimize_sum": lambda: jc.minimize_sum(jc.sets.Box(1), jc.prox.L1(), x, method=method),
    }
    for name, call in calls.items():
        with pytest.warns(
            UserWarning, match=rf"{name} ignores ADMM\({next(iter(option))}="
        ) as seen:
            jax.eval_shape(call)
        assert seen[0].filename == __file__


PAIR = [jc.sets.Box(0, 1), jc.sets.L2Ball()]
BARE = optax.projections.projection_simplex


@pytest.mark.parametrize(("constraint", "advice"), [(PAIR, "Intersection"), (BARE, "Custom")])
def test_what_stands_in_a_sets_place_by_mistake_gets_advice(constraint, advice):
    x = np.ones(3)
    calls = [
        lambda: jc.minimize(jnp.sum, x, constraint),
        lambda: jc.minimize(lambda p: p["w"].sum(), {"w": x}, {"w": constraint}),
        lambda: jc.minimize_sum(jnp.sum, constraint, x),
        lambda: jc.optim.projected(optax.sgd(1), constraint).init({"w": x}),
    ]
    for call in calls:
        with pytest.raises((TypeError, ValueError), match=rf"jaxcon\.sets\.{advice}\("):
            call()
