"""Each solver, set up for a batch. Converting the data is not timed; factoring it is."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bench.qp.workloads import Problem, batch_size, is_batched
from bench.timing import SelfTimed, with_one_core

Run = Callable[[], Any]  # solves the batch and returns x


def jaxcon(problem: Problem, dtype: str) -> Run:
    return with_one_core(jaxcon_cores(problem, dtype))


def jaxcon_cores(problem: Problem, dtype: str) -> Run:
    import jaxcon as jc

    qp = jc.QP(**{k: a.astype(dtype) for k, a in problem.items()})
    return lambda: jc.solve_qp(qp).x.block_until_ready()


def jaxcon_vmap(problem: Problem, dtype: str) -> Run:
    import jaxcon as jc

    axes = {k: 0 if is_batched(problem, k) else None for k in problem}
    return _vmapped(lambda **data: jc.solve_qp(jc.QP(**data)).x, problem, axes, dtype)


def daqp(problem: Problem, dtype: str, **settings: float) -> Run:
    """A Python loop over cold starts that keeps the factorisation where P and A are shared."""
    each = _daqp_results(problem, settings)
    return lambda: [result[0] for result in each()]


def daqp_c(problem: Problem, dtype: str) -> Run:
    """The same loop by DAQP's own timers, which leave out its Python wrapper.

    Where P and A are shared they also miss the C code that factors once and loads each q and bound.
    """
    each = _daqp_results(problem, {})

    def run() -> SelfTimed:
        answers, _, _, reports = zip(*each(), strict=True)
        return SelfTimed(sum(r["setup_time"] + r["solve_time"] for r in reports), answers)

    return run


def _daqp_results(problem: Problem, settings: dict[str, float]) -> Callable[[], Iterator[Any]]:
    import daqp

    size, settings = batch_size(problem), {"primal_tol": 1e-9} | settings
    lower, upper = _all_bounds(problem)
    P, q, A, lower, upper = (
        list(np.array(np.broadcast_to(a, (size, *a.shape[-rank:]))))
        if a.ndim > rank
        else [a] * size
        for a, rank in (
            (problem["P"], 2),
            (problem["q"], 1),
            (problem["A"], 2),
            (lower, 1),
            (upper, 1),
        )
    )
    sense = np.where(lower[0] == upper[0], 5, 0).astype(np.intc)  # 5 marks an equality

    def fresh() -> Iterator[Any]:
        for data in zip(P, q, A, upper, lower, strict=True):
            yield daqp.solve(*data, sense, **settings)

    def reusing() -> Iterator[Any]:
        model = daqp.Model()
        model.setup(P[0], q[0], A[0], upper[0], lower[0], sense)
        model.settings = settings
        for f, above, below in zip(q, upper, lower, strict=True):
            model.update(f=f, bupper=above, blower=below, sense=sense)
            yield model.solve()

    return fresh if is_batched(problem, "P") or is_batched(problem, "A") else reusing


def moreau(problem: Problem, dtype: str) -> Run:
    """Its batched solver on all cores, told the sparsity of A and which matrices are shared."""
    import moreau
    import scipy.sparse

    size, form = batch_size(problem), standard_form(problem)
    A, b = _join(form["A"], form["G"], 2), _join(form["b"], form["h"], 1)
    patterns, values = [], []
    for matrix in (problem["P"], A):
        mask = (matrix != 0).reshape(-1, *matrix.shape[-2:]).any(axis=0)
        patterns.append(scipy.sparse.csr_array(mask))
        values.append(np.ascontiguousarray(matrix[..., mask]))
    solver = moreau.CompiledSolver(
        A.shape[-1],
        A.shape[-2],
        *(indices for p in patterns for indices in (p.indptr, p.indices)),
        cones=moreau.Cones(
            num_zero_cones=form["b"].shape[-1], num_nonneg_cones=form["h"].shape[-1]
        ),
        settings=moreau.Settings(batch_size=size, device="cpu"),
    )
    if values[0].ndim != values[1].ndim:
        values = [np.broadcast_to(v, (size, v.shape[-1])).copy() for v in values]
    q, b = (np.broadcast_to(v, (size, v.shape[-1])).copy() for v in (problem["q"], b))

    def run() -> np.ndarray:
        solver.setup(*values)
        return solver.solve(q, b).x

    return run


def qpax(problem: Problem, dtype: str) -> Run:
    return _jitted(*qpax_call(problem, dtype))


def qpax_call(problem: Problem, dtype: str) -> tuple[Callable[..., Any], Any]:
    """A function of the whole batch, and its argument."""
    import qpax

    data = {"Q": problem["P"], "q": problem["q"]} | standard_form(problem)
    axes = {k: 0 if a.ndim > (2 if k.isupper() else 1) else None for k, a in data.items()}
    tol = 1e-5 if dtype == "float32" else 1e-9
    return _batched(lambda **data: qpax.solve_qp(**data, solver_tol=tol)[0], data, axes, dtype)


def jaxopt(problem: Problem, dtype: str) -> Run:
    """BoxOSQP with a cached LU factorisation, which beats its default of CG on dense data."""
    import jaxopt

    solver = jaxopt.BoxOSQP(eq_qp_solve="lu", tol=1e-5)
    lower, upper = _all_bounds(problem)
    data = {
        "P": problem["P"],
        "q": problem["q"],
        "A": _all_rows(problem),
        "lower": lower,
        "upper": upper,
    }

    def solve(P: Any, q: Any, A: Any, lower: Any, upper: Any) -> Any:
        return solver.run(params_obj=(P, q), params_eq=A, params_ineq=(lower, upper)).params.primal[
            0
        ]

    return _vmapped(solve, data, {k: 0 if is_batched(data, k) else None for k in data}, dtype)


SOLVERS = {
    s.__name__: s for s in (jaxcon, jaxcon_vmap, jaxcon_cores, daqp, daqp_c, moreau, qpax, jaxopt)
}
# Moreau takes a whole batch in one call, so its wrapper costs next to nothing.
NATIVE = {"called from Python": ("daqp", "moreau"), "C code alone": ("daqp_c", "moreau")}


def _vmapped(solve: Callable[..., Any], data: Problem, axes: dict[str, Any], dtype: str) -> Run:
    return _jitted(*_batched(solve, data, axes, dtype))


def _batched(solve: Callable[..., Any], data: Problem, axes: dict[str, Any], dtype: str) -> Any:
    import jax

    def exactly(data: Any) -> Any:
        with jax.default_matmul_precision("highest"):  # an accelerator would round the factors
            return solve(**data)

    return jax.vmap(exactly, (axes,)), {k: jax.numpy.asarray(a, dtype) for k, a in data.items()}


def _jitted(function: Callable[..., Any], data: Any) -> Run:
    import jax

    jitted = jax.jit(function)
    return lambda: jitted(data).block_until_ready()


def _join(top: np.ndarray, bottom: np.ndarray, rank: int) -> np.ndarray:
    batch = np.broadcast_shapes(top.shape[:-rank], bottom.shape[:-rank])
    return np.concatenate(
        [np.broadcast_to(a, batch + a.shape[-rank:]) for a in (top, bottom)], -rank
    )


def _all_rows(problem: Problem) -> np.ndarray:
    """The identity, if x has bounds, and then A."""
    A = problem["A"]
    return _join(np.eye(A.shape[-1]), A, 2) if "x_lower" in problem else A


def _all_bounds(problem: Problem) -> list[np.ndarray]:
    sides = ("lower", "upper")
    return [
        _join(problem[f"x_{s}"], problem[s], 1) if "x_lower" in problem else problem[s]
        for s in sides
    ]


def standard_form(problem: Problem) -> Problem:
    """Ax = b and Gx <= h, without infinite bounds. All problems of a batch have one pattern."""
    rows, (lower, upper) = _all_rows(problem), _all_bounds(problem)
    low, high = (a.reshape(-1, a.shape[-1])[0] for a in (lower, upper))
    equal = low == high
    above, below = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    return {
        "A": rows[..., equal, :],
        "b": upper[..., equal],
        "G": _join(rows[..., above, :], -rows[..., below, :], 2),
        "h": _join(upper[..., above], -lower[..., below], 1),
    }
