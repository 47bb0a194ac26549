"""A user's own update rule as a method of `minimize`, under the library's optimality tests."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.layout import Layout
from jaxcon.backend.lockstep import select
from jaxcon.core.arrays import Tree
from jaxcon.core.solution import Solution
from jaxcon.engine.driver import Limits
from jaxcon.first_order.frank_wolfe import FrankWolfe
from jaxcon.first_order.method import FirstOrder, Start
from jaxcon.first_order.optimality import Residuals, gap_test, projection_test
from jaxcon.first_order.problem import Problem
from jaxcon.first_order.projected_gradient import ProjectedGradient
from jaxcon.first_order.termination import (
    Monitor,
    Outcome,
    Progress,
    check_termination,
    initial_solution,
)
from jaxcon.linalg.vectors import norm_inf, safe_divide
from jaxcon.objectives.point import Point
from jaxcon.sets.base import Set


class Iterate(NamedTuple):
    """What an update rule sees. The vectors are shaped like x0."""

    x: Tree
    objective: Array
    gradient: Tree
    steps: Array
    fun: Callable[[Tree], Array]
    project: Callable[[Tree], Tree]
    lmo: Callable[[Tree], Tree]


class CustomState(NamedTuple):
    problem: Problem
    limits: Limits
    solution: Solution
    monitor: Monitor
    point: Point
    memory: Any


class CustomMethod(FirstOrder[CustomState]):
    """Subclass this and write `update` to give `minimize` a method of your own.

    A subclass is a frozen dataclass and a pytree, so annotated fields are its options. It gets
    batches, histories, warm starts and derivatives as the other methods do. It cannot say
    `SOLVED` itself: each iterate takes the optimality test, which costs one more gradient.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> class FixedStep(jc.CustomMethod):
        ...     rate: float
        ...
        ...     def update(self, at, memory):
        ...         return at.project(at.x - self.rate * at.gradient), memory
        >>> box = jc.sets.Box(1, 2)
        >>> print(jc.minimize(lambda x: x @ x, jnp.full(2, 2.0), box, method=FixedStep(0.1)).x)
        [1. 1.]
    """

    _is_users = True

    def start(self, x: Tree) -> Any:
        """The rule's first memory: any pytree of arrays, whose shapes and dtypes must then stay."""
        return None

    def update(self, at: Iterate, memory: Any) -> tuple[Tree, Any]:
        """The next x and the next memory.

        Args:
            at: The current `x`, its `objective` and `gradient`, the `steps` so far, and the
                functions `fun`, `project` and `lmo`.
            memory: What `start` or the last update returned.
        """
        raise NotImplementedError(f"{type(self).__name__} must define update(self, at, memory).")

    def _finisher(self, problem: Problem) -> FirstOrder[Any]:
        return ProjectedGradient() if "project" in problem.oracles else FrankWolfe()

    def _check_set(self, region: Set) -> None:
        if not (region._offers("project") or region._offers("violation")):
            raise TypeError(
                f"{type(self).__name__} needs a set with project or violation, or nothing shows "
                f"that its iterates are feasible. This {region._name} has neither."
            )

    def _start(self, problem: Problem, limits: Limits, start: Start) -> CustomState:
        x = problem.ask("project", start.x) if "project" in problem.oracles else start.x
        point = problem.evaluate(x)
        solution, memory = initial_solution(problem, point), self.start(problem.layout.tree(x))
        monitor = Monitor.first(limits.tol, point, start.scale)
        return CustomState(problem, limits, solution, monitor, point, memory)

    def _step(self, state: CustomState) -> CustomState:
        problem = state.problem
        result = self.update(_iterate(problem, state.point, state.solution.steps), state.memory)
        x, memory = self._checked_update(result, problem.layout)
        new = problem.evaluate(problem.layout.flat(x).astype(state.point.x.dtype))
        point = select(new.is_finite, new, state.point)
        found = _test(state, point)
        outcome = Outcome(jnp.bool_(True), point.f, found.residual, ~new.is_finite)
        progress = Progress.of(state).after(outcome, state.limits.tol)
        solution, monitor = check_termination(state, point, progress, found.gap, lambda: found)
        return state._replace(solution=solution, monitor=monitor, point=point, memory=memory)

    def _checked_update(self, result: Any, layout: Layout) -> tuple[Tree, Any]:
        name = f"{type(self).__name__}.update"
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError(f"{name} must return (x, memory), got {type(result).__name__}.")
        if not layout.fits(Layout.of(result[0])):
            raise ValueError(f"{name} gave an x of shape {Layout.of(result[0])}, not {layout}.")
        return result


def _iterate(problem: Problem, point: Point, steps: Array) -> Iterate:
    layout, region = problem.layout, problem.region

    def oracle(name: str) -> Callable[[Tree], Tree]:
        def ask(v: Tree) -> Tree:
            if name not in problem.oracles:
                raise TypeError(f"{region._name} has no {name}{region._why_not(name)}.")
            return layout.tree(problem.ask(name, layout.flat(v).astype(point.x.dtype)))

        return ask

    def fun(x: Tree) -> Array:
        return problem.value(layout.flat(x).astype(point.x.dtype))[0]

    x, gradient = layout.tree(point.x), layout.tree(point.g)
    return Iterate(x, point.f, gradient, steps, fun, oracle("project"), oracle("lmo"))


def _test(state: CustomState, point: Point) -> Residuals:
    """Both tests take it for granted that x is in the set, which a user's rule may get wrong."""
    problem, x = state.problem, point.x
    if "project" in problem.oracles:
        found = projection_test(problem, point, state.solution.steps)
        outside = norm_inf(problem.project(x) - x)
    else:
        size = state.monitor.objective_size(point.f)
        found = gap_test(problem, point, problem.lmo(point.g), size, state.limits.tol)
        outside = problem.ask("violation", x)
    return found._replace(residual=jnp.maximum(found.residual, safe_divide(outside, norm_inf(x))))
