"""The QP inside another method's step: dense, strictly convex, and already factored.

    minimize d'Bd/2 + g'd  subject to  lower <= Cd <= upper,    where B^-1 = T'T

These are the active-set method's pivots without its scaling, tests and retries, which the outer
method's own test makes needless.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import for_range
from jaxcon.linalg.vectors import matvec, or_one
from jaxcon.qp.active_set.dual import Phase, Role, Rows, dual_pivots, entering
from jaxcon.qp.active_set.working_set import WorkingSet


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
    N, guess = N / length, jnp.where(lower == upper, jnp.inf, jnp.zeros_like(lower))
    most = jnp.where(needed, jnp.int32(20 + 5 * (n + k)), -1)

    # The first round comes from the unconstrained minimum, which may be far. The second refines.
    def one_round(_: Array, carry: Any) -> Any:
        working, role, w, y, *_ = carry
        Nw = w @ N
        rows = Rows(N, lower / length - Nw, upper / length - Nw, size / length, guess)
        dw, du = working.solve_kkt(w + Tg + matvec(N, y), working.bounds(rows.lower, rows.upper))
        found = dual_pivots(rows, working, role, dw, working.by_slot(y) + du, jnp.int32(0), most)
        y = found.working.multipliers(found.u, k)
        return found.working, found.role, w + found.w, y, found.phase, entering(rows, found)

    role, zeros = jnp.where(guess != 0, Role.WANTED, jnp.int32(Role.OPEN)), jnp.zeros_like(length)
    empty = WorkingSet.empty(n, g.dtype)
    start = empty, role, jnp.zeros_like(g), zeros, jnp.int32(Phase.OPTIMAL), zeros
    working, _, w, y, phase, stuck = for_range(2, one_round, start)
    conflict = stuck - working.by_row(matvec(working.J, matvec(N, stuck)), k)
    y, d = jnp.where(phase == Phase.INFEASIBLE, conflict, y) / length, w @ T
    solved = (phase == Phase.OPTIMAL) & jnp.isfinite(d @ d)
    return Answer(d, y, solved, working, working.J @ T, length)
