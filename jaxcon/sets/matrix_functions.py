"""Applying a map to a matrix's eigenvalues or singular values, with a derivative that stays finite.

The derivative of `eigh` or `svd` divides by the gaps between values. That of the whole map needs
only divided differences of the map itself (A. Lewis and H. Sendov, 2001), with limits at ties.

A `Map` takes the values and a parameter. It returns the new values, and which are free: a free
value is only shifted, by the same amount as the others, and the rest all become one constant.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.precision import epsilon, full_precision
from jaxcon.linalg.decompositions import eigh, svd
from jaxcon.linalg.vectors import Pair, norm_inf, safe_divide

Map = Callable[[Array, Any], Pair]


def normalised(X: Array) -> Array:
    """X with a largest entry of 1, so that no square overflows."""
    return safe_divide(X, lax.stop_gradient(norm_inf(X)))


def symmetric(X: Array) -> Array:
    return X / 2 + X.T / 2


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def map_eigenvalues(function: Map, X: Array, parameter: Any) -> Array:
    """The map applied to the symmetric part of X."""
    values, U = _eigh(X)
    return symmetric(U * function(values, parameter)[0] @ U.T)


@map_eigenvalues.defjvp
@full_precision
def _map_eigenvalues_jvp(function: Map, primals: Any, tangents: Any) -> Pair:
    (X, parameter), (dX, dparameter) = primals, tangents
    values, U = _eigh(X)
    B = U.T @ symmetric(dX) @ U
    wanted, _, change = _symmetric_change(function, values, parameter, B, dparameter)
    return symmetric(U * wanted @ U.T), U @ change @ U.T


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def map_singular_values(function: Map, X: Array, parameter: Any) -> Array:
    U, values, Vt = _svd(X)
    wanted, free = function(values, parameter)
    return jnp.where(jnp.all(free & (wanted == values)), X, U * wanted @ Vt)


@map_singular_values.defjvp
@full_precision
def _map_singular_values_jvp(function: Map, primals: Any, tangents: Any) -> Pair:
    (X, parameter), (dX, dparameter) = primals, tangents
    U, values, Vt = _svd(X)
    B = U.T @ dX @ Vt.T
    wanted, free, change = _symmetric_change(function, values, parameter, symmetric(B), dparameter)
    # A rotation within the spans is scaled by one factor, and one out of them by another.
    noise = epsilon(X) * values[0]
    both_free = free[:, None] & free
    turn = _quotient(wanted[:, None] + wanted, values[:, None] + values, noise, both_free)
    leave = _quotient(wanted, values, noise, free)
    change = U @ (change + turn * (B - B.T) / 2) @ Vt
    change += (dX @ Vt.T - U @ B) * leave @ Vt + U * leave @ (U.T @ dX - B @ Vt)
    return jnp.where(jnp.all(free & (wanted == values)), X, U * wanted @ Vt), change


def _symmetric_change(
    function: Map, values: Array, parameter: Any, B: Array, dparameter: Any
) -> tuple[Array, Array, Array]:
    """The new values, which are free, and the result's change for a change B, in the eigenbasis."""
    primals, tangents = (values, parameter), (jnp.diag(B), dparameter)
    wanted, on_diagonal, free = jax.jvp(function, primals, tangents, has_aux=True)
    rise, run = jnp.abs(wanted[:, None] - wanted), jnp.abs(values[:, None] - values)
    slopes = jnp.where(free[:, None] == free, free, jnp.minimum(_quotient(rise, run, 0, 0.0), 1))
    return wanted, free, jnp.where(jnp.eye(len(B), dtype=bool), on_diagonal, slopes * B)


def _quotient(part: Array, whole: Array, noise: Any, limit: Any) -> Array:
    return jnp.where(whole > noise, part / jnp.where(whole > noise, whole, 1), limit)


def _eigh(X: Array) -> Pair:
    values, U = eigh(normalised(symmetric(X)))
    return values * lax.stop_gradient(norm_inf(symmetric(X))), U


def _svd(X: Array) -> tuple[Array, Array, Array]:
    U, values, Vt = svd(normalised(X))
    return U, values * lax.stop_gradient(norm_inf(X)), Vt
