"""What the methods of `minimize` add to the protocol: checks, the start, and a whole solve."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcon.backend.layout import Layout
from jaxcon.backend.progress import Bar
from jaxcon.backend.regions import Platform
from jaxcon.backend.sharding import automatically
from jaxcon.core.arrays import Tree, as_floating, is_concrete, widest
from jaxcon.core.causes import Cause
from jaxcon.core.options import check_flag
from jaxcon.core.precision import from_float32, full_precision, precision
from jaxcon.core.solution import Constrained, Solution, refused
from jaxcon.core.status import Status
from jaxcon.engine import driver
from jaxcon.engine.driver import Limits, S, checked_limits
from jaxcon.engine.method import Method
from jaxcon.engine.tightening import Tightening, larger_residual
from jaxcon.engine.verdict import Found, confirmed, solved
from jaxcon.engine.warm_start import check_field, checked_solution, resume
from jaxcon.first_order.derivative import with_derivative
from jaxcon.first_order.problem import Problem, Statement, state_problem, state_with_structure
from jaxcon.first_order.solver import Minimizer, in_given_dtypes
from jaxcon.linalg.factored import Factored
from jaxcon.linalg.vectors import safe_divide
from jaxcon.prox.penalty import Penalty, as_region, has_part
from jaxcon.sets.base import Set


class Start(NamedTuple):
    x: Array  # (n,) perhaps outside the set
    warm: Array  # whether it is an earlier solution
    solved: Array  # whether that was SOLVED
    scale: Array  # what that solution's gap was measured against, or 0
    active_set: Any = None  # that solution's, or None
    dual: Any = None  # likewise

    @classmethod
    def cold(cls, x: Array) -> "Start":
        return cls(x, jnp.bool_(False), jnp.bool_(False), jnp.zeros((), x.dtype))


class FirstOrder(Method[S]):
    """A method for `minimize`."""

    _default_steps: ClassVar[int] = driver.DEFAULT_STEPS
    _takes_terms: ClassVar[bool] = False
    _takes_factors: ClassVar[bool] = False
    _uses_structure: ClassVar[bool] = False
    _is_users: ClassVar[bool] = False  # whether its steps run a user's code, in the dtype of x0
    # "fast" or "slow", as in `engine/tightening.py`; None if Newton's method polishes.
    _converges: ClassVar[str | None] = None

    def init(
        self,
        fun: Callable[..., Any],
        x0: Tree,
        constraint: Any = None,
        args: tuple[Any, ...] = (),
        tol: ArrayLike | None = None,
        max_steps: ArrayLike | None = None,
        *,
        eq: Callable[..., Tree] | None = None,
        ineq: Callable[..., Tree] | None = None,
        has_aux: bool = False,
        warm_start: Solution | None = None,
    ) -> S:
        """The state before the first step. The arguments are as in `minimize`."""
        given = Statement(fun, x0, as_region(constraint), args, has_aux, Constrained(eq, ineq))
        return driver.reported(self._init(*self._checked(given, tol, max_steps, warm_start)))

    def _checked(
        self, given: Statement, tol: Any, max_steps: Any, warm_start: Solution | None
    ) -> tuple[Problem, Limits, Tree, Solution | None]:
        fun, x0, region, args, has_aux, _ = given
        if not callable(fun):
            raise TypeError(f"fun must be a function, got {type(fun).__name__}.")
        if not isinstance(args, tuple):
            raise TypeError(f"args must be a tuple, such as (data,); got {type(args).__name__}.")
        check_flag("has_aux", has_aux)
        nodes = jax.tree.leaves(x0, lambda node: isinstance(node, Factored))
        if any(isinstance(node, Factored) for node in nodes) and not self._takes_factors:
            raise TypeError(
                "A Factored must be all of x0, in a call of minimize or minimize_path with "
                "method=None or FrankWolfe(), which then takes no options."
            )
        if has_part(region, Penalty) and not self._takes_terms:
            raise TypeError(
                "Only ProjectedGradient takes a term of jaxcon.prox in the set's place, and "
                "without eq or ineq. For ADMM, use minimize_sum."
            )
        self._check_set(region)
        x0 = as_floating("x0", x0)
        layout, dtype = Layout.of(x0), widest(jax.tree.leaves(x0))
        if not any(leaf.size for leaf in jax.tree.leaves(x0)):
            raise ValueError(f"x0 needs at least one entry, got shape {layout}.")
        if warm_start is not None:
            x = as_floating("warm_start.x", checked_solution(warm_start).x)
            check_field("x", x, layout)
            warm_start = warm_start.replace(x=x)
        defaults = self._default_tol(dtype), self._default_steps
        limits = checked_limits(tol, max_steps, dtype, defaults)
        problem = self._stated(given._replace(x0=x0))
        return problem, limits, x0, self._earlier(problem, x0, warm_start, dtype)

    def _earlier(self, problem: Problem, x0: Tree, warm: Solution | None, dtype: Any) -> Any:
        """What `_init` reads of a warm start.

        Outside `jit`, a cold start is one that holds no iterate, so that both share their code.
        """
        cold, blanks = self._cold(problem, x0, dtype), self._resumed_fields(problem, dtype)
        if warm is None:
            return cold if is_concrete((problem, x0, jnp.zeros(()))) else None
        read = "x", "status", "gap", "dual_residual", *blanks
        return cold.replace(**{name: getattr(warm, name) for name in read})

    def _cold(self, problem: Problem, x0: Tree, dtype: Any) -> Solution:
        zero = np.zeros((), dtype)
        on_host: Any = zero, np.int32(Status.INVALID_INPUT), np.int32(0), zero, zero, zero
        return Solution(x0, *on_host, **self._resumed_fields(problem, dtype))

    def _resumed_fields(self, problem: Any, dtype: Any) -> dict[str, Any]:
        """Zeros like the further fields of a warm start that the method uses."""
        return {}

    def _default_tol(self, dtype: Any) -> float:
        return precision(dtype).tol

    def _stated(self, given: Statement) -> Problem:
        if any(function is not None for function in given.functions):
            raise TypeError(
                "This method keeps x in a set, and cannot take eq or ineq. Use method=None, SQP() "
                "or AugmentedLagrangian()."
            )
        return state_with_structure(given) if self._uses_structure else state_problem(given)

    @jax.jit
    @full_precision
    def _init(self, problem: Problem, limits: Limits, x0: Tree, earlier: Solution | None) -> S:
        dtype = limits.tol.dtype
        start = Start.cold(problem.layout.flat(x0).astype(dtype))
        if earlier is not None:
            warm, x = resume(earlier.status, problem.layout.flat(earlier.x).astype(dtype), start.x)
            scale = safe_divide(earlier.gap, earlier.dual_residual).astype(dtype)
            known = warm & earlier.ok & jnp.isfinite(scale) & (earlier.dual_residual > 0)
            scale = jnp.where(known, scale, 0)
            start = Start(x, warm, warm & earlier.ok, scale, earlier.active_set, earlier.dual)
        problem, start = self._scaled(problem, start)
        state = self._start(problem, limits, start)
        is_to_blame = jnp.any(jnp.isnan(start.x)) & (state.solution.status == Status.INVALID_INPUT)
        solution = refused(state.solution, is_to_blame, Cause.START)
        for fault in problem.structure.faults() if problem.structure else ():
            solution = refused(solution, *fault)
        return state._replace(solution=solution)

    @functools.partial(jax.jit, static_argnames=("length", "with_x", "padding", "progress"))
    @full_precision
    def _solve(
        self, data: Any, length: int, with_x: bool, padding: str, progress: bool
    ) -> Solution:
        """A whole solve of what `_checked` gave, with a history of this length unless that is 0."""
        bar = Bar("minimize") if progress else None
        history = (length, with_x, float(padding)) if length else None

        def solve(
            method: FirstOrder[S], problem: Problem, limits: Limits, *start: Any
        ) -> tuple[Tree, Solution]:
            found = solved(Minimizer(method, bar, history), problem, limits, (method, *start))
            if bar:
                bar.close(found)
            found = in_given_dtypes(problem, found)
            return found.x, found.replace(x=None)

        x, found = automatically(solve, self, *data, like=(data[2], None))
        return found.replace(x=x)

    def _minimize(self, problem: Problem, limits: Limits, x0: Tree) -> Solution:
        """A solve within another method's step, which has no derivative."""
        return self._drive(self._init(problem, limits, x0, None)).solution

    def _confirmed(self, state: Any) -> Solution:
        found = self._result(state), self._for_derivative(state)
        return self._confirming(state.problem._with(column_scale=None), state.limits, found)

    def _confirming(self, problem: Problem, limits: Limits, found: Found) -> Solution:
        solution = confirmed(Minimizer(self), problem, limits, (self, found[0].x, None), found)
        return in_given_dtypes(problem, solution).replace(active_set=None)

    def _tightening(self, problem: Problem, tol: Array, is_fragile: Any) -> Tightening | None:
        if self._converges is None or not from_float32.value:
            return None
        return Tightening(self._converges == "fast", larger_residual, is_fragile)

    def _on(self, platform: Platform, problem: Problem) -> "FirstOrder[Any]":
        """The method as it runs on this platform."""
        return self

    @property
    def _needs_float64(self) -> bool:
        return False

    def _first(self) -> "FirstOrder[Any]":
        """The method for steps in float32, where float64 is to follow."""
        return self

    def _finisher(self, problem: Problem) -> "FirstOrder[Any]":
        """The method that goes on in float64 from this one's answer."""
        return self

    def _for_derivative(self, state: S) -> Tree:
        """What `_with_derivative` or `_as_start` needs of the last state, besides its solution."""
        return None

    def _as_start(self, solution: Solution, more: Tree) -> Solution:
        """The warm start for the steps in float64."""
        return solution

    def _with_derivative(self, problem: Any, solution: Solution, more: Any) -> Solution:
        """The solution, as a differentiable function of `problem`."""
        return with_derivative(problem, solution)

    def _scaled(self, problem: Any, start: Start) -> tuple[Any, Start]:
        """The problem and its start, in the units that the method works in."""
        return problem, start

    def _result(self, state: S) -> Solution:
        return state.solution

    def _check_set(self, region: Set) -> None:
        """Raise unless the method can work on this set."""
        raise NotImplementedError


def is_positive(method: FirstOrder[Any]) -> Array:
    """Whether all the method's numbers are positive and finite."""
    return jnp.all(jnp.array([(a > 0) & (a < jnp.inf) for a in jax.tree.leaves(method)], bool))
