"""Quasiconvex problems by bisection (S. Boyd and L. Vandenberghe, Convex Optimization, 4.2.5).

f(x) <= t is given as convex inequalities phi(x, t) <= 0. A step tries the t between the highest
that proved infeasible and the lowest f so far, by solving

    minimize s  subject to  phi(x, t) <= s  and the constraints

t is infeasible if s > 0. Either way x meets the constraints, and its f may be the new lowest.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcon.backend.closure import trace
from jaxcon.backend.layout import Layout, flat, working_shapes
from jaxcon.backend.lockstep import select
from jaxcon.core.arrays import Tree
from jaxcon.core.causes import Cause
from jaxcon.core.options import is_known_number
from jaxcon.core.precision import precision
from jaxcon.core.solution import Constrained, Solution, holds_iterate
from jaxcon.core.status import Status
from jaxcon.engine.driver import Limits, running
from jaxcon.first_order.derivative import at_minimizer
from jaxcon.first_order.method import Start
from jaxcon.first_order.problem import Statement
from jaxcon.linalg.vectors import norm_inf, or_one
from jaxcon.nonlinear.augmented_lagrangian import AugmentedLagrangian
from jaxcon.nonlinear.derivative import saddle_point
from jaxcon.nonlinear.method import Nonlinear, first_iterate, first_solution
from jaxcon.nonlinear.optimality import Residuals, perturbations
from jaxcon.nonlinear.program import Program
from jaxcon.nonlinear.sqp import SQP
from jaxcon.nonlinear.termination import Monitor, check_termination
from jaxcon.sets.base import Set
from jaxcon.sets.combinators import Product

_PATIENCE = 3


class Levelled(Program):
    sublevel: Any  # (x, t) -> phi

    def phi(self, x: Array, t: Array) -> Array:
        return flat(self.sublevel((self.layout.tree(x), t))).astype(x.dtype)


class BisectionState(NamedTuple):
    problem: Levelled
    limits: Limits
    solution: Solution
    monitor: Monitor
    x: Array  # (n,) the feasible point of lowest f,
    upper: Array  # and that f; infinite until there is one
    y: Array  # the multipliers of the rows and of phi, for: minimize t subject to phi(x, t) <= 0
    span: Array  # how far below `upper` to look, until a t proves infeasible


class Bisection(Nonlinear[BisectionState], kw_only=True):
    """Bisection on the value t of a quasiconvex objective, under convex constraints.

    Each step solves a convex problem, to find whether any feasible x has `fun(x) <= t`. The
    solution's `lower_bound` is the highest value that proved out of reach.

    Args:
        sublevel: (x, t, *args) -> values that are convex in x, and all at most 0 just where
            fun(x) <= t. For a ratio p / q with q > 0, that is p - t q.
        lower: A value known to be at most the minimum. `sublevel` is never asked for a lower t.
        inner: The method for the convex problems: `SQP()`, or at scale `AugmentedLagrangian()`.

    Examples:
        >>> import jaxcon as jc
        >>> method, box = jc.Bisection(sublevel=lambda x, t: x + 3 - t * x), jc.sets.Box(1, 2)
        >>> solution = jc.minimize(lambda x: (x + 3) / x, 1.0, box, method=method)
        >>> print(f"{solution.x:.2f} {solution.objective:.2f}")
        2.00 2.50
    """

    sublevel: Callable[..., Tree]
    lower: Any = None
    inner: Nonlinear[Any] = SQP()

    _default_steps: ClassVar[int] = 200
    _linearizes: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not callable(self.sublevel):
            raise TypeError(f"sublevel must be a function, got {self.sublevel!r}.")
        if self.lower is not None:
            is_known_number("lower", self.lower)
        is_least_squares = self.inner == SQP(hessian="gauss-newton")
        if not isinstance(self.inner, SQP | AugmentedLagrangian) or is_least_squares:
            raise TypeError(f"inner must be SQP() or AugmentedLagrangian(), got {self.inner!r}.")

    def _check_set(self, region: Set) -> None:
        self.inner._check_set(region)

    def _stated(self, given: Statement) -> Levelled:
        program, shapes = super()._stated(given), working_shapes(given.x0)
        t, phi = jax.ShapeDtypeStruct((), jax.tree.leaves(shapes)[0].dtype), self.sublevel
        sublevel, _ = trace(lambda xt, *args: phi(*xt, *args), (shapes, t), given.args, key=phi)
        return Levelled(**vars(program), sublevel=sublevel)

    def _start(self, problem: Levelled, limits: Limits, start: Start) -> BisectionState:
        x, y = first_iterate(problem, start)
        point = problem.evaluate(x)
        lower = jnp.asarray(-jnp.inf if self.lower is None else self.lower, x.dtype)
        # fun need only be defined where the constraints hold.
        point = point._replace(f=jnp.nan_to_num(point.f), g=jnp.zeros_like(x))
        solution = first_solution(problem, point, (~(lower < jnp.inf), Cause.OPTION))
        y, zero = jnp.append(y, jnp.zeros_like(problem.phi(x, lower))), jnp.zeros_like(lower)
        rest = Monitor.first(x), x, zero + jnp.inf, y, zero
        return BisectionState(problem, limits, solution.replace(lower_bound=lower), *rest)

    def _step(self, state: BisectionState) -> BisectionState:
        program, limits, solution, _, x, upper, y, span = state
        lower, m, thresholds = solution.lower_bound, program.duals.size, precision(x.dtype)
        t = jnp.where(lower > -jnp.inf, lower / 2 + upper / 2, upper - span)
        found, multipliers = self._feasibility(program, x, t, limits, running(state))
        tried, s = program.layout.flat(found.x[0]), found.x[1]

        f, rounding = program.value(tried)[0], thresholds.noise * jnp.abs(upper)
        better = (found.primal_residual <= limits.tol) & (f <= upper + rounding)
        x, upper = select(better, (tried, f), (x, upper))
        lower = jnp.where(found.ok & (s > 0), t, lower)
        y = jnp.where(found.ok & jnp.isfinite(norm_inf(multipliers)), multipliers, y)

        def judge(kkt: Residuals) -> Residuals:
            error = state.monitor.relative_gap(upper - lower, kkt)
            error = jnp.where(upper < jnp.inf, error, jnp.inf)
            return kkt._replace(dual=error, gap=upper - lower, y=y[:m])

        gained = (upper < state.upper) | (lower > solution.lower_bound)
        solution, monitor, kkt = check_termination(state, x, y[:m], gained, _PATIENCE, judge=judge)
        proof = solution.replace(x=program.layout.as_given(tried), objective=found.objective)
        proof = proof.replace(status=found.status, dual=program.shaped(flat(found.dual)))
        solution = select((found.status == Status.INFEASIBLE) & (upper == jnp.inf), proof, solution)
        natural = jnp.where(norm_inf(x) * kkt.f_scale > 0, kkt.f_scale / 4, span == 0)
        span = jnp.maximum(4 * span, natural)
        rest = x, upper, y, span
        return BisectionState(program, limits, solution.replace(lower_bound=lower), monitor, *rest)

    def _feasibility(
        self, program: Levelled, x: Array, t: Array, limits: Limits, busy: Array
    ) -> tuple[Solution, Array]:
        """The convex problem's solution, and its multipliers on the scale of f."""
        length, known = or_one(norm_inf(x)), jnp.isfinite(t)
        level, m = jnp.where(known, t, 0), program.duals.size
        phi, push = jax.linearize(program.phi, x, level)
        # These weights give s the units of x. An infinite t asks only for a feasible point.
        moves = perturbations(jnp.ones_like(x), 0, 4)
        slopes = jnp.abs(jax.vmap(push, (0, None))(moves, 0 * level))
        size = jnp.max(slopes, axis=0) + jnp.abs(phi) / length
        weights = 1 / or_one(size)
        rows = Partial(_below_s, program, t, weights, length)
        lifted = _lifted(program, rows, x)._with(unfolded=self.inner._linearizes)
        s = jnp.where(known, jnp.max(weights * phi), -length)
        steps = jnp.where(busy, jnp.int32(self.inner._default_steps), 0)
        limits = Limits(jnp.minimum(limits.tol, precision(x.dtype).tol), steps)
        found = self.inner._minimize(lifted, limits, (program.layout.tree(x), s))
        y = flat(found.dual)[:-1].at[m:].multiply(weights)
        x = program.layout.flat(found.x[0])
        return found, y / -jax.grad(lambda t: y[m:] @ program.phi(x, t))(level)

    def _for_derivative(self, state: BisectionState) -> tuple[Array, Array, Array]:
        return state.x, state.upper, state.y

    def _with_derivative(self, problem: Any, solution: Solution, more: Any) -> Solution:
        (x, level, y), m, alive = more, problem.duals.size, holds_iterate(solution.status)
        lifted = _lifted(problem, Partial(_at_level, problem), x)
        point, y = saddle_point(
            lifted, flat((problem.layout.tree(x), level)), y, alive, solution.ok
        )
        x = problem.layout.flat(lifted.layout.tree(point)[0])
        kept = flat((x[:0], solution.dual)), problem.layout.flat(solution.x).astype(x.dtype)
        y, x = select(alive, (y[:m], x), kept)
        return at_minimizer(problem, solution.replace(dual=problem.shaped(y)), x, alive)


def _lifted(program: Program, rows: Partial, x: Array) -> Program:
    """minimize s over the points (x, s), under these rows."""
    point = program.layout.tree(x), x[0]
    region, duals = Product((program.region, None)), Layout.of(jax.eval_shape(rows, point))
    objective = Partial(_last)
    return Program(objective, region, Layout.of(point), False, program.oracles, rows, duals, False)


def _last(point: tuple[Tree, Array]) -> Array:
    return point[1]


def _below_s(program: Levelled, t: Array, weights: Array, floor: Array, point: Any) -> Constrained:
    (x, s), known = point, jnp.isfinite(t)
    phi = weights * program.phi(program.layout.flat(x), jnp.where(known, t, 0)) - s
    eq, ineq = program.functions(x)
    return Constrained(eq, (ineq, jnp.where(known, phi, -jnp.inf), -floor - s))


def _at_level(program: Levelled, point: Any) -> Constrained:
    eq, ineq = program.functions(point[0])
    return Constrained(eq, (ineq, program.phi(program.layout.flat(point[0]), point[1])))
