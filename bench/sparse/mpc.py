"""Sparse MPC on one core: from cold and in a closed loop against PIQP, and ADMM against OSQP."""

import argparse
import functools
import itertools
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxcon as jc
from bench.sparse.solvers import on_one_core
from bench.timing import best_times, clock, describe

STATES, HORIZONS, BATCH, TICKS = (4, 8, 16), (10, 20, 50, 100, 200), 16, 40
ERROR = 1e-4  # in any entry of x, against PIQP at its tightest


class Plant:
    """A random plant, barely unstable. A stage's variables are its input and the next state."""

    def __init__(self, states: int, horizon: int) -> None:
        rng, inputs, stages = np.random.default_rng(states), states // 2, sp.eye_array(horizon)
        Q, R = np.linalg.qr(np.eye(states) + 0.2 * rng.standard_normal((states, states)))
        self.F, B = 1.01 * Q * np.sign(np.diag(R)), rng.standard_normal((states, inputs)) / 4
        A = sp.kron(stages, np.hstack([-B, np.eye(states)]))
        A = sp.csr_array(A - sp.kron(sp.eye_array(horizon, k=-1), np.hstack([0 * B, self.F])))
        A.eliminate_zeros()
        self.A, self.next_state = A, slice(inputs, inputs + states)
        weights = np.append(np.full(inputs, 0.1), rng.uniform(0.5, 2, states))
        self.P = sp.diags_array(np.tile(weights, horizon))
        self.limits = np.tile(np.append(np.full(inputs, 0.5), np.full(states, 4.0)), horizon)
        self.starts = rng.uniform(-2, 2, (BATCH, states))
        self.gusts = 0.1 * rng.standard_normal((TICKS, states))

    def right_side(self, state: Any) -> Any:
        xp = jnp if isinstance(state, jax.Array) else np
        zeros = xp.zeros((*state.shape[:-1], self.A.shape[0] - len(self.F)), state.dtype)
        return xp.append(state @ self.F.T.astype(state.dtype), zeros, -1)

    def qp(self, state: np.ndarray, dtype: str) -> jc.QP:
        b, limits = self.right_side(state.astype(dtype)), self.limits.astype(dtype)
        sides = {"lower": b, "upper": b, "x_lower": -limits, "x_upper": limits}
        return jc.QP(self.P.astype(dtype), 0 * limits, A=self.A.astype(dtype), **sides)


def piqp_for(plant: Plant, tol: float, backend: str) -> Callable[[np.ndarray], np.ndarray]:
    """From a state to x. The set-up is kept."""
    import piqp

    solver, box = piqp.SparseSolver(), {"x_l": -plant.limits, "x_u": plant.limits}
    solver.settings.kkt_solver = getattr(piqp.KKTSolver, backend)
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, tol)
    P, A = sp.csc_matrix(plant.P), sp.csc_matrix(plant.A)
    solver.setup(P, 0 * plant.limits, A, plant.right_side(plant.starts[0]), **box)

    def solve(state: np.ndarray) -> np.ndarray:
        solver.update(b=plant.right_side(state))
        solver.solve()
        return solver.result.x.copy()

    return solve


def peers(plant: Plant, run: Callable[[Any], Any]) -> tuple[dict[str, Any], np.ndarray]:
    """`run(solver)` for each of PIQP's back ends at its loosest tolerance, and the exact result."""
    exact, found = run(piqp_for(plant, 1e-11, "sparse_ldlt")), {}
    for backend in ("sparse_ldlt", "sparse_multistage"):
        solvers = (piqp_for(plant, 10.0**-digits, backend) for digits in range(3, 12))
        loosest = next(s for s in solvers if np.abs(run(s) - exact).max() <= ERROR)
        found[backend] = functools.partial(run, loosest)
    return found, exact


def compiled(function: Callable[..., Any], *data: Any) -> tuple[Callable[[], Any], float]:
    start, program = clock(), jax.jit(function).lower(*data).compile()
    return lambda: jax.block_until_ready(program(*data)), clock() - start


def from_cold(plant: Plant, dtype: str) -> dict[str, float]:
    runs, exact = peers(plant, lambda solve: np.array([solve(state) for state in plant.starts]))
    qp = plant.qp(plant.starts, dtype)
    runs["jaxcon"], compiling = compiled(jc.solve_qp, qp)
    found = runs["jaxcon"]().check()
    np.testing.assert_allclose(found.x, exact, atol=ERROR)

    def loss(b: Any, qp: jc.QP) -> Any:
        return jnp.sum(jc.solve_qp(qp.replace(lower=b, upper=b)).x ** 2)

    runs["gradient"] = compiled(jax.grad(loss), qp.upper, qp)[0]
    times = {name: seconds / BATCH for name, seconds in best_times(runs, 3, 0.2).items()}
    return times | {"compiling": compiling, "steps": float(found.steps.mean())}


