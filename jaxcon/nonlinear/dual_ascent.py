"""Lagrangian dual ascent, by projected subgradient steps.

    x = argmin over the set of f(x) + y'c(x)
    y = y + alpha c(x), and at least 0 for inequalities

Each of those minima is a lower bound on the optimum. x itself may jump about, so the answer is its
mean, weighted by alpha (T. Larsson, M. Patriksson and A. Stromberg, 1999), which starts afresh each
time the step count doubles. B. Polyak's alpha aims at a level above the best bound so far, and that
level adapts (J. Goffin and K. Kiwiel, Mathematical Programming 85, 1999).
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcon.core.arrays import Tree, widest
from jaxcon.core.closure import trace
from jaxcon.core.driver import Limits, drive, running
from jaxcon.core.layout import Layout, flat
from jaxcon.core.linalg import inverse, length, ratio, top
from jaxcon.core.lockstep import select
from jaxcon.core.options import check_choice, check_flag, is_known_number
from jaxcon.core.precision import precision
from jaxcon.core.solution import Constrained, Solution
from jaxcon.first_order.method import Start
from jaxcon.first_order.problem import Problem, state_problem
from jaxcon.first_order.projected_gradient import ProjectedGradient
from jaxcon.nonlinear.blocks import Each, checked_blocks, one_block, summed
from jaxcon.nonlinear.method import Nonlinear, first_iterate, first_solution
from jaxcon.nonlinear.monitor import Watch, conclude
from jaxcon.nonlinear.optimality import Verdict
from jaxcon.nonlinear.program import Program, state_program
from jaxcon.sets.base import Set, working_shapes

_INNER_STEPS = 2000
_TRIES = 10  # steps for which a level is kept although it is not neared
_PATIENCE = 2000


class Dualized(Program):
    """A program, with what it takes to minimize its Lagrangian."""

    argmin: Any  # y -> x, or None
    block: Any  # (x, y, args) -> one block's Lagrangian, or None
    args: Any  # those of the blocks


class Stride(NamedTuple):
    scale: Array  # (m,) of each row
    size: Array  # Polyak's level above the best bound, or the length of a diminishing step
    tally: Array  # steps since that level was set, or turns of the subgradient so far
    anchor: Array  # the best value when the level was set
    last: Array  # (m,) the last subgradient


class DualAscentState(NamedTuple):
    problem: Dualized
    limits: Limits
    solution: Solution
    watch: Watch
    x: Array  # (n,) the Lagrangian's last minimizer
    y: Array  # (m,)
    best: tuple[Array, Array]  # the highest value of the dual function, and its y
    mean: tuple[Array, Array]  # of x, and its weight
    stride: Stride


class DualAscent(Nonlinear[DualAscentState], kw_only=True):
    """Dual ascent, for a problem that is easy once `eq` and `ineq` have prices.

    The solution's `lower_bound` is valid after every step, if the problem is convex or `argmin` is
    given. The method is slow to gain digits, so its default tol is 1e-3.

    Attributes:
        step_size: "polyak" or "diminishing".
        target: For Polyak's step, the optimal value or an upper bound on it, if one is known.
        argmin: (y, *args) -> the x of the set that minimizes the Lagrangian, for `y.eq` and
            `y.ineq`. By default projected gradient finds it, which needs a bounded set or a
            strongly convex objective.
        blocks: Dual decomposition. The first axis of x0 and of all args counts blocks. The
            functions and the set are those of one block, and the functions' values are summed.
    """

    step_size: str = "polyak"
    target: Any = None
    argmin: Callable[..., Tree] | None = None
    blocks: bool = False

    _static = ("blocks",)
    _linearizes: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_choice("step_size", self.step_size, "polyak", "diminishing")
        check_flag("blocks", self.blocks)
        if self.target is not None:
            is_known_number("target", self.target)
        if self.argmin is not None and not callable(self.argmin):
            raise TypeError(f"argmin must be a function or None, got {self.argmin!r}.")

    def _default_tol(self, dtype: Any) -> float:
        return 1e-3

    def _stated(
        self, fun: Any, x0: Tree, region: Set, args: Any, has_aux: bool, functions: Constrained
    ) -> Dualized:
        shapes, argmin, block = working_shapes(x0), None, None
        if not self.blocks:
            program = super()._stated(fun, x0, region, args, has_aux, functions)
        else:
            args = checked_blocks(x0, args)
            problem = state_problem(summed(fun), x0, Each(region), args, has_aux, key=fun)
            program = state_program(problem, x0, args, functions, False, summed)
        y = jax.eval_shape(
            lambda: program.shaped(jnp.zeros(program.duals.size, widest(jax.tree.leaves(x0))))
        )
        if self.argmin is not None:
            each = jax.vmap(self.argmin, (None, *[0] * len(args))) if self.blocks else self.argmin
            argmin, found = trace(each, y, args, key=self.argmin)
            if not Layout.of(x0).fits(Layout.of(found)):
                raise ValueError(f"argmin must give shape {Layout.of(x0)}, got {Layout.of(found)}.")
        elif self.blocks:

            def lagrangian(given: Any) -> Array:
                x, y, args = given
                f, c = fun(x, *args), [g(x, *args) for g in functions if g is not None]
                return (f[0] if has_aux else f) + (flat(y) @ flat(c) if c else 0)

            block, _ = trace(lagrangian, (one_block(shapes), y, one_block(args)), key=fun)
        return Dualized(**vars(program), argmin=argmin, block=block, args=args if block else None)

    def _start(self, problem: Dualized, limits: Limits, start: Start) -> DualAscentState:
        x, y = first_iterate(problem, start)
        zero = jnp.zeros((), x.dtype)
        solution = first_solution(problem, limits, problem.evaluate(x))
        stride = Stride(jnp.zeros_like(y), zero, zero, zero - jnp.inf, jnp.zeros_like(y))
        rest = x, y, (zero - jnp.inf, y), (x, zero), stride
        solution = solution.replace(lower_bound=zero - jnp.inf)
        return DualAscentState(problem, limits, solution, Watch.at(x), *rest)

    def _step(self, state: DualAscentState) -> DualAscentState:
        program, limits, solution, _, x, y, best, (mean, weight), stride = state
        x, doubt = _minimized(program, x, y, running(state))
        c = program.rows(x).c
        value = program.value(x)[0] + y @ c
        bound = jnp.fmax(solution.lower_bound, value - doubt)
        higher = value > best[0]
        best = select(higher, (value, y), best)

        # The step's size comes from the test of the mean, so x joins that with the last weight.
        def judge(verdict: Verdict) -> Verdict:
            gap = verdict.point.f - bound
            return verdict._replace(dual=ratio(jnp.abs(gap), _scale(verdict)), gap=gap, y=best[1])

        mean = jnp.where(weight > 0, mean, x)
        solution, watch, verdict = conclude(state, mean, best[1], higher, _PATIENCE, judge=judge)
        scale = jnp.where(stride.scale > 0, stride.scale, verdict.row_size + jnp.abs(c))
        ascent = jnp.where(program.is_equality | (y > 0) | (c > 0), c * inverse(scale), 0)
        least = limits.tol / 4 * _scale(verdict)
        stride, alpha = self._stride(
            stride._replace(scale=scale), ascent, value, best[0], least, limits.tol
        )
        y += alpha * ascent * inverse(scale)
        y = jnp.where(program.is_equality, y, jnp.maximum(y, 0))

        afresh = (solution.steps & (solution.steps - 1) == 0) | (top(ascent) == 0)
        weight = jnp.where(afresh, 0, weight) + alpha
        mean += jnp.where(afresh, 1, ratio(alpha, weight)) * (x - mean)
        rest = x, y, best, (mean, weight), stride
        return DualAscentState(program, limits, solution.replace(lower_bound=bound), watch, *rest)

    def _stride(
        self, old: Stride, ascent: Array, value: Array, best: Array, least: Array, tol: Array
    ) -> tuple[Stride, Array]:
        """The step length alpha. `least` is a rise in the bound that is well within tol."""
        norm = length(ascent)
        size = jnp.where(old.size > 0, old.size, jnp.where(least > 0, least / tol, 1))
        if self.step_size == "diminishing":
            # Only turns of the subgradient count (H. Kesten, 1958). Until the first, it grows.
            turns = old.tally + (ascent @ old.last < 0)
            size = jnp.where(turns == 0, 2 * size, size)
            return old._replace(size=size, tally=turns, last=ascent), size / (1 + turns)
        reached, missed = best >= old.anchor + size / 2, old.tally >= _TRIES
        size = jnp.where(reached, 1.5 * size, jnp.where(missed, size / 2, size))
        if self.target is not None:
            size = jnp.minimum(size, jnp.asarray(self.target, size.dtype) - best)
        size = jnp.maximum(size, least)
        tally, anchor = select(reached | missed, (0 * size, best), (old.tally + 1, old.anchor))
        alpha = jnp.where(norm > 0, (best + size - value) / jnp.maximum(norm, tol) ** 2, 0)
        return old._replace(size=size, tally=tally, anchor=anchor), alpha


def _scale(verdict: Verdict) -> Array:
    """What the gap is measured against. Unlike f itself, it ignores a constant."""
    return jnp.abs(verdict.point.g) @ jnp.abs(verdict.point.x) + verdict.effort / 100


def _minimized(program: Dualized, x: Array, y: Array, busy: Array) -> tuple[Array, Array]:
    """The Lagrangian's minimizer, and the most by which its value may be above the minimum."""
    if program.argmin is not None:
        return program.layout.flat(program.argmin(program.shaped(y))).astype(x.dtype), jnp.zeros(
            (), x.dtype
        )
    tol = jnp.asarray(precision(x.dtype).tol, x.dtype)
    limits, method = Limits(tol, jnp.where(busy, jnp.int32(_INNER_STEPS), 0)), ProjectedGradient()

    def solve(lagrangian: Any, region: Set, x: Tree) -> tuple[Tree, Array]:
        problem = Problem(lagrangian, region, Layout.of(x), False, program.oracles)
        found = drive(method._step, method._init(problem, limits, x, None)).solution
        # Without an lmo there is no gap, and the error of a solved problem is of order tol^2.
        return found.x, jnp.where(found.ok & jnp.isinf(found.gap), 0, found.gap)

    def solve_block(x: Tree, args: Any) -> tuple[Tree, Array]:
        lagrangian = Partial(_of_block, program.block, program.shaped(y), args)
        return solve(lagrangian, vars(program.region)["part"], x)

    tree = program.layout.tree(x)
    if program.block is None:
        tree, doubt = solve(Partial(_of_whole, program, y), program.region, tree)
    else:
        tree, doubt = jax.vmap(solve_block)(tree, program.args)
    return program.layout.flat(tree), jnp.sum(doubt)


def _of_whole(program: Program, y: Array, x: Tree) -> Array:
    return program.lagrangian(program.layout.flat(x), y)


def _of_block(block: Any, y: Constrained, args: Any, x: Tree) -> Array:
    return block((x, y, args))
