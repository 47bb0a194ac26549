"""K = LDL' for a sparse quasi-definite K, which needs no pivoting (R. Vanderbei, 1995).

A front [[K11, K12], [K21, K22]] has K11 = L D L' and Z = L^-1 K12. It passes K22 - Z' D^-1 Z on to
its parent, and keeps T = [L^-1; -Z' D^-1 L^-1]. Each sweep of a solve is then one product with T.

A pivot that is a sum of large terms may be all rounding. So each is moved away from zero by a bit
more than that rounding. The factor is then that of a nearby matrix, and refinement mends the rest.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.indexing import IN_RANGE, indices, pick, pick_rows
from jaxcon.backend.lockstep import for_range
from jaxcon.backend.tuning import NARROW_FRONT
from jaxcon.core.precision import epsilon

_GUARD = 2  # epsilons of the terms of a pivot. With 16, refinement ends a digit short on hard LPs


class Fronts(NamedTuple):
    """All fronts of one shape, by level. A chunk may reach beyond its level, so they are padded."""

    width: int  # pivots
    height: int  # rows beyond those
    chunk: int  # fronts that are worked on at once
    first_entry: int  # in the workspace, which holds all fronts, and
    first_slot: int  # in a vector, which holds all their pivots
    levels: Any  # (levels + 1,) the first front of each
    slots: Any  # (fronts, height) where each row is in a vector
    parent: Any  # (fronts, 2) its first entry in the workspace, and its side
    places: Any  # (fronts, height) where each row is in the parent, or -1


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    shapes: list[Fronts]
    slots: Any  # (n,) where each pivot is in a vector
    pivots: Any  # the pivot in each slot, or n for padding
    targets: Any  # where in the workspace each entry is, and then each slot's diagonal
    entries: int  # of the workspace


class Factor(NamedTuple):
    plan: Plan
    T: list[Array]  # for each shape, (fronts, width + height, width)
    d: Array  # by slot, and negated where the pivot had to be mended
    signs: Array  # by slot

    @property
    def is_exact(self) -> Array:
        """Whether each pivot had its sign."""
        return jnp.all(self.d * self.signs > 0)


def factor(plan: Plan, values: Array, diagonal: Array, signs: Array) -> Factor:
    """That of the matrix with the plan's entries and this added diagonal, scaled to about 1.

    `signs` are those that the pivots should have. One that rounding has spoilt is replaced.
    """
    shapes, (pivots, targets) = _on_device(plan), _constants(plan.pivots, plan.targets)
    diagonal, signs = (jnp.append(v, jnp.ones_like(v[:1]))[pivots] for v in (diagonal, signs))
    work = jnp.zeros(plan.entries, values.dtype).at[targets].add(jnp.append(values, diagonal))

    def eliminate(k: int, first: Array, counts: Array, carry: Any) -> Any:
        (work, T, d, terms), own = carry, shapes[k]
        w, side, slot = own.width, own.width + own.height, own.first_slot + first * own.width
        K = _block(work, own.first_entry + first * side * side, own.chunk, side, side)
        sign, summed = (_block(v, slot, own.chunk, w) for v in (signs, terms))
        inverse, pivots = _inverse_factor(K[:, :w, :w], sign, summed)
        Z = _product(inverse, K[:, :w, w:])
        below = -Z.mT / _mended(pivots, sign)[:, None]
        rows, parent, places = _rows(own[-3:], first, own)
        left, added = K[:, w:, w:] + _product(below, Z), jnp.sum(jnp.abs(below * Z.mT), axis=2)
        target = parent[:, :1, None] + parent[:, 1:, None] * places[:, :, None] + places[:, None]
        present = (places >= 0) & counts[:, None]
        target = jnp.where(present[:, :, None] & present[:, None], target, plan.entries)
        kept = jnp.concatenate([inverse, _product(below, inverse)], axis=1)
        # XLA would copy the whole workspace for any result that is not complete before the update.
        results = left, target, added, kept, pivots
        left, target, added, kept, pivots = lax.optimization_barrier(results)
        T = [*T[:k], lax.dynamic_update_slice_in_dim(T[k], kept, first, 0), *T[k + 1 :]]
        terms = terms.at[jnp.where(present, rows, len(terms))].add(added, mode="drop")
        return work.at[target].add(left, mode="drop"), T, _with_block(d, slot, pivots), terms

    sizes = [(len(s.slots), s.width + s.height, s.width) for s in shapes]
    start = work, [jnp.zeros(size, work.dtype) for size in sizes], signs, jnp.zeros_like(signs)
    _, T, d, _ = _sweep(shapes, eliminate, start, upwards=True)
    return Factor(plan, T, d, signs)


def solve(factor: Factor, b: Array) -> Array:
    """K^-1 b."""
    plan, T, d, signs = factor
    shapes, (pivots, slots) = _on_device(plan), _constants(plan.pivots, plan.slots)

    def parts(k: int, first: Array, x: Array) -> Any:
        own = shapes[k]
        slot = own.first_slot + first * own.width
        return slot, _block(x, slot, own.chunk, own.width), *_rows((T[k], own.slots), first, own)

    def forward(k: int, first: Array, counts: Array, x: Array) -> Array:
        (slot, old, T, rows), w = parts(k, first, x), shapes[k].width
        new = jnp.sum(T * old[:, None], axis=2)
        own = jnp.where(counts[:, None], new[:, :w], old)
        own, passed = lax.optimization_barrier((own, jnp.where(counts[:, None], new[:, w:], 0)))
        return _with_block(x, slot, own).at[rows].add(passed, **IN_RANGE)

    def backward(k: int, first: Array, counts: Array, x: Array) -> Array:
        slot, old, T, rows = parts(k, first, x)
        known = jnp.append(old, x.at[rows].get(**IN_RANGE), axis=1)
        new = jnp.where(counts[:, None], jnp.sum(known[:, :, None] * T, axis=1), old)
        return _with_block(x, slot, lax.optimization_barrier(new))

    # One slot beyond all others stays zero, for the rows that are padding.
    zero = jnp.zeros_like(b[:1])
    x = _sweep(shapes, forward, jnp.append(jnp.append(b, zero)[pivots], zero), upwards=True)
    x = jnp.append(x[:-1] / _mended(d, signs), zero)
    return _sweep(shapes, backward, x, upwards=False)[slots]


def _inverse_factor(K: Array, signs: Array, terms: Array) -> tuple[Array, Array]:
    """L^-1 and D for a batch of small matrices, by elimination on [K, I].

    `terms` is the size of what earlier fronts have added to each diagonal entry.
    """
    index = indices(K[0])
    on_diagonal = index[:, None] == lax.iota(index.dtype, 2 * len(index))
    guard = _GUARD * epsilon(K) * signs[:, :, None] * on_diagonal

    def step(k: Array, M: Array) -> Array:
        row, column = pick(M, k, axis=1), pick(M, k, axis=2)
        pivot = _mended(pick(row, k, axis=1), pick(signs, k, axis=1))
        update = jnp.where(index > k, column / pivot[:, None], 0)[:, :, None] * row[:, None]
        return M - update + guard * jnp.abs(update)

    K += guard[:, :, : len(index)] * terms[:, :, None]
    M = jnp.append(K, jnp.broadcast_to(index == index[:, None], K.shape), axis=2)
    M = for_range(len(index) - 1, step, M) if len(index) > 1 else M
    return M[:, :, len(index) :], jnp.diagonal(M, axis1=1, axis2=2)


def _mended(pivots: Array, signs: Array) -> Array:
    """A pivot of the wrong sign is rounding, whose size is then the best guess at its own."""
    return signs * jnp.maximum(jnp.abs(pivots), epsilon(pivots))


def _sweep(shapes: list[Fronts], step: Callable[..., Any], state: Any, upwards: bool) -> Any:
    """`step(shape, first front, which fronts count, state)` for each chunk, level by level."""
    height = len(shapes[0].levels) - 1

    def one_level(i: Array, state: Any) -> Any:
        level = i if upwards else height - 1 - i
        for k, own in enumerate(shapes):
            begin, end = pick(own.levels, level), pick(own.levels, level + 1)

            def one_chunk(k: int, begin: Array, end: Array, j: Array, state: Any) -> Any:
                first = begin + j * shapes[k].chunk
                return step(k, first, first + lax.iota(jnp.int32, shapes[k].chunk) < end, state)

            count: Any = lax.div(end - begin + own.chunk - 1, jnp.int32(own.chunk))
            state = for_range(count, functools.partial(one_chunk, k, begin, end), state)
        return state

    return for_range(height, one_level, state)


def _product(A: Array, B: Array) -> Array:
    """A batch of matrix products. A few outer products fuse with their neighbours."""
    if A.shape[2] > NARROW_FRONT:
        return A @ B
    return functools.reduce(jnp.add, (A[:, :, k, None] * B[:, None, k] for k in range(B.shape[1])))


def _block(flat: Array, first: Array, *shape: int) -> Array:
    return pick_rows(flat, first, math.prod(shape)).reshape(shape)


def _with_block(flat: Array, first: Array, block: Array) -> Array:
    return lax.dynamic_update_slice(flat, block.ravel(), [first], allow_negative_indices=False)


def _rows(tables: Any, first: Array, own: Fronts) -> list[Array]:
    return [pick_rows(table, first, own.chunk) for table in tables]


def _constants(*tables: Any) -> Any:
    """XLA would spend minutes on folding what is computed from these alone."""
    return lax.optimization_barrier(tuple(map(jnp.asarray, tables)))


def _on_device(plan: Plan) -> list[Fronts]:
    return [Fronts._make([*own[:5], *_constants(*own[5:])]) for own in plan.shapes]
