"""QPs of different sizes as one batch, by variables that end at zero and rows without bounds."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcon.core.arrays import is_concrete
from jaxcon.linalg.operators import dense

_ABSENT = {"lower": -np.inf, "upper": np.inf, "x_lower": -np.inf, "x_upper": np.inf}
_WEIGHTS = ("penalty", "quadratic_penalty")


def padded_batch(problems: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """From the fields of each QP to those of the batch."""
    xp: Any = np if is_concrete(problems) else jnp  # JAX would compile for each size
    given = [
        {k: xp.asarray(dense(a) if k in "PA" else a) for k, a in own.items() if a is not None}
        for own in problems
    ]
    n, m = (max(len(own.get(name, ())) for own in given) for name in "qA")
    shapes = {"P": (n, n), "q": (n,), "A": (m, n), "x_lower": (n,), "x_upper": (n,), "offset": ()}

    def padded(own: dict[str, Any], name: str, dtype: np.dtype) -> Any:
        is_hard = name in _WEIGHTS and own.keys().isdisjoint(_WEIGHTS)
        shape, fill = shapes.get(name, (m,)), np.inf if is_hard else _ABSENT.get(name, 0)
        a = own.get(name, np.zeros((0,) * len(shape))).astype(dtype)
        if not shape:
            return a
        a = xp.pad(a, [(0, k) for k in np.subtract(shape, a.shape)], constant_values=fill)
        if name == "P":  # a curvature like the problem's own keeps a definite P so
            usual, is_added = xp.max(xp.diagonal(a)), np.arange(n) >= len(own["q"])
            a += xp.diag(xp.where(is_added, xp.where(usual > 0, usual, 1), 0))
        return a

    batch = {"P": None}
    for name in {name for own in given for name in own}:
        dtype = np.result_type(*{own[name].dtype for own in given if name in own})
        batch[name] = xp.stack([padded(own, name, dtype) for own in given])
    if batch["P"] is None:  # with no curvature, bounds hold the added variables
        is_added = np.arange(n) >= np.array([[len(own["q"])] for own in given])
        for name in ("x_lower", "x_upper"):
            absent = np.full(n, _ABSENT[name], np.float32)
            batch[name] = xp.where(is_added, 0, batch.get(name, absent))
    return batch
