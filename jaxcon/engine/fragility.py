"""Data in which a small relative residual can hide a large error, as can float32's rounding.

A common level or one heavy term sets the size that all else is measured against. In the features it
shows as one direction that has nearly all the curvature, and in the targets it shows in x.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.lockstep import for_range
from jaxcon.backend.reductions import geometric_mean
from jaxcon.core.precision import precision
from jaxcon.linalg.operators import LinearMap
from jaxcon.linalg.vectors import (
    norm_inf,
    normalize,
    normalize_inf,
    or_one,
    random_probe,
    without_largest,
)

_POWER_STEPS = 3
_CANCELLED = 1e-4
_FAINT = 0.03  # the other directions' curvature, against the mean that the first alone would give
_SMALL = 3e-3  # what matters of a vector, against its level or its largest entry
# How far v is from x, and the share of the way back to v.
_TRIALS = ((1, 0.5), (1, 1e-8), (0.1, 1e-9), (0.01, 1e-8), (1e-9, 0))


def has_dominant_direction(S: LinearMap, like: Array) -> Array:
    """For a semidefinite matrix whose diagonal entries are alike."""
    probe = random_probe(like, 1)

    def step(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        v, top, _ = carry
        is_last = i == _POWER_STEPS
        product = S(jnp.where(is_last, normalize(probe - v * (v @ probe))[1], v))
        size, direction = normalize(product)
        others = jnp.abs(product - v * (v @ product))  # a few of which may have escaped it
        rest = geometric_mean(others, others > 0) * jnp.sqrt(jnp.sum(others > 0, dtype=v.dtype))
        return jnp.where(is_last, v, direction), jnp.where(is_last, top, size), rest

    zero = jnp.zeros((), like.dtype)
    v, top, rest = for_range(_POWER_STEPS + 1, step, (normalize(probe + 1)[1], zero, zero))
    is_one_variable = norm_inf(v) > 0.999
    return ~is_one_variable & (rest < _caution(like) * _FAINT * top / len(like))


def is_inexact(project: LinearMap, x: Array) -> Array:
    """Whether a projection stops short of its dtype's accuracy, as one made for float32 may.

    All points between v and its projection have that same projection.
    """
    size = or_one(norm_inf(x))

    def error(trial: Array) -> Array:
        v = x + trial[0] * size * random_probe(x, trial[2].astype(jnp.int32))
        nearest = project(v)
        return project(nearest + trial[1] * (v - nearest)) - nearest

    trials = jnp.array([(*trial, seed) for seed, trial in enumerate(_TRIALS)], x.dtype)
    return norm_inf(lax.map(error, trials)) > 1000 * precision(x.dtype).noise * size


def cancels(objective: Array, terms: Array) -> Array:
    """Whether an objective is only what is left of terms that are far larger."""
    return jnp.abs(objective) < _CANCELLED * _caution(terms) ** 2 * terms


def has_common_level(v: Array) -> Array:
    """Whether the entries that are not zero differ, but only in their last digits."""
    v, count = normalize_inf(v), jnp.maximum(jnp.sum(v != 0, dtype=v.dtype), 1)
    spread = norm_inf(jnp.where(v != 0, v - jnp.sum(v) / count, 0))
    return (spread > precision(jnp.float32).noise / 8) & (spread < 10 * _SMALL)


def has_huge_entry(v: Array) -> Array:
    """Whether one entry dwarfs others that are not zero."""
    second = norm_inf(without_largest(normalize_inf(v)))
    return (second > 0) & (second < _caution(v) ** 2 * _SMALL)


def _caution(v: Array) -> int:
    """In float64 a doubt costs only further steps, and in float32 the verdict."""
    return 3 if v.dtype == jnp.float64 else 1
