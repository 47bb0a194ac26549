"""How a solve ended, and what to do about it."""

import enum
import operator
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """How one problem ended.

    Attributes:
        SOLVED: The returned point passed the optimality test.
        MAX_STEPS: The step limit came first. A loop of your own shows it until there is a verdict.
        STALLED: Progress stopped short of `tol`.
        INFEASIBLE: No point meets the constraints. The multipliers are a certificate of that.
        UNBOUNDED: The objective falls without limit along the solution's `ray`.
        NONCONVEX: The method needs a convex objective, and found that this one is not.
        INVALID_INPUT: The data hold a NaN, or break a rule of the problem or the method.
        DIVERGED: The iterates overflowed.
        MAX_RANK: A `Factored` x has too few terms for the answer, and is the best that was found.

    Examples:
        >>> import jaxcon as jc
        >>> solution = jc.solve_qp(jc.QP(None, [1.0, 0.0]))  # minimize x[0]
        >>> print(solution.status == jc.Status.UNBOUNDED, jc.Status(solution.status).name)
        True UNBOUNDED
    """

    SOLVED = 0
    MAX_STEPS = 1
    STALLED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    NONCONVEX = 5
    INVALID_INPUT = 6
    DIVERGED = 7
    MAX_RANK = 8

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """`Status(solution.status)`: Python 3.13 does not compare an array with the members."""
        try:
            return next((status for status in cls if status == operator.index(value)), None)
        except TypeError:
            return None


# The status of a problem with no verdict yet. The driver shows it to users as MAX_STEPS.
RUNNING = len(Status)

ADVICE = {
    Status.MAX_STEPS: "the step limit came first. Raise max_steps, or loosen tol.",
    Status.STALLED: (
        "progress stopped short of tol. Loosen tol, or centre the data. In minimize, check that "
        "fun is smooth, and that a fixed step is not too long."
    ),
    Status.INFEASIBLE: (
        "no point meets the constraints. The nonzero entries of dual and bound_dual mark those "
        "that conflict; relax one of them. If eq or ineq is not convex, also try another start."
    ),
    Status.UNBOUNDED: (
        "the objective falls without limit along ray. Add a constraint or curvature there."
    ),
    Status.NONCONVEX: (
        "P has a negative eigenvalue. Check its sign, or add to its diagonal. With Bundle, fun is "
        "not convex."
    ),
    Status.INVALID_INPUT: "the data hold a NaN, or break a rule of the problem or the method.",
    Status.DIVERGED: (
        "the iterates overflowed. Rescale the data. In minimize, fun may be unbounded below, or a "
        "fixed step too long."
    ),
    Status.MAX_RANK: (
        "the answer needs a higher rank than x0's max_rank. Raise that, with this solution as "
        "warm_start, or take a smaller radius or a larger penalty."
    ),
}


def first_that_holds(*cases: tuple[ArrayLike, int | Array]) -> Array:
    """The status of the first (condition, status) that holds, or `RUNNING` if none does."""
    result = jnp.int32(RUNNING)
    for condition, status in reversed(cases):
        result = jnp.where(condition, jnp.int32(status), result)
    return result
