"""What a method can do with an objective that it knows to be loss(Ax), or a quadratic form.

Both are functions of an *image*, Ax or Px, which is linear in x. So a line search needs no product.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.closure import Closure
from jaxcon.backend.float64 import with_narrow_matrices
from jaxcon.backend.layout import Layout, flat
from jaxcon.core.arrays import Tree, widest
from jaxcon.core.causes import Cause
from jaxcon.core.precision import given_dtype, precision
from jaxcon.core.record import Record
from jaxcon.linalg.matrix_free import Matvec
from jaxcon.linalg.operators import rmatvec
from jaxcon.linalg.vectors import matvec, norm_inf, or_one, random_probe, vecmat
from jaxcon.objectives.point import Point


class Structure(Record):
    """A function of the pytree x. Its methods take the flat x."""

    def __call__(self, x: Tree) -> Array:
        raise NotImplementedError

    def evaluate(self, x: Array) -> Point:
        return self.at(x, self.of_image(self.image(x)))

    def image(self, x: Array) -> Array:
        raise NotImplementedError

    def of_image(self, image: Array) -> Point:
        """The image, with the loss and its gradient there."""
        raise NotImplementedError

    def at(self, x: Array, outer: Point) -> Point:
        """The point x, from what `of_image` gave for it."""
        raise NotImplementedError

    @property
    def is_quadratic(self) -> bool:
        return True

    def faults(self) -> list[tuple[Array, Cause]]:
        """Those of the data that its value and gradient may not show."""
        return []

    _widened = with_narrow_matrices


class QuadraticForm(Structure):
    """f + g'd + d'Pd / 2, where d is the move from a point with value f and gradient g."""

    P: Any
    origin: Point

    def __call__(self, x: Tree) -> Array:
        return self.evaluate(flat(x).astype(self.origin.g.dtype)).f

    def image(self, x: Array) -> Array:
        return matvec(self.P, x - self.origin.x)

    def of_image(self, image: Array) -> Point:
        return Point(image, self.origin.f, image, None)

    def at(self, x: Array, outer: Point) -> Point:
        origin, Pd = self.origin, outer.x
        return Point(x, origin.f + (x - origin.x) @ (origin.g + Pd / 2), origin.g + Pd, None)

    def faults(self) -> list[tuple[Array, Cause]]:
        """By one random product from each side, in the units that give P a diagonal of ones."""
        scale = jax.lax.rsqrt(or_one(jnp.abs(self.P.diagonal()).astype(self.origin.g.dtype)))
        v = scale * random_probe(scale, 0)
        right = scale * matvec(self.P, v)
        left = scale * (rmatvec(self.P, v) if isinstance(self.P, Matvec) else vecmat(v, self.P))
        allowed = precision(given_dtype(v.dtype)).asymmetry * norm_inf(right)
        is_asymmetric = norm_inf(right - left) > allowed
        return [
            (is_asymmetric, Cause.P_NOT_SYMMETRIC),
            (~jnp.isfinite(allowed), Cause.P_NOT_FINITE),
        ]


class HalfSquares(Record):
    b: Array
    weights: Any = None

    is_separable: ClassVar[bool] = True

    def __call__(self, image: Array) -> Array:
        error = image - self.b
        return error @ (error if self.weights is None else self.weights * error) / 2


class Loss(Record):
    """A user's loss, as a function of the flat image."""

    function: Closure
    layout: Layout

    _static: ClassVar[tuple[str, ...]] = ("layout",)

    def __call__(self, image: Array) -> Array:
        return jnp.asarray(self.function(self.layout.tree(image)), image.dtype)

    @property
    def is_separable(self) -> bool:
        """Whether it is plainly a sum with a term for each entry of the image."""
        return len(self.layout.shapes) == 1 and self.function.has_entrywise_gradient


class Composite(Structure):
    """loss(Ax) + linear'x."""

    A: Any
    loss: HalfSquares | Loss
    linear: Any = None

    def __call__(self, x: Tree) -> Array:
        return self._value(flat(x).astype(widest([self.A, flat(x)])))

    def _value(self, x: Array) -> Array:
        return self.loss(self.image(x)) + (0 if self.linear is None else self.linear @ x)

    def evaluate(self, x: Array) -> Point:
        if isinstance(self.A, Matvec):  # this is right even if the function is not linear
            return Point(x, *jax.value_and_grad(self._value)(x), None)
        return super().evaluate(x)

    def image(self, x: Array) -> Array:
        return matvec(self.A, x)

    def of_image(self, image: Array) -> Point:
        return Point(image, *jax.value_and_grad(self.loss)(image), None)

    def at(self, x: Array, outer: Point) -> Point:
        f, g = outer.f, vecmat(outer.g, self.A)
        if self.linear is not None:
            f, g = f + self.linear @ x, g + self.linear
        return Point(x, f, g, None)

    @property
    def is_quadratic(self) -> bool:
        return isinstance(self.loss, HalfSquares)
