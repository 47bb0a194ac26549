"""The linear system of a derivative: Px + C'y = r, with Cx = s on the active rows.

A soft row that gave way under a quadratic weight h has Cx - y / h = s.

The active rows are loaded as the active-set method would load them, which leaves out any that
depend on others. Directions along which a singular P leaves x undetermined are left out too. So the
solve is a symmetric generalised inverse: finite, and its own transpose.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.batching import solve_batch
from jaxcon.backend.float64 import has_wide_form, rounded, widened
from jaxcon.backend.lockstep import cond_any, for_range
from jaxcon.backend.regions import Platform, in_float64, per_platform
from jaxcon.backend.schedules import FastPath, Task
from jaxcon.core.precision import full_precision
from jaxcon.core.status import RUNNING
from jaxcon.linalg.operators import Matrix, ranks
from jaxcon.linalg.vectors import Pair, matvec, random_probe, reciprocal
from jaxcon.qp import native, sparse_native
from jaxcon.qp.active_set.breakpoints import breakpoints_of
from jaxcon.qp.active_set.dual import Rows, dual_pivots
from jaxcon.qp.active_set.start import first_working_set
from jaxcon.qp.active_set.working_set import Kind, WorkingSet
from jaxcon.qp.derivative.factored_kkt import solve_by_factor
from jaxcon.qp.derivative.iterative_kkt import solve_by_products
from jaxcon.qp.setup.matrices import Matrices, factored, factored_if_definite, unfactored, workload
from jaxcon.qp.setup.prepared import Prepared
from jaxcon.qp.setup.softness import Softness
from jaxcon.qp.setup.sparse_kkt import plan_for
from jaxcon.qp.tableau.fast_path import solve_kkt_by_tableau, suits_tableau
from jaxcon.qp.tableau.storage import with_bases

_PROXIMAL_STEPS = 8


class System(NamedTuple):
    """How it is solved."""

    by_products: bool = False  # with no dense matrix
    by_sparse_kernel: bool = False  # where that runs


@functools.partial(jax.jit, static_argnames="system")
def solve_kkt_batch(
    P: Matrix, A: Matrix, active: Array, r: Array, s: Array, h: Any, system: System
) -> Pair:
    """x and y for each problem. The rows of C beyond those of A are the identity's.

    h is zero where a row holds, or None if all do.
    """
    by_products, is_sparse = system
    solve = functools.partial(_solve_batch, by_products)

    def wide(P: Matrix, *rest: Any) -> Pair:
        return rounded(solve(P, *widened(rest)))

    def on(platform: Platform, P: Matrix, A: Matrix, *rest: Any) -> Pair:
        if is_sparse and sparse_native.runs_on(platform):
            return sparse_native.solve_kkt(P, A, *rest[:3])
        by_kernel = _has_kernel(by_products, P, A, h) and native.runs_on(platform)
        if (
            by_kernel
            or r.dtype == np.float64
            or not (platform.has_float64 and has_wide_form((P, A)))
        ):
            return solve(P, A, *rest)
        return in_float64(wide, P, A, *rest)

    given = P, A, active, r, s, h
    return solve(*given) if r.dtype == np.float64 and not is_sparse else per_platform(on, *given)


def _has_kernel(by_products: bool, P: Matrix, A: Matrix, h: Any) -> bool:
    return not by_products and native.suits_kernel(P, A, A.shape[-1], h is not None)


def _solve_batch(
    by_products: bool, P: Matrix, A: Matrix, active: Array, r: Array, s: Array, h: Any
) -> Pair:
    (m, n), k, dtype = A.shape[-2:], s.shape[-1], r.dtype
    plan = plan_for(P, A) if by_products and dtype == jnp.float64 else None
    empty = np.zeros(n, dtype), np.zeros(k, dtype)

    def prepare(PA: tuple[Matrix, Matrix], attempt: Array) -> Matrices:
        if by_products:
            return unfactored(*PA, k > m, by_products=True)._replace(plan=plan)
        return factored(*PA, k > m, retry=jnp.bool_(False))

    def solve(matrices: Matrices, rest: Any, *_: Any) -> Any:
        solver = solve_by_factor if plan else solve_by_products if by_products else _solve
        found = solver(matrices, *rest)
        if h is not None and not by_products:
            # The shift of a singular P may have hidden the curvature of the rows that give.
            def again() -> Pair:
                return solve_by_products(unfactored(matrices.P, matrices.A, k > m, True), *rest)

            found = cond_any(matrices.singular & jnp.any(rest[3] > 0), again, found)
        return tuple(found), jnp.bool_(False)

    def by_kernel(platform: str, shape: tuple[int, ...], data: Any) -> Pair | None:
        (P, A), (active, r, s, h) = data
        arrays = {"P": P, "A": A, "active": active, "q": r, "targets": s}
        arrays["quadratic_penalty"] = None if h is None else h[..., :m]
        return native.solve_kkt(arrays, empty, platform, shape)

    fast_path = FastPath(
        prepare=lambda PA: with_bases(factored_if_definite(PA[0], PA[1], k > m)),
        solve=lambda matrices, rest, shared: solve_kkt_by_tableau(matrices, rest[:3], shared),
    )
    task = Task(
        prepare=prepare,
        solve=solve,
        empty=lambda: empty,
        attempts=1,
        workload=workload(P, A, (n, m, k), dtype),
        fast_path=fast_path if suits_tableau(n, k) and not by_products and h is None else None,
        native=by_kernel if _has_kernel(by_products, P, A, h) else None,
    )
    rest = active, r, s, h
    axes = (ranks(P), ranks(A)), jax.tree.map(lambda _: 1, rest)
    return solve_batch(task, ((P, A), rest), axes)


@full_precision
def _solve(matrices: Matrices, active: Array, r: Array, s: Array, h: Any) -> Pair:
    working, give = _loaded(matrices, active, h), 0 if h is None else reciprocal(h)

    def refine(_: Array, z: Pair) -> Pair:
        x, y = z
        errors = r - x @ matrices.P - matrices.Ct_dot(y), s - matrices.C_dot(x) + give * y
        dx, dy = _solve_once(matrices, working, *errors)
        return x + dx, y + dy

    return for_range(2, refine, (jnp.zeros_like(r), jnp.zeros_like(s)))


def _loaded(matrices: Matrices, active: Array, h: Any) -> WorkingSet:
    """A working set that spans the active rows: that of the point nearest 0 on a generic flat."""
    zeros, one = jnp.zeros_like(matrices.column_scale), jnp.ones((), matrices.column_scale.dtype)
    values = random_probe(zeros, 0) @ matrices.N
    lower, upper = jnp.where(active, values, -jnp.inf), jnp.where(active, values, jnp.inf)
    softness = None if h is None else Softness(jnp.where(h > 0, 0, jnp.full_like(h, jnp.inf)), h)
    problem = Prepared(matrices, zeros, lower, upper, one, one, jnp.int32(RUNNING), softness)
    working, role, guess, levels = first_working_set(problem, active.astype(one.dtype), one)
    w, u = working.solve_kkt(jnp.zeros_like(working.side), working.by_slot(values))
    rows = Rows(
        matrices.N, lower, upper, jnp.ones_like(values), guess, breakpoints_of(problem, one)
    )
    steps = jnp.int32(0), jnp.int32(2 * len(active))
    return dual_pivots(rows, working, role, w, u, *steps, levels).working


def _solve_once(matrices: Matrices, working: WorkingSet, r: Array, s: Array) -> Pair:
    """In the coordinates w, the Hessian is the identity less the shift that made P definite."""
    J, T, held, n = working.J, matrices.T, working.kind == Kind.EQUALITY, len(r)

    def pull(w: Array, r: Any = r) -> Array:
        """What is left of r at w, for each slot. Any further entries of w are of rows that give."""
        left = matvec(T, r - (w[:n] @ T) @ matrices.P)
        return J @ (left if len(w) == n else jnp.append(left, -w[n:]))

    def reduced(z: Array) -> Array:
        return jnp.where(held, 0, -pull(z @ J, 0))

    w = jnp.where(held, working.by_slot(s / matrices.length), 0) @ J
    b = jnp.where(held, 0, pull(w))
    w += cond_any(matrices.singular, functools.partial(_without_shift, reduced, b), b) @ J
    return w[:n] @ T, working.by_row(pull(w), len(s)) / matrices.length


def _without_shift(reduced: Any, b: Array) -> Array:
    """R^+ b, for an R with eigenvalues near 1, or near 0 where P is flat.

    Proximal steps make S, which is R's inverse on the former and bounded on the latter. S R S R S
    is then the same inverse, and vanishes on the latter.
    """

    def step(i: Array, carry: Pair) -> Pair:
        b, z = carry
        Rz, restarts = reduced(z), i % _PROXIMAL_STEPS == _PROXIMAL_STEPS - 1
        return jnp.where(restarts, Rz, b), jnp.where(restarts, Rz, z + b - Rz)

    return for_range(3 * _PROXIMAL_STEPS - 1, step, (b, b))[1]
