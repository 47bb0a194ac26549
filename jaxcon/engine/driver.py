"""The one iteration driver, and when it stops."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.lockstep import in_loop, select, while_any
from jaxcon.backend.progress import Bar
from jaxcon.core.options import check_positive, is_known_number
from jaxcon.core.precision import precision
from jaxcon.core.solution import History, Solution, with_status
from jaxcon.core.status import RUNNING, Status

DEFAULT_STEPS = 10_000
_MOST_STEPS = 2**30  # as good as endless, and sums of such counts still fit an int32


class Limits(NamedTuple):
    """The tolerance that counts as solved, and the steps allowed to reach it."""

    tol: Array
    max_steps: Array

    def with_default(self, steps: int) -> "Limits":
        """For limits that were checked before the method, and so its default, was known."""
        return Limits(self.tol, jnp.where(self.max_steps < 0, np.int32(steps), self.max_steps))


class State(Protocol):
    """A method's state: a NamedTuple that holds the problem and the iterates."""

    @property
    def solution(self) -> Solution: ...

    @property
    def limits(self) -> Limits: ...

    def _replace(self, *, solution: Solution, limits: Limits = ...) -> Self: ...


S = TypeVar("S", bound=State)


def running(state: State) -> Array:
    """Whether a method has neither reached a verdict nor used up its steps."""
    return (state.solution.status == RUNNING) & (state.solution.steps < state.limits.max_steps)


def reported(state: S) -> S:
    """The state as users see it, with MAX_STEPS where there is no verdict."""
    stopped = state.solution.status == RUNNING
    return state._replace(solution=with_status(state.solution, stopped, Status.MAX_STEPS))


def resumed(state: S) -> S:
    """A reported state, ready to go on."""
    stopped = state.solution.status == Status.MAX_STEPS
    return state._replace(solution=with_status(state.solution, stopped, RUNNING))


def advance(step: Callable[[S], S], state: S, active: Array, bar: Bar | None = None) -> S:
    """One step. A problem that is not `active` keeps its solution while its batch goes on."""
    new = step(state)
    solution = select(active, new.solution, state.solution)
    if bar is None:
        return new._replace(solution=solution)
    bar.stepped(state.solution.steps, solution, state.limits.max_steps)
    limits = new.limits._replace(max_steps=bar.allowed(solution.steps, new.limits.max_steps))
    return new._replace(solution=solution, limits=limits)


def drive(step: Callable[[S], S], state: S, bar: Bar | None = None) -> S:
    """Step until there is a verdict or no step is left."""
    return reported(while_any(running, lambda s: advance(step, s, in_loop(running(s)), bar), state))


def drive_recording(
    step: Callable[[S], S], state: S, rows: int, with_x: bool, fill: float, bar: Bar | None
) -> S:
    """`drive`, with a history of so many `rows`, which hold `fill` beyond the last step."""

    def go_on(carry: tuple[S, History]) -> tuple[S, History]:
        state = advance(step, carry[0], in_loop(running(carry[0])), bar)
        return state, recorded(carry[1], state.solution)

    row = _row(state.solution, with_x)
    empty = jax.tree.map(lambda a: jnp.full((rows, *a.shape), fill, a.dtype), row)
    start = state, recorded(empty, state.solution)
    state, history = while_any(lambda carry: running(carry[0]), go_on, start)
    return reported(state._replace(solution=state.solution.replace(history=history)))


def recorded(history: History, solution: Solution) -> History:
    """The history, with this solution in the row of its step."""
    row = _row(solution, with_x=history.x is not None)
    return jax.tree.map(lambda rows, a: rows.at[solution.steps].set(a), history, row)


def _row(solution: Solution, with_x: bool) -> History:
    x = solution.x if with_x else None
    return History(solution.objective, solution.dual_residual, solution.gap, x)


def checked_limits(tol: Any, max_steps: Any, dtype: np.dtype, default: Any = None) -> Limits:
    """A user's `tol` and `max_steps`, or their defaults, refused by name unless fit for use.

    A default of None for the steps is left to `Limits.with_default`.
    """
    default = default or (precision(dtype).tol, DEFAULT_STEPS)
    tol = default[0] if tol is None else tol
    max_steps = default[1] if max_steps is None else max_steps
    check_positive("tol", tol)
    if max_steps is None:
        max_steps = -1
    elif is_known_number("max_steps", max_steps, whole=True):
        max_steps = min(int(max_steps), _MOST_STEPS)
        if max_steps < 0:
            raise ValueError(f"max_steps must not be negative, got {max_steps}.")
    else:
        max_steps = jnp.maximum(max_steps, 0)
    return Limits(_as_type(tol, dtype), _as_type(max_steps, np.int32))


def _as_type(value: Any, dtype: Any) -> Any:
    return value.astype(dtype) if isinstance(value, Array) else np.asarray(value, dtype)
