"""Maps of singular values by a fixed number of matrix products, with no decomposition.

The Newton-Schulz step X <- aX (3 - a^2 X'X) / 2 keeps the singular vectors, and takes each singular
value in (0, 1] towards 1. The scale a is the best for the values that have yet to arrive (J. Chen
and E. Chow, 2014). The limit is the polar factor UV', which for a symmetric matrix is its sign.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.idioms import matmul
from jaxcon.backend.lockstep import for_range
from jaxcon.linalg.vectors import norm_inf, safe_divide
from jaxcon.sets.matrix_functions import normalised, symmetric

# The least singular values that arrive, against a bound on the largest.
_FOR_LMO, _FOR_CAPPING, _FINEST = 1e-3, 1e-5, 1e-7
_CUSHION = 0.1  # a bolder scale would take the largest values to zero, or past it
_SQUARINGS = 14  # make a norm's bound good to log(n) / 2^15
_OUTSIDE, _LOST = 9e-4, 0.01  # the excess that is let pass, and that shows a failure


def vertex(G: Array) -> Array:
    """UV', but for the smallest singular values. None is above 1."""
    return _polar(G, _FOR_LMO)


def orthonormalised(X: Array) -> Array:
    """UV', or NaN if that was not found. A nudge completes the rank of X."""
    if len(X) < X.shape[1]:
        return orthonormalised(X.T).T
    eye = jnp.eye(len(X), X.shape[1], dtype=X.dtype)
    Q = _polar(_at_most_one(X) + 10 * _FINEST * eye, _FINEST)
    return jnp.where(norm_inf(matmul(Q.T, Q) - eye[: X.shape[1]]) <= _OUTSIDE, Q, jnp.nan)


def capped(X: Array, radius: Array) -> Array:
    """X with no singular value above the radius, or NaN if they span too much to tell."""
    if len(X) < X.shape[1]:
        return capped(X.T, radius).T
    Q, eye = _polar(X, _FOR_CAPPING), jnp.eye(X.shape[1], dtype=X.dtype)
    # Q'X has the singular values as its eigenvalues.
    below = (eye - _polar(symmetric(matmul(Q.T, X)) - radius * eye, _FINEST)) / 2
    # To apply this projector twice squares its error on the largest values.
    Y = radius * Q + matmul(matmul(X - radius * Q, below), below)
    ratio = lax.stop_gradient(safe_divide(_norm_bound(Y), radius))
    Y = jnp.where(ratio <= 1 + _LOST, Y / jnp.maximum(ratio - _OUTSIDE, 1), jnp.nan)
    is_inside = _norm_bound(X) <= radius
    return jnp.where(is_inside, X, jnp.where(radius > 0, Y, 0 * X))


def _polar(X: Array, least: float) -> Array:
    if len(X) < X.shape[1]:
        return _polar(X.T, least).T

    def step(X: Array, a: Array) -> tuple[Array, None]:
        return 1.5 * a * X - 0.5 * a**3 * matmul(X, matmul(X.T, X)), None

    return lax.scan(step, _at_most_one(X), jnp.array(_scales(least), X.dtype))[0]


@functools.cache
def _scales(least: float) -> tuple[float, ...]:
    """Those that take every value from `least` to 1 to within 1e-6 of 1."""
    if least > 1 - 1e-6:
        return ()
    low = max(least, _CUSHION)
    a = float(np.sqrt(3 / (1 + low + low * low)))
    return a, *_scales(a * least * (3 - (a * least) ** 2) / 2)


def _at_most_one(X: Array) -> Array:
    """X over its Schatten 4-norm, which is at most n^(1/4) times the spectral one."""
    X = normalised(X)
    return safe_divide(X, lax.stop_gradient(jnp.sqrt(jnp.linalg.norm(matmul(X.T, X)))))


def _norm_bound(X: Array) -> Array:
    """Just above the spectral norm: a high Schatten norm, by squaring X'X again and again."""

    def square(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        A, bound = carry
        size = jnp.linalg.norm(A)
        A = safe_divide(A, size)
        return matmul(A, A), bound * size ** (0.5 ** (i + 1).astype(A.dtype))

    X = lax.stop_gradient(X)
    Y = normalised(X)
    return for_range(_SQUARINGS + 1, square, (matmul(Y.T, Y), norm_inf(X)))[1]
