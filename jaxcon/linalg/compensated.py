"""A product whose terms may cancel to well below their own rounding.

Each factor is split in two halves, whose products are exact (T. Dekker, 1971). Those are rounded to
a common grid, on which their sum is exact in any order, and what is left over is small (S. Rump,
T. Ogita and S. Oishi, SIAM Journal on Scientific Computing 31, 2008).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.linalg.vectors import Pair


def exact_rmatvec(A: Array, y: Array) -> Array:
    """A'y, as if it were summed in twice the precision and then rounded."""
    (A_high, A_low), (y_high, y_low) = _halves(A), _halves(y[:, None])
    grid, on_grid, rest = 4 * (jnp.abs(y) @ jnp.abs(A)), jnp.zeros_like(A), y_low * A_low
    for term in (y_high * A_high, y_high * A_low, y_low * A_high):
        rounded = (grid + term) - grid
        on_grid, rest = on_grid + rounded, rest + (term - rounded)
    return jnp.sum(on_grid, axis=0) + jnp.sum(rest, axis=0)


def _halves(a: Array) -> Pair:
    """By a mask, as a compiler that fuses a product with a sum would spoil Dekker's own split."""
    word = np.dtype(f"i{a.dtype.itemsize}")
    mask = word.type(-1) << word.type(jnp.finfo(a.dtype).nmant // 2 + 1)
    high = lax.bitcast_convert_type(lax.bitcast_convert_type(a, word) & mask, a.dtype)
    return high, a - high
