"""The product of a problem's cones. Those of one kind and size are worked on together."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.conic.cones import Cones
from jaxcon.conic.kinds.base import Kind, Nonnegative, Scaling, Split, Zero
from jaxcon.conic.kinds.exponential import Exponential
from jaxcon.conic.kinds.power import Power
from jaxcon.conic.kinds.second_order import SecondOrder
from jaxcon.conic.kinds.semidefinite import Semidefinite
from jaxcon.core.record import Record


class Group(NamedTuple):
    kind: Kind
    rows: np.ndarray  # (cones, rows of each)

    def of(self, v: Array) -> Array:
        first, flat = int(self.rows[0, 0]), self.rows.ravel()
        return (v[first : first + len(flat)] if _is_run(flat) else v[flat]).reshape(self.rows.shape)


@functools.lru_cache(64)
def groups_of(cones: Cones) -> list[Group]:
    kinds: list[Kind] = [Zero(1)] * cones.zero + [Nonnegative(1)] * cones.nonnegative
    kinds += [SecondOrder(rows) if rows > 1 else Nonnegative(1) for rows in cones.second_order]
    kinds += [Semidefinite.of_side(k) if k > 1 else Nonnegative(1) for k in cones.psd]
    kinds += [Exponential(3)] * cones.exponential
    kinds += [Power(3, np.array(cones.power))] * len(cones.power)
    starts: dict[Kind, list[int]] = {}
    for kind, start in zip(kinds, np.cumsum([0, *(kind.rows for kind in kinds)]), strict=False):
        starts.setdefault(kind, []).append(start)
    return [Group(k, np.add.outer(at, range(k.rows)).astype(np.int32)) for k, at in starts.items()]


class Product(Record):
    """The functions of `Kind`, on all rows. A frame or a `kept` is a list, with one for a group."""

    cones: Cones

    @property
    def groups(self) -> list[Group]:
        return groups_of(self.cones)

    @property
    def curved(self) -> np.ndarray:
        """Marks the rows that a QP's bounds could not state."""
        return np.arange(self.cones.rows) >= self.cones.zero + self.cones.nonnegative

    @property
    def degree(self) -> int:
        return sum(kind.degree * len(index) for kind, index in self.groups)

    def centre(self, dtype: np.dtype) -> np.ndarray:
        centre = np.zeros(self.cones.rows, dtype)
        for kind, index in self.groups:
            centre[index] = kind.centre()
        return centre

    def pooled(self, sizes: Array) -> Array:
        """The largest within each cone."""
        return self._joined(self._each(lambda kind, _, v: Kind.sizes(kind, v), None, sizes))

    def sizes(self, terms: Array) -> Array:
        return self._joined(self._each(lambda kind, _, v: kind.sizes(v), None, terms))

    def rotated(self, frame: Any, v: Array) -> Array:
        return self._joined(self._each(lambda kind, *given: kind.rotated(*given), frame, v))

    def restored(self, frame: Any, v: Array) -> Array:
        return self._joined(self._each(lambda kind, *given: kind.restored(*given), frame, v))

    def split(self, v: Array) -> Split:
        y, frame, slope = zip(*self._each(lambda kind, _, v: kind.split(v), None, v), strict=True)
        return Split(self._joined(y), list(frame), self._joined(slope))

    def project_dual(self, v: Array) -> Array:
        return _project_dual(self, v)

    def scaling(self, s: Array, z: Array) -> Scaling:
        each = self._each(lambda kind, _, s, z: kind.scaling(s, z), None, s, z)
        return Scaling([one.frame for one in each], self._joined([one.h for one in each]), each)

    def correction(self, scaling: Scaling, ds: Array, dz: Array, mu: Array) -> Array:
        def of_one(kind: Kind, scaling: Scaling, ds: Array, dz: Array) -> Array:
            return kind.correction(scaling, ds, dz, mu)

        return self._joined(self._each(of_one, scaling.kept, ds, dz))

    def rate(self, scaling: Scaling, ds: Array, dz: Array) -> Array:
        rates = self._each(lambda kind, *given: kind.rate(*given), scaling.kept, ds, dz)
        return jnp.max(jnp.concatenate(rates))

    def _each(self, function: Callable[..., Any], own: Any, *vectors: Array) -> list[Any]:
        """For each group, `function(kind, its own data, its parts of the vectors)`."""
        pairs = zip(self.groups, own or [None] * len(self.groups), strict=True)
        return [group.kind.each(function, data, *map(group.of, vectors)) for group, data in pairs]

    def _joined(self, parts: Any) -> Array:
        order = np.concatenate([group.rows.ravel() for group in self.groups])
        joined = jnp.concatenate([part.ravel() for part in parts])
        return joined if _is_run(order) else joined[np.argsort(order).astype(np.int32)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _project_dual(product: Product, v: Array) -> Array:
    """The projection on the dual cone. v less that is the one on minus the cone (Moreau)."""
    return product.split(v).y


@_project_dual.defjvp
def _project_dual_jvp(product: Product, primals: Any, tangents: Any) -> tuple[Array, Array]:
    y, frame, slope = product.split(*primals)
    return y, product.restored(frame, slope * product.rotated(frame, *tangents))


def _is_run(index: np.ndarray) -> bool:
    return bool(np.all(np.diff(index) == 1))
