"""The one result type."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, export

from jaxcon.core.arrays import is_concrete
from jaxcon.core.causes import Cause, advice, decode, is_invalid
from jaxcon.core.status import Status
from jaxcon.core.summary import positions, summary


class SolveError(RuntimeError):
    """Raised by `Solution.check` when a problem was not solved. It says why, and what to try.

    Examples:
        >>> import jaxcon as jc
        >>> try:
        ...     jc.solve_qp(jc.QP(None, [float("nan"), 0.0])).check()
        ... except jc.SolveError as error:
        ...     print(error)
        INVALID_INPUT: q holds a NaN or an infinity.
    """


class Constrained(NamedTuple):
    """A pytree for the equalities and one for the inequalities; None where there are none."""

    eq: Any
    ineq: Any


class History(NamedTuple):
    """A solution's fields at the start and after each step, and NaN beyond the last."""

    objective: Array
    dual_residual: Array
    gap: Array
    x: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """A solve's result. A field has the batch's leading axes, or is None if it does not apply.

    `solution[3]` is the solution of problem 3 in a batch. Any NumPy index of the batch axes works.

    Attributes:
        x: The solution, or the point that a failed solve reached.
        objective: The objective at `x`; +inf if infeasible, -inf if unbounded, NaN if the
            input was refused.
        status: A `Status`, as an integer array.
        steps: The number of steps that the method took.
        primal_residual: The worst violation of a constraint. It is relative, except from a method
            that knows only a set.
        dual_residual: The worst relative error in stationarity.
        gap: For a QP or an SDP, the relative duality gap. For `minimize`, about how far a convex
            objective can be above its minimum: the Frank-Wolfe gap (infinite if the set has no
            lmo), the bound of working sets, or with multipliers the sum of their products with
            the slacks.
        dual: The multipliers of the rows of `A`, positive at an upper bound, so that
            `Px + q + A'dual + bound_dual = 0`. From `minimize`, `dual.eq` and `dual.ineq` are
            shaped like those functions' values. If infeasible, a certificate of that.
        bound_dual: The same for the bounds on `x`. From `minimize`, the multiplier of the set.
        ray: If unbounded, a feasible direction of endless descent. Otherwise zero.
        aux: What `fun` returned at `x` beside its value, with `has_aux`.
        history: The course of the solve, if `minimize` was asked for it.
        active_set: Frank-Wolfe's flat `atoms` and their `weights`, where it keeps a list of them.
        z: ADMM's second variable, from `minimize_sum` and `consensus`.
        lower_bound: What `DualAscent` or `Bisection` has shown the minimum to be at least.
        violation: For a QP with soft rows, how far each row gave way. It is zero where a row held.
        slack: From `solve_conic`, the point b - Ax of the cones.
        cause: A number for why the input was refused, or 0. `check()` puts it in words.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> batch = jc.solve_qp(jc.QP(np.eye(2), [[-1, 2], [np.nan, 0]], x_lower=0))
        >>> print(batch.status_name, batch.ok)
        ['SOLVED' 'INVALID_INPUT'] [ True False]
        >>> print(batch[0].x)
        [1. 0.]
    """

    x: Any
    objective: Array
    status: Array
    steps: Array
    primal_residual: Array
    dual_residual: Array
    gap: Array
    dual: Any = None
    bound_dual: Any = None
    ray: Any = None
    aux: Any = None
    history: History | None = None
    active_set: Any = None
    z: Any = None
    lower_bound: Any = None
    violation: Any = None
    slack: Any = None
    cause: Any = None

    @staticmethod
    def empty(solve: Callable[..., "Solution"], /, *args: Any, **kwargs: Any) -> "Solution":
        """A placeholder with the shapes of a solve's result, such as the first carry of a `scan`.

        Args:
            solve: A function that returns a `Solution`. It is traced, but not compiled or run.
            *args: Its arguments.
            **kwargs: Its keyword arguments.

        Returns:
            Zeros, with the status `INVALID_INPUT`. As a `warm_start`, it gives a cold start.

        Examples:
            >>> import numpy as np
            >>> import jaxcon as jc
            >>> qp = jc.QP(np.eye(2), np.ones((5, 2)), x_lower=0)
            >>> jc.Solution.empty(jc.solve_qp, qp).x.shape
            (5, 2)
        """
        shapes = jax.eval_shape(lambda: solve(*args, **kwargs))
        if not isinstance(shapes, Solution):
            raise TypeError(f"solve must return a Solution, got {type(shapes).__name__}.")
        zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        return refused(zeros, True, Cause.EMPTY)

    def __repr__(self) -> str:
        return summary(self)

    @property
    def ok(self) -> Array:
        """Whether each problem was solved."""
        return self.status == Status.SOLVED

    @property
    def status_name(self) -> Any:
        """The status as a string such as "SOLVED", or for a batch an array of strings."""
        names = np.array([status.name for status in Status])[self._concrete("status_name")]
        return names if names.ndim else str(names)

    def __getitem__(self, index: Any) -> "Solution":
        """The part of a batch at this index, which is as in NumPy and sees only the batch axes."""
        shape, index = np.shape(self.status), index if isinstance(index, tuple) else (index,)
        if not shape:
            raise TypeError("This solution is of one problem, so it cannot be indexed.")
        if is_concrete(index):
            np.broadcast_to(0, shape)[index]  # NumPy raises out of range, where JAX would clamp
        index = tuple(np.asarray(i) if isinstance(i, list) else i for i in index)
        return jax.tree.map(lambda a: a[(*index, *[slice(None)] * (a.ndim - len(shape)))], self)

    def replace(self, **changes: Any) -> "Solution":
        """A copy with some fields changed, such as a warm start shifted in time."""
        return dataclasses.replace(self, **changes)

    def check(self) -> "Solution":
        """Return this solution if every problem was solved, and raise `SolveError` if not."""
        status = self._concrete("check()")
        if np.all(status == Status.SOLVED):
            return self
        failures = advice(status, self.cause)
        if status.ndim == 0:
            raise SolveError(f"{failures[0][0].name}: {failures[0][2]}")
        lines = [f"{np.count_nonzero(status)} of {status.size} problems were not solved."]
        lines += [f"{s.name} at {positions(where)}: {text}" for s, where, text in failures]
        raise SolveError("\n".join(lines))

    def _concrete(self, user: str) -> np.ndarray:
        if not is_concrete(self.status):
            raise TypeError(f"{user} needs concrete values; under jit or vmap, use the `ok` field.")
        return np.asarray(self.status)


