"""The one stall monitor. A method gives up once it has been idle for its own number of steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.precision import epsilon


class StallMonitor(NamedTuple):
    error: Array  # at the last step that lowered it; one number, or several kinds of error
    objective: Array  # likewise
    idle: Array  # steps since there was any progress

    @classmethod
    def first(cls, like: Array, objective: Any = jnp.inf) -> "StallMonitor":
        """Before the first step, for errors that are shaped `like` this."""
        return cls(jnp.full_like(like, jnp.inf), jnp.asarray(objective, like.dtype), jnp.int32(0))

    def after(
        self,
        error: Array,
        share: Any = 0.9,
        f: Any = None,
        ulps: int = 8,
        progressed: Any = False,
        negligible: Any = 0,
    ) -> "StallMonitor":
        """The monitor after one more step.

        That step is progress if an error fell to this `share`, if the objective `f` fell by more
        than `ulps` roundings and what is `negligible`, or if the method says that it `progressed`.
        """
        f = self.objective if f is None else f
        closer = error < share * self.error
        lower = f + ulps * epsilon(f) * jnp.abs(f) + negligible < self.objective
        idle = jnp.where(jnp.any(closer) | lower | progressed, 0, self.idle + 1)
        error, f = jnp.where(closer, error, self.error), jnp.where(lower, f, self.objective)
        return StallMonitor(error, f, idle)

    def stalled(self, patience: Any) -> Array:
        return self.idle >= patience
