"""What the QP methods have in common: how they start, and how their options are checked."""

import abc
import numbers
from typing import Any, Generic

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxcon.core.driver import Limits, S, checked_limits, drive
from jaxcon.core.solution import Solution
from jaxcon.qp.matrices import prepare
from jaxcon.qp.precision import precision
from jaxcon.qp.prepared import Prepared, assemble, dense_matrices, has_bounds
from jaxcon.qp.problem import QP
from jaxcon.qp.warm_start import WarmStart, checked_warm_start


class Method(abc.ABC, Generic[S]):
    """A QP method. `solve_qp` batches it; `init` and `step` let you run it on one problem."""

    def init(
        self,
        qp: QP,
        *,
        tol: ArrayLike | None = None,
        max_steps: ArrayLike | None = None,
        warm_start: Solution | None = None,
    ) -> S:
        """The state before the first step. The arguments are those of `solve_qp`."""
        if qp.batch_shape:
            raise ValueError(
                f"init takes one problem, but qp has batch axes {qp.batch_shape}; use jax.vmap."
            )
        matrices = prepare(*dense_matrices(qp), has_bounds(qp), retry=jnp.bool_(False))
        limits = limits_for(self, qp, *checked_limits(tol, max_steps))
        return self._start(assemble(matrices, vars(qp)), limits, checked_warm_start(qp, warm_start))

    @abc.abstractmethod
    def step(self, state: S) -> S:
        """The next state. Call it while `state.solution.status` is `MAX_STEPS`."""

    @abc.abstractmethod
    def _start(self, problem: Prepared, limits: Limits, warm_start: WarmStart | None) -> S: ...

    @abc.abstractmethod
    def _default_steps(self, n: int, m: int) -> int: ...

    def _run(self, problem: Prepared, limits: Limits, warm_start: WarmStart | None) -> Solution:
        return drive(self.step, self._start(problem, limits, warm_start), limits.max_steps)


def limits_for(method: Any, qp: QP, tol: ArrayLike | None, max_steps: ArrayLike | None) -> Limits:
    """The limits in the dtype of the solve, with defaults for those not given."""
    return Limits(
        jnp.asarray(precision(qp.dtype).tol if tol is None else tol, qp.dtype),
        jnp.asarray(
            method._default_steps(qp.n, qp.m) if max_steps is None else max_steps, jnp.int32
        ),
    )


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}.")


def check_between(name: str, value: Any, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a Python number, got {value!r}.")
    if not low < float(value) < high:
        raise ValueError(f"{name} must lie strictly between {low} and {high}, got {value}.")
