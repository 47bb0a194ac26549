"""The QP inside another method's step: dense, strictly convex, and already factored.

    minimize d'Bd/2 + g'd  subject to  lower <= Cd <= upper,    where B^-1 = T'T

The C++ kernel takes it where there is one. Elsewhere these are the active-set method's pivots
without its scaling, tests and retries, which the outer method's own test makes needless.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.batching import solve_batch
from jaxcon.backend.lockstep import for_range
from jaxcon.backend.schedules import Task, Workload
from jaxcon.core.precision import given_dtype, precision
from jaxcon.core.status import Status
from jaxcon.linalg.operators import Diagonal
from jaxcon.linalg.vectors import matvec, or_one
from jaxcon.qp import native
from jaxcon.qp.active_set.dual import Phase, Role, Rows, dual_pivots, entering
from jaxcon.qp.active_set.working_set import Kind, WorkingSet
from jaxcon.qp.setup.prepared import empty_solution


class Answer(NamedTuple):
    d: Array  # (n,)
    y: Array  # (k,) the multipliers; if the rows conflict, a certificate of that
    solved: Array
    working: WorkingSet
    basis: Array  # (n, n) the direction of each slot, in the units of d
    length: Array  # (k,) of each row, in the metric of B

    def moving(self, changes: Array) -> Array:
        """The shortest move that changes each active row by this much."""
        by_slot = self.working.by_slot(changes / self.length)
        return jnp.where(self.working.free, 0, by_slot) @ self.basis

    def balancing(self, gradient: Array) -> Array:
        """The multipliers of the active rows that best cancel a gradient, with the right signs."""
        return self.working.multipliers(-matvec(self.basis, gradient), len(self.y)) / self.length


def solve_definite_qp(
    T: Array, g: Array, C: Array, lower: Array, upper: Array, size: Array, needed: Any = True
) -> Answer:
    """`size` holds that of the terms behind each row's bounds, which sets their rounding error."""
    (k, n), N, Tg = C.shape, jnp.inner(T, C), matvec(T, g)
    length = or_one(jnp.sqrt(jnp.sum(N * N, axis=0)))
    most = jnp.where(needed, jnp.int32(20 + 5 * (n + k)), -1)
    data = N / length, (Tg, lower / length, upper / length, size / length, most)
    zeros, slots = np.zeros(n, g.dtype), np.zeros(n, np.int32)
    arrays: Any = np.outer(zeros, zeros), slots, slots, zeros
    task = Task(
        prepare=lambda N, _: N,
        solve=lambda N, rest, *_: (_by_pivots(N, *rest), jnp.bool_(False)),
        empty=lambda: (zeros, np.zeros(k, g.dtype), np.False_, WorkingSet(*arrays)),
        attempts=1,
        workload=Workload(n, k, g.dtype.itemsize * n * (n + k)),
        native=_by_kernel if native.suits_kernel(None, C, n, has_slacks=False) else None,
    )
    w, y, solved, working = solve_batch(task, lax.stop_gradient(data), (2, (1, 1, 1, 1, 0)))
    d = w @ T
    return Answer(d, y / length, solved & jnp.isfinite(d @ d), working, working.J @ T, length)


def _by_kernel(platform: str, shape: tuple[int, ...], data: Any) -> Any:
    N, (q, lower, upper, size, most) = data
    (n, k), shared = N.shape[-2:], (1,) * len(shape)
    arrays = {"P": Diagonal(jnp.ones((*shared, n), q.dtype)), "q": q, "A": N.mT}
    arrays |= {"lower": lower, "upper": upper, "terms_of_bounds": size, "max_steps": most}
    arrays["tol"] = jnp.full(shared, precision(given_dtype(q.dtype)).tol, q.dtype)
    found = native.solve_with_working_set(arrays, empty_solution(n, k, q.dtype), platform, shape)
    if found is None:
        return None
    solution, J, slots = found
    row = jnp.maximum(jnp.abs(slots).astype(jnp.int32) - 1, 0)
    is_equality = jnp.take_along_axis(jnp.broadcast_to(lower == upper, (*shape, k)), row, -1)
    kind = jnp.where(is_equality, Kind.EQUALITY, jnp.int32(Kind.INEQUALITY))
    working = WorkingSet(J, jnp.where(slots == 0, Kind.FREE, kind), row, jnp.sign(slots))
    is_usable = solution.ok | (solution.status == Status.STALLED)
    return solution.x, solution.dual, is_usable, working


def _by_pivots(N: Array, Tg: Array, lower: Array, upper: Array, size: Array, most: Array) -> Any:
    """w, y, whether they are optimal, and the working set."""
    (n, k), guess = N.shape, jnp.where(lower == upper, jnp.inf, jnp.zeros_like(lower))

    # The first round comes from the unconstrained minimum, which may be far. The second refines.
    def one_round(_: Array, carry: Any) -> Any:
        working, role, w, y, *_ = carry
        Nw = w @ N
        rows = Rows(N, lower - Nw, upper - Nw, size, guess)
        dw, du = working.solve_kkt(w + Tg + matvec(N, y), working.bounds(rows.lower, rows.upper))
        found = dual_pivots(rows, working, role, dw, working.by_slot(y) + du, jnp.int32(0), most)
        y = found.working.multipliers(found.u, k)
        return found.working, found.role, w + found.w, y, found.phase, entering(rows, found)

    role, zeros = jnp.where(guess != 0, Role.WANTED, jnp.int32(Role.OPEN)), jnp.zeros_like(size)
    empty = WorkingSet.empty(n, N.dtype)
    start = empty, role, jnp.zeros_like(Tg), zeros, jnp.int32(Phase.OPTIMAL), zeros
    working, _, w, y, phase, stuck = for_range(2, one_round, start)
    conflict = stuck - working.by_row(matvec(working.J, matvec(N, stuck)), k)
    return w, jnp.where(phase == Phase.INFEASIBLE, conflict, y), phase == Phase.OPTIMAL, working
