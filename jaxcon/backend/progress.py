"""The progress bar of a solve. Only a solve that was given a `Bar` calls back to the host."""

import functools
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.lockstep import batch_max
from jaxcon.core.solution import Solution
from jaxcon.core.status import RUNNING, Status

# A callback costs as much as many small steps, so a report waits until the count has grown by 3%.
_REPORTS_PER_E_FOLD = 32


class Bar:
    """Made while a solve is traced. Each run of the compiled code then draws one tqdm bar.

    Values are reduced over any enclosing `vmap`, so a batch has one bar, that of its slowest
    problem. The host's side touches only NumPy, as JAX can deadlock inside a callback.
    """

    def __init__(self, name: str, **options: Any) -> None:
        self._options, self._lock = {"desc": name, "miniters": 1} | options, threading.Lock()
        self._drawn: Any = None

    def stepped(self, before: Array, solution: Solution, max_steps: Array) -> None:
        """Report a step that began at the count `before`."""
        steps, unsolved = batch_max(solution.steps), solution.status == RUNNING
        known = jnp.stack([solution.primal_residual, solution.dual_residual])
        residual = jnp.max(jnp.where(unsolved & jnp.isfinite(known), known, 0))
        self._report("step", batch_max(before), steps, batch_max(max_steps), batch_max(residual))

    def allowed(self, steps: Array, max_steps: Array) -> Array:
        """The step limit from now on."""
        return max_steps

    def for_chunks(self) -> "Bar | None":
        """What watches the steps, where this bar counts problems."""
        return None

    def solved(self, before: Array, count: Array, total: int) -> None:
        """Report that more of a batch is done."""
        self._report("QP", before, count, jnp.int32(total), jnp.float32(0))

    def close(self, solution: Solution) -> None:
        status, steps = (jnp.max(a, initial=0) for a in (solution.status, solution.steps))
        jax.debug.callback(self._finish, batch_max(status), batch_max(steps))

    def _report(self, unit: str, before: Array, count: Array, *rest: Array) -> None:
        counts = jnp.array([before, count], jnp.float32)
        old, new = jnp.floor(_REPORTS_PER_E_FOLD * jnp.log1p(counts))
        draw = functools.partial(self._draw, unit)
        lax.cond(new > old, lambda: jax.debug.callback(draw, count, *rest), lambda: None)

    def _draw(self, unit: str, *values: Any) -> None:
        count, total, residual = (np.asarray(a).item() for a in values)
        with self._lock:
            if (bar := self._opened(unit, total)).disable:
                return
            if residual:
                bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
            # Another device, or a second attempt, may report a lower count.
            bar.update(max(min(count, bar.total) - bar.n, 0))

    def _finish(self, *values: Any) -> None:
        status, steps = (np.asarray(a).item() for a in values)
        with self._lock:
            bar, self._drawn = self._opened("step", steps), None
            if bar.disable:
                return
            if bar.unit == "step" and status != Status.MAX_STEPS:
                bar.total = steps  # the rest were not needed
            bar.n = steps if bar.unit == "step" else bar.total
            bar.set_postfix_str(Status(status).name, refresh=False)
            bar.close()

    def _opened(self, unit: str, total: int) -> Any:
        from tqdm.auto import tqdm  # here, as it is slow to import

        if self._drawn is None:
            self._drawn = tqdm(total=total, unit=unit, **self._options)
        return self._drawn
