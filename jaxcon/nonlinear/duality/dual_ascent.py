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

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import select
from jaxcon.core.arrays import Tree
from jaxcon.core.options import check_choice, check_flag, is_known_number
from jaxcon.core.solution import Solution
from jaxcon.engine.driver import Limits, running
from jaxcon.first_order.method import Start
from jaxcon.first_order.problem import Statement
from jaxcon.linalg.vectors import Pair, norm2, norm_inf, or_one, reciprocal, safe_divide
from jaxcon.nonlinear.duality.dual_function import Dualized, dualized, minimized
from jaxcon.nonlinear.method import Nonlinear, first_iterate, first_solution
from jaxcon.nonlinear.optimality import Residuals
from jaxcon.nonlinear.termination import Monitor, check_termination

_TRIES = 10  # steps for which a level is kept although it is not neared
_PATIENCE = 2000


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
    monitor: Monitor
    x: Array  # (n,) the Lagrangian's last minimizer
    y: Array  # (m,)
    best: Pair  # the highest value of the dual function, and its y
    mean: Pair  # of x, and its weight
    stride: Stride


class DualAscent(Nonlinear[DualAscentState], kw_only=True):
    """Dual ascent, for a problem that is easy once `eq` and `ineq` have prices y.

        x <- argmin over the set of f(x) + y'c(x),    y <- y + alpha c(x)

    The solution's `lower_bound` is valid after every step, if the problem is convex or `argmin` is
    given. The method is slow to gain digits, so its default tol is 1e-3.

    Args:
        step_size: "polyak" or "diminishing".
        target: For Polyak's step, the optimal value or an upper bound on it, if one is known.
        argmin: (y, *args) -> the x of the set that minimizes the Lagrangian, for `y.eq` and
            `y.ineq`. By default projected gradient finds it, which needs a bounded set or a
            strongly convex objective.
        blocks: Dual decomposition. The first axis of x0 and of all args counts blocks. The
            functions and the set are those of one block, and the functions' values are summed.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> method = jc.DualAscent(argmin=lambda y: jnp.full(2, -y.eq / 2))
        >>> x0 = jnp.ones(2)
        >>> found = jc.minimize(lambda x: x @ x, x0, eq=lambda x: x.sum() - 4, method=method)
        >>> print(f"{found.lower_bound:.1f} <= {found.objective:.1f}")
        8.0 <= 8.0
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

    def _stated(self, given: Statement) -> Dualized:
        return dualized(given, self.argmin, self.blocks)

    def _start(self, problem: Dualized, limits: Limits, start: Start) -> DualAscentState:
        x, y = first_iterate(problem, start)
        point, zero = problem.evaluate(x), jnp.zeros((), x.dtype)
        solution = first_solution(problem, point)
        f_scale = jnp.sum(jnp.abs(point.g)) * or_one(norm_inf(x))
        size, zeros = jnp.where(f_scale > 0, f_scale / 10, 1), jnp.zeros_like(y)
        stride = Stride(zeros, size, zero, zero - jnp.inf, zeros)
        rest = x, y, (zero - jnp.inf, y), (x, zero), stride
        solution = solution.replace(lower_bound=zero - jnp.inf)
        return DualAscentState(problem, limits, solution, Monitor.first(x), *rest)

    def _step(self, state: DualAscentState) -> DualAscentState:
        program, limits, solution, _, x, y, best, (mean, weight), stride = state
        x, doubt = minimized(program, x, y, running(state))
        c = program.rows(x).c
        value = program.value(x)[0] + y @ c
        bound = jnp.fmax(solution.lower_bound, value - doubt)
        higher = value > best[0]
        best = select(higher, (value, y), best)

        def judge(kkt: Residuals) -> Residuals:
            gap = kkt.point.f - bound
            return kkt._replace(dual=state.monitor.relative_gap(gap, kkt), gap=gap, y=best[1])

        # The step's size depends on the test, so this x joins the mean only after that.
        mean = jnp.where(weight > 0, mean, x)
        tested = program.onto(mean)  # a set that is not convex does not hold the mean
        ends = check_termination(state, tested, best[1], higher, _PATIENCE, judge=judge)
        solution, monitor, kkt = ends
        scale = jnp.maximum(stride.scale, kkt.row_size + jnp.abs(c))
        ascent = jnp.where(program.is_equality | (y > 0) | (c > 0), c * reciprocal(scale), 0)
        least = limits.tol / 4 * kkt.objective_size
        stride = stride._replace(scale=scale)
        stride, alpha = self._stride(stride, ascent, value, best[0], least, limits.tol)
        y += alpha * ascent * reciprocal(scale)
        y = jnp.where(program.is_equality, y, jnp.maximum(y, 0))

        afresh = (solution.steps & (solution.steps - 1) == 0) | (norm_inf(ascent) == 0)
        weight = jnp.where(afresh, 0, weight) + alpha
        mean += jnp.where(afresh, 1, safe_divide(alpha, weight)) * (x - mean)
        rest = x, y, best, (mean, weight), stride
        return DualAscentState(program, limits, solution.replace(lower_bound=bound), monitor, *rest)

    def _stride(
        self, old: Stride, ascent: Array, value: Array, best: Array, least: Array, tol: Array
    ) -> tuple[Stride, Array]:
        """The step length alpha. `least` is a rise in the bound that is well within tol."""
        norm, size = norm2(ascent), old.size
        if self.step_size == "diminishing":
            # Only turns of the subgradient count (H. Kesten, 1958). Until the first, it grows.
            turns = old.tally + (ascent @ old.last < 0)
            size = jnp.where(turns == 0, 2 * size, size)
            return old._replace(size=size, tally=turns, last=ascent), size / (1 + turns) ** 0.75
        reached, missed = best >= old.anchor + size / 2, old.tally >= _TRIES
        size = jnp.where(reached, 1.5 * size, jnp.where(missed, size / 2, size))
        if self.target is not None:
            size = jnp.minimum(size, jnp.asarray(self.target, size.dtype) - best)
        size = jnp.maximum(size, least)
        tally, anchor = select(reached | missed, (0 * size, best), (old.tally + 1, old.anchor))
        alpha = jnp.where(norm > 0, (best + size - value) / jnp.maximum(norm, tol) ** 2, 0)
        return old._replace(size=size, tally=tally, anchor=anchor), alpha
