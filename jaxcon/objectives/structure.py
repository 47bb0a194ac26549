"""What a method can do with an objective that it knows to be loss(Ax), or a quadratic form.

Both are functions of an *image*, Ax or Px. A method can keep the image up to date from the columns
that move, and can restrict the objective to a block of entries while the others stay.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.closure import Closure
from jaxcon.backend.float64 import with_narrow_matrices
from jaxcon.backend.indexing import IN_RANGE
from jaxcon.backend.layout import Layout, flat
from jaxcon.core.arrays import Tree, widest
from jaxcon.core.precision import given_dtype, precision
from jaxcon.core.record import Record
from jaxcon.linalg.columns import SymmetricColumns, columns_of, squared_lengths
from jaxcon.linalg.matrix_free import Matvec
from jaxcon.linalg.operators import Matrix, rmatvec
from jaxcon.linalg.sparse import Sparse
from jaxcon.linalg.vectors import matvec, norm_inf, or_one, random_probe, vecmat
from jaxcon.objectives.point import Point


class Structure(Record):
    """A function of the pytree x. Its methods take the flat x."""

    def __call__(self, x: Tree) -> Array:
        raise NotImplementedError

    def evaluate(self, x: Array) -> Point:
        return self.at(x, self.image(x))

    def image(self, x: Array) -> Array:
        raise NotImplementedError

    def at(self, x: Array, image: Array) -> Point:
        """The point x, whose image is known."""
        raise NotImplementedError

    @property
    def matrix(self) -> Matrix:
        raise NotImplementedError

    @property
    def has_columns(self) -> bool:
        """Whether some columns are much cheaper to read than all."""
        raise NotImplementedError

    def block(self, at: Point, image: Array, index: Array, used: Array) -> "Block":
        """For the entries at `index`. A sparse matrix leaves out those that are not `used`."""
        raise NotImplementedError

    def curvatures(self) -> Array:
        """Numbers in proportion to the Hessian's diagonal, roughly."""
        raise NotImplementedError

    def is_asymmetric(self) -> Any:
        return False

    _widened = with_narrow_matrices


class Block(NamedTuple):
    objective: Structure  # of the block's entries
    columns: Matrix  # by which those change the whole image


class QuadraticForm(Structure):
    """f + g'd + d'Pd / 2, where d is the move from a point with value f and gradient g."""

    P: Any
    origin: Point

    def __call__(self, x: Tree) -> Array:
        return self.evaluate(flat(x).astype(self.origin.g.dtype)).f

    def image(self, x: Array) -> Array:
        return matvec(self.P, x - self.origin.x)

    def at(self, x: Array, image: Array) -> Point:
        origin = self.origin
        return Point(x, origin.f + (x - origin.x) @ (origin.g + image / 2), origin.g + image, None)

    @property
    def matrix(self) -> Matrix:
        return self.P

    @property
    def has_columns(self) -> bool:
        return isinstance(self.P, Array)

    def block(self, at: Point, image: Array, index: Array, used: Array) -> Block:
        own = QuadraticForm(
            self.P.at[index[:, None], index].get(**IN_RANGE).astype(at.x.dtype), _part(at, index)
        )
        return Block(own, SymmetricColumns(self.P, index))

    def curvatures(self) -> Array:
        return jnp.abs(self.P.diagonal()).astype(self.origin.g.dtype)

    def is_asymmetric(self) -> Array:
        """By one random product from each side, in the units that give P a diagonal of ones."""
        scale = jax.lax.rsqrt(or_one(self.curvatures()))
        v = scale * random_probe(scale, 0)
        right = scale * matvec(self.P, v)
        left = scale * (rmatvec(self.P, v) if isinstance(self.P, Matvec) else vecmat(v, self.P))
        return norm_inf(right - left) > precision(given_dtype(v.dtype)).asymmetry * norm_inf(right)


class HalfSquares(Record):
    b: Array

    def __call__(self, image: Array) -> Array:
        return (image - self.b) @ (image - self.b) / 2


class Loss(Record):
    """A user's loss, as a function of the flat image."""

    function: Closure
    layout: Layout

    _static: ClassVar[tuple[str, ...]] = ("layout",)

    def __call__(self, image: Array) -> Array:
        return jnp.asarray(self.function(self.layout.tree(image)), image.dtype)


class Composite(Structure):
    """loss(Ax). A block's objective is offset + loss(base + A(x - centre))."""

    A: Any
    loss: HalfSquares | Loss
    base: Any = None
    centre: Any = None
    offset: Any = None

    def __call__(self, x: Tree) -> Array:
        return self.of_image(self.image(flat(x).astype(widest([self.A, flat(x)])))).f

    def evaluate(self, x: Array) -> Point:
        if isinstance(self.A, Matvec):  # this is right even if the function is not linear
            return Point(x, *jax.value_and_grad(lambda x: self.loss(self.A @ x))(x), None)
        return super().evaluate(x)

    def image(self, x: Array) -> Array:
        if self.base is None:
            return matvec(self.A, x)
        return self.base + matvec(self.A, x - self.centre)

    def of_image(self, image: Array) -> Point:
        """The objective as a function of the image."""
        f, slope = jax.value_and_grad(self.loss)(image)
        return Point(image, f if self.offset is None else f + self.offset, slope, None)

    def at(self, x: Array, image: Array) -> Point:
        outer = self.of_image(image)
        return Point(x, outer.f, vecmat(outer.g, self.A), None)

    @property
    def matrix(self) -> Matrix:
        return self.A

    @property
    def has_columns(self) -> bool:
        return isinstance(self.A, Array | Sparse)

    def block(self, at: Point, image: Array, index: Array, used: Array) -> Block:
        columns = columns_of(self.A, index, used).astype(at.x.dtype)
        if isinstance(self.loss, HalfSquares) and isinstance(columns, Array):
            return Block(QuadraticForm(columns.T @ columns, _part(at, index)), columns)
        offset = at.f - self.loss(image)
        return Block(Composite(columns, self.loss, image, at.x[index], offset), columns)

    def curvatures(self) -> Array:
        return squared_lengths(self.A)


class Scaled(Structure):
    """An objective of x / scale."""

    objective: Structure
    scale: Array

    def evaluate(self, x: Array) -> Point:
        point = self.objective.evaluate(x * self.scale)
        return point._replace(x=x, g=point.g * self.scale)


def _part(point: Point, index: Array) -> Point:
    return Point(point.x[index], point.f, point.g[index], None)
