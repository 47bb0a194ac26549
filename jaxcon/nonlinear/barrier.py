"""The logarithmic barrier method (A. Fiacco and G. McCormick, 1968), with primal-dual steps.

With s the slacks of all inequalities and bounds, Newton steps (`merit.py`) minimize

    f(x) - mu sum(log s)  subject to the equalities

and mu falls each time x is near that minimum. There z = mu / s are multipliers, and sum(zs) bounds
how far a convex problem's f is above its least value. In the Hessian, z is the last step's
estimate, which lets a single step follow a large fall in mu.

Phase one takes the same steps with no objective, towards inequalities that are tightened by a
margin. It ends at a point that is strictly inside them and nearly meets the equalities, since steps
towards those would jam against the walls (A. Waechter and L. Biegler, 2000).
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.layout import flat
from jaxcon.backend.lockstep import select
from jaxcon.core.precision import epsilon, from_float32, given_epsilon, precision
from jaxcon.core.solution import Solution
from jaxcon.engine.driver import Limits, running
from jaxcon.engine.fragility import cancels
from jaxcon.first_order.method import Start
from jaxcon.linalg.vectors import matvec, norm_inf, or_one, safe_divide
from jaxcon.nonlinear.derivative import with_derivative
from jaxcon.nonlinear.merit import Memory, Step, newton_step
from jaxcon.nonlinear.method import Nonlinear, first_iterate, first_solution
from jaxcon.nonlinear.optimality import Residuals, linearized
from jaxcon.nonlinear.program import Program, Rows
from jaxcon.nonlinear.subproblem import Model, all_rows, hessian, model_at
from jaxcon.nonlinear.termination import Monitor, check_termination
from jaxcon.objectives.point import Point
from jaxcon.qp.interior_point.newton import both

_FALL = 0.1  # of mu, and of a margin that cannot be met
_MARGIN = 0.1  # the first, against each row's size
_TO_BOUNDARY = 0.01  # the least share of a slack that a step leaves
_NEARLY = 1e-3
_SHORT = 0.5  # a step below this share of the full one shows that x is far from the minimum
_PATIENCE = 15
_OF_MOVE = 1e-3


class BarrierState(NamedTuple):
    problem: Program
    limits: Limits
    solution: Solution
    monitor: Monitor
    inside: Array  # whether phase one is over
    x: Array  # (n,)
    y: Array  # (m,)
    z: Array  # (2, k) for the upper and the lower side of each row and bound
    mu: Array
    margin: Array
    memory: Memory


class Barrier(Nonlinear[BarrierState]):
    """A log-barrier method, for an answer that is strictly inside every inequality and bound.

        minimize f(x) - mu sum(log(-ineq(x))),  while mu falls to zero

    It finds such a point itself, and from then on every iterate is one, so `fun` may be undefined
    elsewhere. The solution's `gap` is the barrier's bound on the objective's error.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> x0 = jnp.array([1.0, 0.0])
        >>> solution = jc.minimize(jnp.sum, x0, ineq=lambda x: x @ x - 2, method=jc.Barrier())
        >>> print(np.array(solution.x).round(2), solution.x @ solution.x < 2)
        [-1. -1.] True
    """

    _default_steps: ClassVar[int] = 500
    _scales_columns: ClassVar[bool] = True
    _converges: ClassVar[str] = "fast"

    def _start(self, problem: Program, limits: Limits, start: Start) -> BarrierState:
        x, y = first_iterate(problem, start)
        model, point = model_at(problem, x, norm_inf(x)), problem.evaluate(x)
        zero = jnp.zeros((), x.dtype)
        rows = model.rows
        point = select(_is_inside(model), point, point._replace(f=zero, g=jnp.zeros_like(x)))
        solution, z = first_solution(problem, point), jnp.zeros((2, len(rows.c)), x.dtype)
        rest = jnp.bool_(False), x, 0 * y, z, zero, zero + _MARGIN, Memory.first(rows.c)
        return BarrierState(problem, limits, solution, Monitor.first(x), *rest)

    def _step(self, state: BarrierState) -> BarrierState:
        program, x = state.problem, state.x
        model = model_at(program, x, state.monitor.length(x))
        inside = state.inside | _is_inside(model)
        walls, s = _walls(model.rows) & inside, jnp.where(inside, _slacks(model.rows), 1)
        g = jnp.where(inside, program.evaluate(x).g, 0)
        f_scale, count = jnp.abs(g) @ model.size, jnp.maximum(walls.sum(dtype=x.dtype), 1)
        first = _on_path(state, model, walls, s, _FALL * or_one(f_scale) / count)
        state = select(inside & ~state.inside, first, state)
        C, y, z, mu, memory = model.C, state.y, jnp.where(walls, state.z, 0), state.mu, state.memory
        terms = z * matvec(jnp.abs(C), jnp.abs(x))
        H = jnp.where(inside, hessian(lambda x: program.value(x)[0], x), 0)
        enough = _least_slack(state, H, f_scale)
        mus = jnp.where(walls, _mu_by_row(enough, mu, z * s, terms, f_scale), 0)

        H += hessian(lambda x: y @ program.rows(x).c, x) + C.T * jnp.sum(z / s, axis=0) @ C
        evaluate = functools.partial(_barrier, program, mus, s, inside)
        model = _tightened(model, jnp.where(inside, -jnp.inf, state.margin * model.row_size))
        step = newton_step(program, model, evaluate, evaluate(x), H, memory, running(state), g)

        x, t = step.point.x, step.memory.t
        z += t * (mus / s - z + z / s * both(matvec(C, step.d)))
        s = _slacks(all_rows(program, x))
        z = jnp.where(walls, jnp.clip(z, mus / s / 100, mus / s * 1e6), 0)
        y = jnp.where(inside | step.memory.elastic, step.y + z[0] - z[1], 0)[: len(y)]
        mu = _next_mu(mu, step, step.d @ H @ step.d / count, mus.sum() / count, f_scale / count)
        margin = jnp.where(step.memory.elastic | (t == 0), _FALL * state.margin, state.margin)
        state = state._replace(x=x, y=y, z=z, mu=mu, margin=jnp.maximum(margin, 8 * epsilon(x)))
        state = state._replace(memory=step.memory)
        return _check_termination(state, jnp.sum(z * s), jnp.sum(terms), enough, step)

    def _result(self, state: BarrierState) -> Solution:
        """Where x is about to be rounded to float32, it first moves that far from the walls."""
        program, solution = state.problem, state.solution
        if not from_float32.value:
            return solution
        x, m = program.flat(solution.x), program.duals.size
        y = jnp.where(program.is_equality, 0, flat((x[:0], solution.dual)))
        outwards = linearized(program, x)[1](jnp.zeros_like(state.y).at[:m].set(y))
        inside = program.onto(x - given_epsilon(x) * jnp.abs(x) * jnp.sign(outwards))
        return solution.replace(x=program.as_given(jnp.where(solution.ok, inside, x)))

    def _for_derivative(self, state: BarrierState) -> Any:
        return state.solution.x

    def _with_derivative(self, problem: Program, solution: Solution, x: Any) -> Solution:
        return with_derivative(problem, solution.replace(x=x), refine=True)


def _on_path(state: BarrierState, model: Model, walls: Array, s: Array, mu: Array) -> BarrierState:
    """The state at the end of phase one."""
    z, memory = jnp.where(walls, mu / s, 0), Memory.first(model.rows.c)
    state = state._replace(inside=jnp.bool_(True), mu=mu, memory=memory)
    return state._replace(y=(z[0] - z[1])[: len(state.y)], z=z)


def _least_slack(state: BarrierState, H: Array, f_scale: Array) -> Array:
    """Relative to x: well within tol, and within Newton's move, which a stiff f makes short."""
    size, enough = jnp.abs(state.x), state.limits.tol / 10
    if size.dtype != jnp.float64:
        return enough
    stiffness = size @ jnp.abs(H) @ size
    return jnp.where(stiffness > 0, jnp.minimum(enough, _OF_MOVE * f_scale / stiffness), enough)


