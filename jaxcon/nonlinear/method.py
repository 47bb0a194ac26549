"""What the methods for constraint functions have in common: how they start, and their results."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.layout import flat
from jaxcon.core.causes import Cause
from jaxcon.core.memory import check_fits
from jaxcon.core.solution import Solution
from jaxcon.engine.driver import S
from jaxcon.engine.warm_start import check_field
from jaxcon.first_order.method import FirstOrder, Start
from jaxcon.first_order.problem import Problem, Statement, state_problem
from jaxcon.first_order.termination import initial_solution
from jaxcon.linalg.vectors import Pair, norm_inf, or_one, random_probe
from jaxcon.nonlinear.derivative import with_derivative
from jaxcon.nonlinear.optimality import linearized
from jaxcon.nonlinear.program import Program, state_program
from jaxcon.nonlinear.scaling import with_column_scale
from jaxcon.objectives.point import PROBE, Point
from jaxcon.sets.base import Set


class Nonlinear(FirstOrder[S]):
    """A method for `minimize` that takes `eq` and `ineq`, and returns their multipliers."""

    _linearizes: ClassVar[bool] = True  # the set, which must then state its constraints
    _scales_columns: ClassVar[bool] = False
    _converges: ClassVar[str | None] = "slow"

    def _check_set(self, region: Set) -> None:
        name = type(self).__name__
        if self._linearizes and not region._offers("constraints"):
            raise TypeError(
                f"{name} needs a set with smooth constraints, and this {region._name} has none"
                f"{region._why_not('constraints')}. AugmentedLagrangian() needs only a projection."
            )
        region._check_projection(name)

    def _stated(self, given: Statement) -> Program:
        program = state_program(self._objective(given), given, self._linearizes)
        return check_dense(type(self).__name__, program) if self._linearizes else program

    def _objective(self, given: Statement) -> Problem:
        return state_problem(given)

    def _resumed_fields(self, problem: Program, dtype: Any) -> dict[str, Any]:
        zeros = [np.zeros(shape, dtype) for shape in problem.duals.shapes]
        return {"dual": problem.duals.structure.unflatten(zeros)}

    def _scaled(self, problem: Program, start: Start) -> tuple[Program, Start]:
        if not self._scales_columns:
            return problem, start
        problem = with_column_scale(problem, start.x)
        return problem, start._replace(x=start.x / problem._scale)

    def _with_derivative(self, problem: Program, solution: Solution, more: Any) -> Solution:
        return with_derivative(problem, solution)


def check_dense(name: str, program: Any) -> Program:
    """The program, unless its Jacobian and Hessian are too large to form."""
    n, m = program.layout.size, program.duals.size
    size = (n + m) * (12 * n + 4 * m) * max(dtype.itemsize for dtype in program.layout.dtypes)
    check_fits(f"{name}'s dense matrices, for n = {n} and m = {m},", size)
    return program


def first_iterate(program: Program, start: Start) -> Pair:
    """x in the set, and the multipliers of the warm start if there is one."""
    x = program.ask("project", start.x)
    rows, pull = linearized(program, x)
    # Where the violation has no slope, as for |x|^2 = 1 at the origin, no method could start.
    level = (norm_inf(rows.excess) > 0) & (norm_inf(pull(jnp.sign(rows.excess))) == 0)
    aside = x + PROBE * or_one(norm_inf(x)) * random_probe(x, 0)
    x, y = jnp.where(level, program.onto(aside), x), jnp.zeros_like(rows.c)
    if start.dual is None:
        return x, y
    check_field("dual", start.dual, program.duals)
    warm = y.at[: program.duals.size].set(flat((y[:0], start.dual)).astype(y.dtype))
    return x, jnp.where(start.warm & jnp.isfinite(norm_inf(warm)), rows.admissible(warm), y)


def first_solution(program: Program, point: Point, *faults: tuple[Array, Cause]) -> Solution:
    """The solution before the first step, or for good if the start has one of these faults."""
    x, (rows, pull) = point.x, linearized(program, point.x)
    finite = jnp.isfinite(norm_inf(rows.c) + norm_inf(pull(jnp.ones_like(rows.c))))
    solution = initial_solution(program, point, (~finite, Cause.CONSTRAINTS), *faults)
    dual = program.shaped(jnp.zeros_like(rows.c))
    return solution.replace(dual=dual, bound_dual=program.layout.tree(jnp.zeros_like(x)))
