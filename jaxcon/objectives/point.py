"""A user's objective, and a point with its value and gradient there."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.closure import Closure, trace
from jaxcon.core.arrays import Tree
from jaxcon.core.precision import epsilon
from jaxcon.linalg.vectors import norms_inf

PROBE = 0.01  # the relative move over which a gradient's change is measured
FLOOR = 0.01  # the least size that an entry of x counts as, against the largest


class Point(NamedTuple):
    x: Array  # (n,)
    f: Array
    g: Array  # (n,) the gradient, of the smooth part
    aux: Any
    h: Any = None  # the part of f that is a penalty, if there is one

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.f) & jnp.all(jnp.isfinite(self.g) & jnp.isfinite(self.x))


def penalty_change(old: Point, new: Point) -> Any:
    return 0 if old.h is None else new.h - old.h


def penalty_size(point: Point) -> Any:
    return 0 if point.h is None else jnp.abs(point.h)


def bregman(old: Point, new: Point) -> Array:
    """How far the smooth part of f at the new point lies above its tangent at the old one.

    Near a minimum, rounding swamps differences of f long before it does those of the gradient. So
    the trapezoid rule takes over for a short step, or where the two agree to within rounding.
    """
    s, eps = new.x - old.x, epsilon(old.x)
    measured = new.f - old.f - penalty_change(old, new) - old.g @ s
    trapezoid = (new.g - old.g) @ s / 2
    move, size = norms_inf(s, old.x)
    short = move <= eps ** (1 / 3) * size
    agree = jnp.abs(measured - trapezoid) <= 32 * eps * (jnp.abs(old.f) + jnp.abs(new.f))
    return jnp.where(short | agree, trapezoid, measured)


def trace_objective(
    fun: Any, x: Tree, args: Any, has_aux: bool = False, key: Any = None, like: Tree = None
) -> Closure:
    """`x -> fun(x, *args)`, as `trace` makes it, refused unless its value is a real scalar."""
    objective, result = trace(fun, x, args, key, like)
    if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError(f"With has_aux=True, fun must return (value, aux); got {result}.")
    value = result[0] if has_aux else result
    if getattr(value, "shape", None) != () or jnp.issubdtype(value.dtype, jnp.complexfloating):
        hint = " To return (value, aux), pass has_aux=True." if isinstance(value, tuple) else ""
        raise TypeError(f"fun must return a real scalar, got {value}.{hint}")
    return objective
