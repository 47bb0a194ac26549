"""`ADMM`: one set of options, for the form of ADMM that suits each kind of problem."""

import warnings
from typing import Any

from jaxcon.qp.admm.method import QuadraticADMM
from jaxcon.qp.primal_dual.method import LinearizedState
from jaxcon.splitting.admm import SplittingADMM
from jaxcon.splitting.over_sets import LoopState, OverSets


class ADMM(QuadraticADMM):
    """ADMM."""

    def init(self, *args: Any, **kwargs: Any) -> Any:
        """The first state, for a `QP` as in `solve_qp`, or for a function as in `minimize`."""
        if not callable(args[0] if args else kwargs.get("fun")):
            return super().init(*args, **kwargs)
        method = OverSets(as_splitting(self, "minimize"))
        return method._in_loop(method.init(*args, **kwargs))

    def _step(self, state: Any) -> Any:
        if isinstance(state, LoopState):
            method = OverSets(SplittingADMM(self.rho, self.adaptive, self.alpha))
            return method._in_loop(method.step(state.inner))
        is_linearized = isinstance(state, LinearizedState)
        return self._linearized()._step(state) if is_linearized else super()._step(state)


def as_splitting(method: Any, caller: str) -> SplittingADMM:
    """General ADMM with a user's options. It warns of those that only a QP can use."""
    if not isinstance(method, ADMM | None):
        raise TypeError(f"method must be None or ADMM(), got {method!r}.")
    method = method or ADMM()
    for name in ("finish", "linearized"):
        if (value := getattr(method, name)) != getattr(ADMM, name):
            message = f"{caller} ignores ADMM({name}={value}), which applies only to solve_qp."
            warnings.warn(message, stacklevel=3)
    return SplittingADMM(method.rho, method.adaptive, method.alpha)
