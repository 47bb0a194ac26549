"""`ADMM`: one set of options, for the form of ADMM that suits each kind of problem."""

import warnings
from typing import Any

from jaxcon.core.solution import Solution
from jaxcon.engine.driver import advance, reported, resumed, running
from jaxcon.qp.admm.method import QuadraticADMM
from jaxcon.qp.primal_dual.method import LinearizedState
from jaxcon.splitting.admm import SplittingADMM
from jaxcon.splitting.over_sets import LoopState, OverSets


class ADMM(QuadraticADMM):
    """The alternating direction method of multipliers.

    For f(x) + g(z) subject to Ax + Bz = c, with L the augmented Lagrangian of penalty rho:

        x <- argmin L(x, z, y),    z <- argmin L(x, z, y),    y <- y + rho (Ax + Bz - c)

    `solve_qp` splits the objective from the bounds on the rows, as OSQP does, and `solve_conic` and
    `solve_sdp` do so with projections on their cones. `minimize` gives each set of an
    `Intersection` its own copy of x, unless that has an exact projection. `minimize_sum` and
    `consensus` take it too. Only QPs and cone programs use `finish` and `linearized`, and the
    others warn if those are set.

    Args:
        finish: Polish the answer: hand the rows that look active to the active-set method. Without
            it the accuracy is `tol`, and reaching that can take many steps.
        rho: The first penalty, relative to the equilibrated problem.
        adaptive: Adapt the penalty as the solve goes. In a QP, each change costs a factorisation.
        alpha: The over-relaxation, between 0 and 2.
        linearized: Only multiply by P and A, and never form, factor or polish. By default large
            QPs are solved so, unless a CPU's kernel can factor them, and without `finish`, all
            sparse ones. False gives a large sparse QP a sparse factorisation, if that fits.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> qp = jc.QP(np.eye(2), [-1, -1.5], A=[[1, 1]], upper=1, x_lower=0)
        >>> print(np.array(jc.solve_qp(qp, jc.ADMM(finish=False)).x).round(2))
        [0.25 0.75]
    """

    def init(self, *args: Any, **kwargs: Any) -> Any:
        """The first state, for a `QP` as in `solve_qp`, or for a function as in `minimize`."""
        if not callable(args[0] if args else kwargs.get("fun")):
            return super().init(*args, **kwargs)
        method = OverSets(as_splitting(self, "minimize"))
        return method._in_loop(method.init(*args, **kwargs))

    def _step(self, state: Any) -> Any:
        if isinstance(state, LoopState):
            method = OverSets(SplittingADMM(self.rho, self.adaptive, self.alpha))
            inner = resumed(state.inner)
            return method._in_loop(reported(advance(method._step, inner, running(inner))))
        is_linearized = isinstance(state, LinearizedState)
        return self._linearized()._step(state) if is_linearized else super()._step(state)

    def _confirmed(self, state: Any) -> Solution:
        if not isinstance(state, LoopState):
            return super()._confirmed(state)
        method = OverSets(SplittingADMM(self.rho, self.adaptive, self.alpha))
        problem = vars(state.inner.problem.f)["problem"]
        return method._confirming(problem, state.limits, (state.solution, None))


def as_splitting(method: Any, caller: str, depth: int = 3) -> SplittingADMM:
    """General ADMM with a user's options. It warns of those that only a QP can use."""
    if not isinstance(method, ADMM | None):
        raise TypeError(f"method must be None or ADMM(), got {method!r}.")
    method = method or ADMM()
    for name in ("finish", "linearized"):
        if (value := getattr(method, name)) != getattr(ADMM, name):
            message = f"{caller} ignores ADMM({name}={value}), which applies only to solve_qp."
            warnings.warn(message, stacklevel=depth)
    return SplittingADMM(method.rho, method.adaptive, method.alpha)
