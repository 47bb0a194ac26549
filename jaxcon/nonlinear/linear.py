"""What the methods for linear constraints have in common: a feasible start."""

import jax.numpy as jnp

from jaxcon.backend.lockstep import select
from jaxcon.core.causes import Cause
from jaxcon.core.precision import precision
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import RUNNING, Status
from jaxcon.engine.driver import S
from jaxcon.first_order.method import Start
from jaxcon.linalg.vectors import matvec, norm_inf, random_probe
from jaxcon.nonlinear.method import Nonlinear, first_iterate, first_solution
from jaxcon.nonlinear.program import Program
from jaxcon.nonlinear.subproblem import all_rows, model_at
from jaxcon.objectives.point import Point
from jaxcon.sets.base import Set


class OverPolyhedron(Nonlinear[S]):
    """A method that needs a polyhedron for a set, and linear functions for `eq` and `ineq`."""

    def _check_set(self, region: Set) -> None:
        if not region._is_polyhedral:
            raise TypeError(
                f"{type(self).__name__} needs linear constraints, and this {region._name} does not "
                "state any. Use a Box, a Simplex or a Polyhedron, or linear eq and ineq."
            )


def feasible_start(program: Program, start: Start) -> tuple[Point, Solution]:
    """The nearest point that meets all rows. If any is not linear, the input is invalid."""
    x, tol = first_iterate(program, start)[0], precision(start.x.dtype).tol
    model = model_at(program, x, norm_inf(x))
    rows, move = model.rows, model.size * random_probe(x, 0)
    curving = all_rows(program, x + move).c - rows.c - matvec(model.C, move)
    linear = jnp.all(jnp.abs(curving) <= tol * (model.row_size + jnp.abs(rows.c)))

    answer = model.solve(jnp.eye(len(x), dtype=x.dtype), jnp.zeros_like(x), jnp.bool_(True))
    y = rows.admissible(answer.y)
    cancels = jnp.abs(y @ model.C) @ model.size <= tol * (jnp.abs(y) @ model.row_size)
    conflict = ~answer.solved & cancels & (y @ rows.beyond(y) > 0)
    point = program.evaluate(jnp.where(answer.solved, program.onto(x + answer.d), x))
    solution = first_solution(program, point, (~linear, Cause.NOT_LINEAR))
    objective, dual = jnp.full_like(point.f, jnp.inf), program.shaped(y)
    proof = solution.replace(status=jnp.int32(Status.INFEASIBLE), objective=objective, dual=dual)
    solution = select((solution.status == RUNNING) & conflict, proof, solution)
    stalled = (solution.status == RUNNING) & ~answer.solved
    return point, with_status(solution, stalled, Status.STALLED)
