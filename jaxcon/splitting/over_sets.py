"""ADMM as a method of `minimize`: sets with no exact common projection each get a copy of x."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.core.precision import full_precision
from jaxcon.core.solution import Solution
from jaxcon.engine.driver import Limits
from jaxcon.engine.tightening import Tightening, for_unpolished_admm, larger_residual
from jaxcon.first_order.method import FirstOrder, Start
from jaxcon.first_order.problem import Problem
from jaxcon.prox.base import Indicator
from jaxcon.sets.base import Set
from jaxcon.sets.intersection import Intersection
from jaxcon.splitting.admm import SplittingADMM, SplittingState
from jaxcon.splitting.polish import OfProblem, PolishedADMM, can_polish
from jaxcon.splitting.problem import Multiple, Split
from jaxcon.splitting.stacks import Several


class LoopState(NamedTuple):
    """For a user's own loop, in which each solution is as `minimize` would return it."""

    limits: Limits
    solution: Solution
    inner: SplittingState


class OverSets(FirstOrder[SplittingState]):
    admm: SplittingADMM

    def _check_set(self, region: Set) -> None:
        Indicator(region)  # which refuses a set with no projection

    def _start(self, problem: Problem, limits: Limits, start: Start) -> SplittingState:
        parts = tuple(Indicator(s)._with(_layout=problem.layout) for s in _parts(problem.region))
        g, A = (Several(parts), Multiple(1, len(parts))) if parts[1:] else (parts[0], Multiple(1))
        split = Split(OfProblem(problem), g, A, Multiple(-1), jnp.zeros((), start.x.dtype))
        x = start.x  # `fun` is likelier to be finite in the sets
        for part in parts:
            x = part._prox(x, jnp.ones_like(split.c), part._start(x)).x
        return self._for(split)._start(split, limits, (x, A @ x, A @ (0 * x)))

    def _step(self, state: SplittingState) -> SplittingState:
        return self._for(state.problem)._step(state)

    def _steps_to_test(self, state: SplittingState) -> SplittingState:
        return self._for(state.problem)._steps_to_test(state)

    def _tightening(self, problem: Problem, tol: Array, is_fragile: Any) -> Tightening | None:
        """Several sets get more digits in the place of Newton's method."""

        def of_flat(_: Split, solution: Solution) -> Array:
            return is_fragile(problem, solution.replace(x=problem.tree(solution.x)))

        return for_unpolished_admm(tol, of_flat) if _parts(problem.region)[1:] else None

    def _for(self, split: Split) -> SplittingADMM:
        return PolishedADMM.like(self.admm) if can_polish(split) else self.admm

    @jax.jit
    @full_precision
    def _in_loop(self, state: SplittingState) -> LoopState:
        return LoopState(state.limits, self._result(state), state)

    def _result(self, state: SplittingState) -> Solution:
        problem, solution = vars(state.problem.f)["problem"], state.solution
        x, history = solution.x, solution.history
        if history is not None and history.x is not None:
            history = history._replace(x=jax.vmap(problem.layout.as_given)(history.x))
        violation = problem.ask("violation", x) if "violation" in problem.oracles else 0
        primal = jnp.where(solution.steps > 0, violation, solution.primal_residual)
        dual = larger_residual(solution)
        solution = solution.replace(primal_residual=primal, dual_residual=dual, history=history)
        return solution.replace(x=problem.layout.as_given(x), z=None, dual=None)


def _parts(region: Set) -> list[Set]:
    if isinstance(region, Intersection) and not region._is_exact():
        return [part for member in region.sets for part in _parts(member)]
    return [region]