def _mu_by_row(enough: Array, mu: Array, products: Array, terms: Array, f_scale: Array) -> Array:
    """A row's own mu stops falling once its slack is small enough, before rounding hides it."""
    noise = precision(terms.dtype).noise
    least = jnp.maximum(enough * jnp.minimum(terms, f_scale), noise * terms)
    return jnp.maximum(mu, jnp.minimum(least, products))


def _gap_error(
    state: BarrierState, kkt: Residuals, gap: Array, terms: Array, enough: Array
) -> Array:
    """Zero once the gap is as small as the least slacks make it.

    On uncentred data the gradient's terms are so large that any point of the path looks stationary.
    """
    x, tol, f = state.x, state.limits.tol, jnp.abs(kkt.point.f)
    if x.dtype != jnp.float64:  # float32 cannot resolve such a gap
        return jnp.zeros_like(gap)
    share = 3 * (enough + precision(x.dtype).noise)
    error = tol * safe_divide(gap, share * (f + terms) + epsilon(x) ** 1.75 * kkt.f_scale)
    matters = cancels(f, kkt.f_scale) & ~state.monitor.has_vanished(x)
    return jnp.where(matters & (error > tol), error, 0)


def _check_termination(
    state: BarrierState, gap: Array, terms: Array, enough: Array, step: Step
) -> BarrierState:
    def judge(kkt: Residuals) -> Residuals:
        error = jnp.maximum(kkt.dual, _gap_error(state, kkt, gap, terms, enough))
        dual, bound = (jnp.where(state.inside, v, jnp.inf) for v in (error, gap))
        return kkt._replace(dual=dual, gap=bound)

    found = check_termination(state, state.x, state.y, step.progressed, _PATIENCE, True, judge)
    return state._replace(solution=found[0], monitor=found[1])