def osqp_for(plant: Plant, tol: float, polishing: bool) -> Callable[[], np.ndarray]:
    """All x of the batch, each from cold. The set-up and its factorisation are kept."""
    import osqp

    solver, rows = osqp.OSQP(), sp.csc_matrix(sp.vstack([plant.A, sp.eye_array(len(plant.limits))]))
    b = plant.right_side(plant.starts)
    sides = [{"l": np.append(own, -plant.limits), "u": np.append(own, plant.limits)} for own in b]
    settings = {"eps_abs": tol, "eps_rel": tol, "polishing": polishing, "warm_starting": False}
    solver.setup(
        sp.csc_matrix(plant.P), 0 * plant.limits, rows, **sides[0], verbose=False, **settings
    )
    return lambda: np.array([solver.update(**own) or solver.solve(False).x.copy() for own in sides])


def by_admm(plant: Plant, dtype: str) -> dict[str, float]:
    solve, runs = piqp_for(plant, 1e-11, "sparse_ldlt"), {}
    exact = np.array([solve(state) for state in plant.starts])
    for name, polishing in (("OSQP", False), ("polished", True)):
        solvers = (osqp_for(plant, 10.0**-digits, polishing) for digits in range(1, 12))
        runs[name] = next(run for run in solvers if np.abs(run() - exact).max() <= ERROR)
    qp = plant.qp(plant.starts, dtype)
    runs["jaxcon"], compiling = compiled(lambda qp: jc.solve_qp(qp, jc.ADMM()), qp)
    found: Any = runs["jaxcon"]()
    np.testing.assert_allclose(found.check().x, exact, atol=ERROR)
    times = {name: seconds / BATCH for name, seconds in best_times(runs, 3, 0.2).items()}
    return times | {"compiling": compiling, "steps": float(found.steps.mean())}


def closed_loop(plant: Plant, dtype: str) -> dict[str, float]:
    """jaxcon starts from its last solution, shifted by one stage."""

    def by_peer(solve: Any) -> np.ndarray:
        states = [plant.starts[0]]
        for gust in plant.gusts:
            states.append(solve(states[-1])[plant.next_state] + gust)
        return np.array(states[1:])

    def rollout(qp: jc.QP, gusts: Any) -> Any:
        def tick(carry: Any, gust: Any) -> Any:
            b = plant.right_side(carry[0])
            found = jc.solve_qp(qp.replace(lower=b, upper=b), warm_start=carry[1])
            x, bound_dual = (shifted(v, plant.next_state.stop) for v in (found.x, found.bound_dual))
            later = found.replace(x=x, dual=shifted(found.dual, len(gust)), bound_dual=bound_dual)
            state = found.x[plant.next_state] + gust
            return (state, later), (state, found.steps)

        first = jnp.asarray(plant.starts[0], dtype), jc.Solution.empty(jc.solve_qp, qp)
        return jax.lax.scan(tick, first, gusts)[1]

    runs, exact = peers(plant, by_peer)
    data = plant.qp(plant.starts[0], dtype), plant.gusts.astype(dtype)
    runs["jaxcon"], compiling = compiled(rollout, *data)
    states, steps = runs["jaxcon"]()
    np.testing.assert_allclose(states, exact, atol=ERROR)
    times = {name: seconds / TICKS for name, seconds in best_times(runs, 3, 0.2).items()}
    return times | {"compiling": compiling, "steps": float(steps.mean())}


def shifted(v: Any, stage: int) -> Any:
    return jnp.append(v[stage:], v[-stage:])


OF_PIQP = {
    "PIQP's LDL": ["sparse_ldlt"],
    "its faster back end": ["sparse_ldlt", "sparse_multistage"],
}
PARTS = {"cold": (from_cold, OF_PIQP), "loop": (closed_loop, OF_PIQP)}
PARTS["admm"] = by_admm, {"OSQP, polished or not": ["OSQP", "polished"]}


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench mpc", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--horizons", nargs="+", type=int, default=HORIZONS)
    options = parser.parse_args(arguments)
    on_one_core(0)
    print(describe())
    for part, dtype in itertools.product(options.parts, options.dtypes):
        print(f"\n{part}, {dtype}: microseconds a solve")
        (run, rivals), rows = PARTS[part], []
        for states, horizon in itertools.product(STATES, options.horizons):
            rows.append(found := run(Plant(states, horizon), dtype))
            steps, compiling = found.pop("steps"), found.pop("compiling")
            times = ", ".join(f"{name} {seconds * 1e6:6.0f}" for name, seconds in found.items())
            size = f"{states:2} states x {horizon:3}"
            print(f"{size}: {times}; {steps:4.1f} steps, compile {compiling:.1f} s", flush=True)
        for rival, names in rivals.items():
            ratios = [min(row[name] for name in names) / row["jaxcon"] for row in rows]
            mean = statistics.geometric_mean(ratios)
            print(f"Speed over {rival}: {mean:.2f}x, from {min(ratios):.2f} to {max(ratios):.2f}")
