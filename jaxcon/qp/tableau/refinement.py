"""From a point to the basis that its Newton step leads to, and from a basis back to a point.

A tableau holds products of rows, so it has half the digits of the active-set method's factor. Each
round therefore starts from residuals on the user's own data, as in iterative refinement.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import select
from jaxcon.backend.reductions import Choice
from jaxcon.core.precision import precision
from jaxcon.core.status import RUNNING
from jaxcon.linalg.vectors import Pair, matvec, norm_inf, vecmat
from jaxcon.qp.active_set.start import corner_of, guessed_multipliers
from jaxcon.qp.active_set.working_set import Kind
from jaxcon.qp.setup.prepared import Prepared
from jaxcon.qp.tableau.pivots import Basis, Bounds, Role, with_choice
from jaxcon.qp.tableau.storage import Tableau

_MOST_ROUNDS = 4
_MOST_BEYOND_X = 30


class Round(NamedTuple):
    """A point, and the step from it."""

    x: Array  # (n,)
    gradient: Array  # (n,) of the Lagrangian, in the coordinates w
    du: Array  # (k,) the step in the multipliers, with the digits that the basis has no room for
    rounding: Array  # (k,) as in `Bounds`
    basis: Basis  # after the step
    settled: Array  # whether the step needs no pivot, and leaves an error of about rounding
    number: Array

    @property
    def is_open(self) -> Array:
        return ~self.settled & (self.number < _MOST_ROUNDS)

    def given_up(self, hopeless: Array) -> "Round":
        number = jnp.where(hopeless, _MOST_ROUNDS, self.number)
        return self._replace(settled=self.settled & ~hopeless, number=number)

    def after_pivots(self, basis: Basis) -> "Round":
        return self._replace(basis=basis, du=self.du + (basis.multipliers - self.basis.multipliers))


def bounds_of(problem: Prepared, rounding: Array) -> Bounds:
    length = problem.matrices.length
    return Bounds(problem.lower / length, problem.upper / length, rounding)


def first_round(problem: Prepared, y: Array) -> tuple[Tableau, Round]:
    """From the origin, with the start that the active-set method takes for a guess y."""
    matrices, m = problem.matrices, len(problem.matrices.A)
    guess, at_corner = guessed_multipliers(problem, y), jnp.bool_(False)
    role, upward = jnp.where(guess != 0, Role.WANTED, Role.OPEN), guess > 0
    if matrices.L is not None:
        at_corner, side, kind = corner_of(problem, y, guess, jnp.ones((), y.dtype))
        held = jnp.where(kind == Kind.EQUALITY, Role.EQUALITY, Role.INEQUALITY)
        held = jnp.where(kind == Kind.GUESS, Role.GUESS, held)
        held = jnp.where(kind == Kind.UNWANTED, Role.LEAVING, held)
        role = jnp.where(at_corner, jnp.append(role[:m], held), role)
        upward = jnp.where(at_corner, jnp.append(upward[:m], side > 0), upward)
    tableau, zeros, one = Tableau.first(matrices, at_corner), jnp.zeros_like(y), jnp.int32(1)
    basis = Basis(zeros, role.astype(jnp.int8), upward, zeros[0], one, Choice(one))
    origin = jnp.zeros_like(problem.q), zeros, problem.q, zeros, zeros
    state = _step_from(problem, None if matrices.L is None else tableau, basis, *origin)
    return tableau, state.given_up(problem.status != RUNNING)


def next_round(problem: Prepared, tableau: Tableau, old: Round) -> Round:
    matrices, (x, y) = problem.matrices, end_of(problem, old)
    residual = vecmat(x, matrices.P) + problem.q + matrices.Ct_dot(y)
    rows = matrices.C_dot(x), matrices.absolute().C_dot(jnp.abs(x))
    new = _step_from(problem, tableau, old.basis, x, y, residual, *rows)
    return select(old.is_open, new._replace(number=old.number + 1), old)


def end_of(problem: Prepared, state: Round) -> Pair:
    """x and y after the step. If x has bounds, it is the value of their rows."""
    matrices, basis, m = problem.matrices, state.basis, len(problem.matrices.A)
    if matrices.has_bounds:
        bound = jnp.where(basis.upward, problem.upper, problem.lower)
        x = jnp.where(basis.active, bound, basis.basic * matrices.length)[m:]
    else:
        x = state.x - vecmat(state.gradient + matvec(matrices.N, state.du), matrices.T)
    return x, basis.multipliers / matrices.length


def _step_from(
    problem: Prepared,
    tableau: Tableau | None,
    basis: Basis,
    x: Array,
    y: Array,
    residual: Array,
    Cx: Array,
    Cx_terms: Array,
) -> Round:
    """The Newton step that keeps the active rows. With none, it needs no tableau."""
    matrices, active, noise = problem.matrices, basis.active, precision(x.dtype).noise
    gradient, u = matvec(matrices.T, residual), y * matrices.length
    values = Cx / matrices.length - vecmat(gradient, matrices.N)
    bounds = bounds_of(problem, Cx_terms / matrices.length + norm_inf(gradient))
    nearest = jnp.clip(values, bounds.lower, bounds.upper)
    bounds = bounds._replace(rounding=noise * (bounds.rounding + jnp.abs(nearest)))

    held_at = jnp.where(active, bounds.at(basis.upward), 0)
    excess = jnp.where(active, values - held_at, 0)
    change = excess if tableau is None else -tableau.times(excess)
    basis = with_choice(bounds, basis._replace(basic=jnp.where(active, u, values) + change))
    du, x_size = jnp.where(active, change, 0), norm_inf(x / matrices.column_scale)
    step = jnp.maximum(norm_inf(gradient), norm_inf(du))
    # Beside huge multipliers a step can seem short, and still be all of x. But if all active bounds
    # are zero, x may be zero too.
    most = jnp.where(norm_inf(held_at) > 0, _MOST_BEYOND_X * x_size, jnp.inf)
    settled = ~basis.busy & (step <= noise**0.5 * jnp.clip(norm_inf(u), x_size, most))
    return Round(x, gradient, du, bounds.rounding, basis, settled, jnp.int32(0))
