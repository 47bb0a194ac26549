"""A progress bar that can also end its solve, which then gives the best point so far."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.lockstep import batch_max
from jaxcon.backend.progress import Bar


class Deadline(Bar):
    """The solve ends after the step in which `stop` is called, or in which its seconds run out.

    They count from the end of the first step, so compiling is not part of them.
    """

    def __init__(self, name: str, seconds: float, **options: Any) -> None:
        super().__init__(name, **options)
        self._seconds, self._end = seconds, np.inf
        self.has_begun = self.has_stopped = False

    def stop(self) -> None:
        self._end = -np.inf

    def allowed(self, steps: Array, max_steps: Array) -> Array:
        flag = jax.ShapeDtypeStruct((), bool)
        return jnp.where(jax.pure_callback(self._is_over, flag, batch_max(steps)), 0, max_steps)

    def for_chunks(self) -> Bar:
        return _Unseen(self)

    def _is_over(self, _: Any) -> np.bool_:
        self._end = min(self._end, time.monotonic() + self._seconds)
        self.has_begun, self.has_stopped = True, time.monotonic() >= self._end
        return np.bool_(self.has_stopped)


class _Unseen(Bar):
    """It draws nothing, and only keeps to a deadline."""

    def __init__(self, deadline: Deadline) -> None:
        self._deadline = deadline

    def stepped(self, *_: Any) -> None:
        """The deadline's own bar counts problems."""

    def allowed(self, steps: Array, max_steps: Array) -> Array:
        return self._deadline.allowed(steps, max_steps)
