"""What a kind of cone tells the methods, by functions of one cone's vectors.

Each matrix that a method needs of a cone is symmetric: the Jacobian of the projection, and the
scaling of an interior-point step. A kind gives it as an orthogonal *frame* and its eigenvalues. In
that frame each row of a cone has a weight of its own, as the rows of a QP do.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Split(NamedTuple):
    """The projection of v on the dual cone, and its Jacobian."""

    y: Array
    frame: Any
    slope: Array  # between 0 and 1


class Scaling(NamedTuple):
    """The H of an interior-point step, for which Hz = s."""

    frame: Any
    h: Array
    kept: Any  # what the kind needs again in this step


@dataclasses.dataclass(frozen=True)
class Kind:
    """A cone of this many rows. ds, dz and the `correction` are in the frame of the scaling."""

    rows: int

    @property
    def degree(self) -> int:
        """That of its barrier."""
        return 1

    def each(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """`function(kind, ...)` for each cone of a group, whose arrays are stacked."""
        return jax.vmap(functools.partial(function, self))(*arrays)

    def centre(self) -> np.ndarray:
        """The point that is on the central path as both s and z, at mu = 1."""
        raise NotImplementedError

    def rotated(self, frame: Any, v: Array) -> Array:
        return v

    def restored(self, frame: Any, v: Array) -> Array:
        """The inverse of `rotated`."""
        return v

    def split(self, v: Array) -> Split:
        raise NotImplementedError

    def scaling(self, s: Array, z: Array) -> Scaling:
        raise NotImplementedError

    def correction(self, scaling: Scaling, ds: Array, dz: Array, mu: Array) -> Array:
        """The c for which a step with ds + H dz = -s - c aims at mu, after this predictor."""
        raise NotImplementedError

    def rate(self, scaling: Scaling, ds: Array, dz: Array) -> Array:
        """1 over the longest step that keeps s and z inside, or at most 0 if all do."""
        raise NotImplementedError

    def sizes(self, terms: Array) -> Array:
        """What an error in each row is measured against, from the size of each row's terms."""
        return jnp.broadcast_to(jnp.max(terms), terms.shape)


class Zero(Kind):
    """An equality. Its s is zero and its z is free."""

    @property
    def degree(self) -> int:
        return 0

    def centre(self) -> np.ndarray:
        return np.zeros(1)

    def split(self, v: Array) -> Split:
        return Split(v, (), jnp.ones_like(v))

    def scaling(self, s: Array, z: Array) -> Scaling:
        return Scaling((), jnp.zeros_like(s), ())

    def correction(self, scaling: Scaling, ds: Array, dz: Array, mu: Array) -> Array:
        return jnp.zeros_like(ds)

    def rate(self, scaling: Scaling, ds: Array, dz: Array) -> Array:
        return jnp.zeros((), ds.dtype)


class Nonnegative(Kind):
    def centre(self) -> np.ndarray:
        return np.ones(1)

    def split(self, v: Array) -> Split:
        return Split(jnp.maximum(v, 0), (), (v > 0).astype(v.dtype))

    def scaling(self, s: Array, z: Array) -> Scaling:
        return Scaling((), s / z, (s, z))

    def correction(self, scaling: Scaling, ds: Array, dz: Array, mu: Array) -> Array:
        return (ds * dz - mu) / scaling.kept[1]

    def rate(self, scaling: Scaling, ds: Array, dz: Array) -> Array:
        s, z = scaling.kept
        return -jnp.minimum(ds / s, dz / z)[0]


def positive_share(a: Array, b: Array) -> Array:
    """The divided difference of max(., 0) between a and b."""
    total = jnp.abs(a) + jnp.abs(b)
    return (jnp.maximum(a, 0) + jnp.maximum(b, 0)) / jnp.where(total > 0, total, 1)
