"""The one protocol of all methods.

A method is a frozen record of options, with two pure functions of one problem:

    _start(problem, limits, start) -> state
    _step(state) -> state

A state is a NamedTuple with a `solution` and `limits`. A step is the method's iteration, and then a
termination check that writes the solution. Its status stays `RUNNING` until there is a verdict. The
driver does the rest: it loops, keeps the solutions of the problems that have ended, and reports.
"""

import functools
from typing import Any, Generic

import jax
import numpy as np
from jax import Array

from jaxcon.backend.lockstep import cond_any
from jaxcon.backend.progress import Bar
from jaxcon.backend.regions import Platform, per_platform
from jaxcon.core.precision import full_precision
from jaxcon.core.record import Record
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.engine.driver import Limits, S, advance, drive, reported, resumed, running


class Method(Record, Generic[S]):
    """A method. Its `init`, `step` and `done` make a loop of your own."""

    @jax.jit
    @full_precision
    def step(self, state: S) -> S:
        """The next state. Its `solution` is the result so far, and stays as it is once `done`."""

        def advanced(_: Platform, method: "Method[S]", state: S) -> S:
            return advance(method._step, resumed(state), ~method.done(state))

        new = per_platform(advanced, self, state)
        if state.limits.tol.dtype == np.float32:
            ends = new.solution.ok | (new.solution.status == Status.STALLED)
            confirm = functools.partial(self._confirmed, new)
            new = new._replace(solution=cond_any(ends & ~self.done(state), confirm, new.solution))
        return reported(new)

    def done(self, state: S) -> Array:
        """Whether there is a verdict, or no step is left."""
        return ~running(resumed(state))

    @full_precision
    def _run(self, problem: Any, limits: Limits, start: Any, bar: Bar | None = None) -> S:
        """The last state of a solve."""
        return self._drive(self._start(problem, limits, start), bar)

    def _confirmed(self, state: S) -> Solution:
        """The verdict in float64, on a state in float32 that has ended."""
        raise NotImplementedError

    def _drive(self, state: S, bar: Bar | None = None) -> S:
        return drive(self._step if bar else self._steps_to_test, state, bar)

    def _start(self, problem: Any, limits: Limits, start: Any) -> S:
        raise NotImplementedError

    def _step(self, state: S) -> S:
        raise NotImplementedError

    def _steps_to_test(self, state: S) -> S:
        """As many steps as need no test between them, for a solve that nobody watches."""
        return self._step(state)