def _barrier(program: Program, weights: Array, s: Array, inside: Array, x: Array) -> Point:
    """f less the weighted logarithms of the slacks, which were s. In phase one it is zero."""

    def value(x: Array) -> Array:
        shares = jnp.where(weights > 0, _slacks(all_rows(program, x)) / s, 1)
        logs = jnp.where(shares > _TO_BOUNDARY, jnp.log(shares), jnp.nan)
        return program.value(x)[0] - jnp.sum(weights * logs)

    f, g = jax.value_and_grad(value)(x)
    return Point(x, jnp.where(inside, f, 0), jnp.where(inside, g, 0), None)


def _tightened(model: Model, margins: Array) -> Model:
    """With the walls moved inwards. A margin of -inf removes them."""
    c, lower, upper = model.rows
    margins = jnp.where(lower < upper, jnp.minimum(margins, (upper - lower) / 4), 0)
    return model._replace(rows=Rows(c, lower + margins, upper - margins))


def _next_mu(mu: Array, step: Step, decrement: Array, weight: Array, f_scale: Array) -> Array:
    """Newton's squared decrement, the weight and the objective's effort are per wall."""
    t = step.memory.t
    centred = ((t == 1) & (decrement <= 2 * weight)) | ~step.progressed
    # Far from the minimum a small mu would only pin x to a curved wall, so there it rises.
    raised = jnp.where(t < _SHORT, _FALL * jnp.minimum(decrement, f_scale), 0)
    least = epsilon(mu) ** 3 * f_scale
    return jnp.where(centred, _FALL * mu + least, jnp.maximum(mu, raised))


def _walls(rows: Rows) -> Array:
    """Which sides of the rows are inequalities."""
    return jnp.isfinite(jnp.stack([rows.upper, rows.lower])) & (rows.lower < rows.upper)


def _slacks(rows: Rows) -> Array:
    """Those of the walls, and 1 for the other sides."""
    return jnp.where(_walls(rows), jnp.stack([rows.upper - rows.c, rows.c - rows.lower]), 1)


def _is_inside(model: Model) -> Array:
    met = jnp.abs(model.rows.excess) <= _NEARLY * model.row_size
    return jnp.all((_slacks(model.rows) > 0) & met)
