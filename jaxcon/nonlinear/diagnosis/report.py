"""What `check_kkt` found, and its summary in words."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcon.core.arrays import is_concrete
from jaxcon.core.solution import Constrained

_NAMED = 8
_UNKNOWN = "not known for this set"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KKTReport:
    """How well a point meets the Karush-Kuhn-Tucker conditions. Printing it gives a summary.

    Attributes:
        dual: The multipliers that best cancel the gradient, as in a `Solution`.
        bound_dual: The multiplier of the set constraint.
        stationarity, feasibility, complementarity: Relative errors, as `minimize` measures them.
        tol: The most that each may be.
        active: Whether each value of `ineq` is at its bound.
        active_in_set: How many of the set's inequalities and bounds are.
        licq: Whether the gradients of the equalities and active inequalities are independent.
        mfcq: Whether those of the equalities are, and some direction along them leads strictly
            inside all active inequalities. Either one makes the conditions necessary for a minimum.
            These three are None for a set with no smooth constraints.
    """

    dual: Constrained
    bound_dual: Any
    stationarity: Array
    feasibility: Array
    complementarity: Array
    tol: Array
    active: Any
    active_in_set: Array | None
    licq: Array | None
    mfcq: Array | None

    @property
    def multipliers_exist(self) -> Array:
        return (self.stationarity <= self.tol) & (self.complementarity <= self.tol)

    @property
    def ok(self) -> Array:
        """Whether this is a KKT point."""
        return self.multipliers_exist & (self.feasibility <= self.tol)

    def __str__(self) -> str:
        if not is_concrete(self):
            return repr(self)
        if np.ndim(self.tol):
            return f"{np.count_nonzero(self.ok)} of {np.size(self.ok)} points are KKT points."
        errors = ("stationarity", "feasibility", "complementarity")
        rows = {name: f"{float(getattr(self, name)):.1e}" for name in errors}
        rows["active"] = self._active()
        for name, holds in {"LICQ": self.licq, "MFCQ": self.mfcq}.items():
            rows[name] = _UNKNOWN if holds is None else "holds" if holds else "fails"
        return "\n".join([self._verdict(), *(f"  {k:<16} {text}" for k, text in rows.items())])

    def _verdict(self) -> str:
        within = f"to within {float(self.tol):.0e}"
        if self.ok:
            return f"A KKT point, {within}."
        if not np.isfinite(np.asarray(self.stationarity)):
            return "Not a KKT point: a function or its gradient is not finite here."
        if self.feasibility > self.tol:
            return f"Not a KKT point: it is not feasible {within}."
        verdict = f"Not a KKT point: no multipliers exist, {within}."
        if self.mfcq is not None and not self.mfcq:
            return f"{verdict} As MFCQ fails, it may still be a minimum."
        return verdict

    def _active(self) -> str:
        names = [
            f"ineq{jax.tree_util.keystr(path)}{index or ''}"
            for path, flags in jax.tree.leaves_with_path(self.active)
            for index in np.argwhere(flags).tolist()
        ]
        if len(names) > _NAMED:
            names[_NAMED:] = [f"{len(names) - _NAMED} more"]
        if self.active_in_set:
            names.append(f"{int(self.active_in_set)} of the set's")
        return ", ".join(names) or "no inequality"
