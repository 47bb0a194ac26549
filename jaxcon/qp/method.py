"""What the QP methods have in common: how they start, and how their options are checked."""

import abc
import functools
from typing import Any, Generic

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcon.core.driver import Limits, S, advance, checked_limits, drive, running
from jaxcon.core.memory import check_fits
from jaxcon.core.operators import Matrix
from jaxcon.core.precision import precision
from jaxcon.core.progress import Bar
from jaxcon.core.solution import Solution
from jaxcon.qp.matrices import Matrices, factored
from jaxcon.qp.prepared import Prepared, assemble, has_bounds, matrices_of
from jaxcon.qp.problem import QP, checked_qp
from jaxcon.qp.warm_start import WarmStart, checked_warm_start


class Method(abc.ABC, Generic[S]):
    """A QP method. `solve_qp` batches it; `init`, `step` and `done` make a loop of your own."""

    def init(
        self,
        qp: QP,
        *,
        tol: ArrayLike | None = None,
        max_steps: ArrayLike | None = None,
        warm_start: Solution | None = None,
    ) -> S:
        """The state for one problem, before the first step. The arguments are `solve_qp`'s."""
        if checked_qp(qp).batch_shape:
            raise ValueError(
                f"init takes one problem, but qp has batch axes {qp.batch_shape}; use jax.vmap."
            )
        method = fitted(self, qp)
        limits = limits_for(method, qp, tol, max_steps)
        return method._init(qp, limits, checked_warm_start(qp, warm_start))

    @functools.partial(jax.jit, static_argnums=0)
    def step(self, state: S) -> S:
        """The next state. Its `solution` is the result so far, and stays as it is once `done`."""
        return advance(self._step, state)

    def done(self, state: S) -> Array:
        """Whether there is a verdict, or no step is left."""
        return ~running(state)

    @functools.partial(jax.jit, static_argnums=0)
    def _init(self, qp: QP, limits: Limits, warm_start: WarmStart | None) -> S:
        matrices = self._prepare(*matrices_of(qp), has_bounds(qp), retry=jnp.bool_(False))
        return self._start(assemble(matrices, vars(qp)), limits, warm_start)

    def _run(
        self,
        problem: Prepared,
        limits: Limits,
        warm_start: WarmStart | None,
        bar: Bar | None = None,
    ) -> Solution:
        return drive(self._step, self._start(problem, limits, warm_start), bar).solution

    def _for(self, qp: QP) -> "Method[Any]":
        """The form of this method that suits the problem."""
        return self

    def _prepare(self, P: Matrix, A: Matrix, has_bounds: bool, retry: Array) -> Matrices:
        return factored(P, A, has_bounds, retry)

    def _attempts(self) -> int:
        """2 if a problem that stalls is worth a `retry`."""
        return 2

    def _patience(self, problem: Prepared) -> Any:
        """The steps after which a first attempt gives way to the second."""
        return jnp.iinfo(jnp.int32).max

    def _dense_entries(self, n: int, m: int) -> int:
        """About how many entries of dense matrices one problem needs at once."""
        return n * (8 * n + 4 * m)

    @abc.abstractmethod
    def _start(self, problem: Prepared, limits: Limits, warm_start: WarmStart | None) -> S: ...

    @abc.abstractmethod
    def _step(self, state: S) -> S: ...

    @abc.abstractmethod
    def _default_steps(self, n: int, m: int) -> int: ...


def fitted(method: Method[Any], qp: QP) -> Method[Any]:
    """The form of the method that suits the problem, if that fits in memory."""
    chosen = method._for(qp)
    size = chosen._dense_entries(qp.n, qp.m) * qp.dtype.itemsize
    check_fits(f"{type(method).__name__}'s dense matrices, for n = {qp.n} and m = {qp.m},", size)
    return chosen


def limits_for(
    method: Method[Any], qp: QP, tol: ArrayLike | None, max_steps: ArrayLike | None
) -> Limits:
    """The checked limits, with defaults for those not given."""
    tol = precision(qp.dtype).tol if tol is None else tol
    max_steps = method._default_steps(qp.n, qp.m) if max_steps is None else max_steps
    return checked_limits(tol, max_steps, qp.dtype)
