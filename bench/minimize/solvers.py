"""Each solver, set up to take just the steps that it needs to reach a given gap."""

import contextlib
import io
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from bench.minimize.instances import Instance

MOST_STEPS = 20_000
PATIENCE = 15  # seconds to find the number of steps
_SETS = {"simplex": jc.sets.Simplex, "l1": jc.sets.L1Ball, "nuclear": jc.sets.NuclearBall}


class Entry(NamedTuple):
    run: Callable[[], Any]  # returns x
    steps: int
    reached: bool


def jaxcon(instance: Instance, gap: float, method: Any) -> Entry:
    region, data = _SETS[instance.kind](instance.radius), jax.device_put(instance.data)

    def iterates() -> Iterator[Any]:
        state = method.init(
            instance.fun, instance.x0, region, data, tol=1e-15, max_steps=MOST_STEPS
        )
        while not method.done(state):
            state = method.step(state)
            yield state.solution.x

    steps, reached = _count(instance, gap, iterates())
    solve = jax.jit(
        lambda x0, data: jc.minimize(instance.fun, x0, region, data, method, 1e-15, steps)
    )
    return Entry(lambda: solve(instance.x0, data).x.block_until_ready(), steps, reached)


def structured(instance: Instance, gap: float, method: Any) -> Entry:
    """jaxcon on an objective that shows its structure, at the loosest tolerance that does."""
    region, data = _SETS[instance.kind](instance.radius), jax.device_put(instance.data)

    @jax.jit
    def solve(tol: float, data: Any) -> jc.Solution:
        return jc.minimize(instance.structured(*data), instance.x0, region, (), method, tol)

    for tol in 10 ** -np.arange(1, 10, 0.5):
        found = solve(tol, data)
        if reached := instance.gap(found.x) <= gap:
            break
    jax.clear_caches()  # so that the first timed call shows the time to compile
    return Entry(lambda: solve(tol, data).x.block_until_ready(), int(found.steps), reached)


def jaxopt(instance: Instance, gap: float, fixed: bool, acceleration: bool) -> Entry:
    import jaxopt
    from jaxopt.projection import projection_l1_ball, projection_simplex

    def onto_nuclear_ball(X: Any, radius: float) -> Any:  # it has none of its own
        U, values, Vt = jnp.linalg.svd(X, full_matrices=False)
        return U * projection_l1_ball(values, radius) @ Vt

    ball = {"simplex": projection_simplex, "l1": projection_l1_ball, "nuclear": onto_nuclear_ball}
    radius, data = instance.radius, jax.device_put(instance.data)

    def solver(steps: int) -> Any:
        size = 1 / instance.lipschitz if fixed else 0.0
        options = {"stepsize": size, "acceleration": acceleration, "maxiter": steps, "tol": 0.0}
        return jaxopt.ProjectedGradient(instance.fun, ball[instance.kind], **options)

    def iterates() -> Iterator[Any]:
        method, x = solver(1), jnp.asarray(instance.x0)
        state, update = method.init_state(x, radius, *data), jax.jit(method.update)
        for _ in range(MOST_STEPS):
            x, state = update(x, state, radius, *data)
            yield x

    steps, reached = _count(instance, gap, iterates())
    solve = jax.jit(lambda x0, data: solver(steps).run(x0, radius, *data).params)
    return Entry(lambda: solve(instance.x0, data).block_until_ready(), steps, reached)


def copt(instance: Instance, gap: float, variant: str) -> Entry:
    """With its backtracking step, and a gradient written out in NumPy."""
    import copt

    radius, shape = instance.radius, instance.x0.shape
    if instance.kind == "nuclear":
        lmo = copt.constraint.TraceBall(radius, shape).lmo
    elif instance.kind == "l1":
        ball = copt.constraint.L1Ball(radius)
        lmo = ball.lmo_pairwise if variant == "pairwise" else ball.lmo
    else:
        lmo = _simplex_lmo

    def oracle(u: np.ndarray, x: np.ndarray, active: Any) -> Any:
        # copt 0.9.2 puts a dropped vertex back with no weight, and then stalls on it for good.
        for vertex in [v for v, weight in (active or {}).items() if weight == 0]:
            del active[vertex]
        return lmo(u, x, active)

    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        f, g = instance.value_and_grad(x.reshape(shape))
        return f, g.ravel()

    def solve(steps: int, callback: Any = None) -> Any:
        start = {"simplex": 0, "l1": (1.0, 0)}.get(instance.kind)  # how it names the vertex x0
        options = {"jac": True, "max_iter": steps, "tol": 0, "callback": callback}
        with contextlib.redirect_stdout(io.StringIO()), np.errstate(divide="ignore"):
            return copt.minimize_frank_wolfe(
                value_and_grad, instance.x0.ravel(), oracle, start, variant, **options
            )

    def goes_on(frame: dict[str, Any]) -> bool:
        own = (
            frame["certificate"]
            if variant == "vanilla"
            else instance.gap(frame["x"], frame["grad"])
        )
        return bool(own > gap and time.perf_counter() < deadline)

    deadline = time.perf_counter() + PATIENCE
    found = solve(MOST_STEPS, goes_on)
    return Entry(lambda: solve(found.nit).x, found.nit, instance.gap(found.x) <= gap * (1 + 1e-6))


def _simplex_lmo(u: np.ndarray, x: np.ndarray, active: Any) -> tuple[Any, ...]:
    """copt's own simplex oracle does not fit its solver's call, and has no pairwise form."""
    toward = int(u.argmax())
    if active is None:
        d, away, room = -x, None, 1.0
    else:
        away = min(active, key=u.__getitem__)
        d, room = np.zeros_like(x), active[away]
        d[away] = -1
    d[toward] += 1
    return d, toward, away, room


def _count(instance: Instance, gap: float, iterates: Iterator[Any]) -> tuple[int, bool]:
    """The steps taken until the gap is reached, or patience runs out, and which it was."""
    steps, deadline, data = 0, np.inf, jax.device_put(instance.data)
    gap_at = jax.jit(lambda x, data: instance.gap(x, jax.grad(instance.fun)(x, *data), jnp))
    for steps, x in enumerate(iterates, 1):
        deadline = min(deadline, time.perf_counter() + PATIENCE)  # from after compiling
        if gap_at(x, data) <= gap:
            return steps, True
        if time.perf_counter() > deadline:
            break
    return steps, False