def unsolved(x: Any, objective: Array, code: Array, **fields: Any) -> Solution:
    """The solution before the first step, for a code as from `invalid_input`."""
    unknown = jnp.full_like(objective, jnp.inf)
    fields |= decode(code) | dict.fromkeys(("primal_residual", "dual_residual", "gap"), unknown)
    objective = jnp.where(is_invalid(code), jnp.nan, objective)
    return Solution(x, objective, steps=jnp.int32(0), **fields)


def refused(solution: Solution, where: Any, cause: Cause) -> Solution:
    return with_status(solution, where, Status.INVALID_INPUT).replace(
        objective=jnp.where(where, jnp.nan, solution.objective),
        cause=jnp.where(where, jnp.int32(cause), solution.cause),
    )


def with_status(solution: Solution, where: Array, status: int) -> Solution:
    return solution.replace(status=jnp.where(where, jnp.int32(status), solution.status))


def holds_iterate(status: Array) -> Array:
    """Whether x is a point that the method reached, and neither a proof nor a placeholder."""
    return (status <= Status.STALLED) | (status == Status.MAX_RANK)


for _kind in (Constrained, History):
    export.register_namedtuple_serialization(_kind, serialized_name=f"jaxcon.{_kind.__name__}")
export.register_pytree_node_serialization(
    Solution,
    serialized_name="jaxcon.Solution",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: (),
)
