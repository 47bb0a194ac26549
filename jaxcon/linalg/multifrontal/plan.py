"""The schedule of a multifrontal factorisation (I. Duff and J. Reid, ACM TOMS 9, 1983).

A *front* is the dense matrix of some pivots and the rows that they touch. What is left of it after
their elimination is added to its parent. Fronts are padded to one of a few shapes, and those of one
shape and one level of the tree are worked on together.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxcon.backend.tuning import (
    FRONT_CHUNK,
    FRONT_WIDTHS,
    MOST_FILL,
    MOST_FRONT_ENTRIES,
    MOST_FRONT_SHAPES,
    front_cost,
)
from jaxcon.linalg.multifrontal.ldl import Fronts, Plan
from jaxcon.linalg.multifrontal.ordering import Supernodes, supernodes

_WORTH_A_SHAPE = 0.9  # the share to which one more shape must lower the cost


def planned(n: int, rows: np.ndarray, columns: np.ndarray) -> Plan | None:
    """The plan for a symmetric matrix with these entries, or None if it fills in too much."""
    graph = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), (n, n))
    most = min(MOST_FILL * (len(rows) + n), MOST_FRONT_ENTRIES)
    if (groups := supernodes(graph + graph.T, most)) is None:
        return None
    # From here on a node is known by its place in the order.
    order, position = groups.pivots.indices, np.argsort(groups.pivots.indices)
    tree = _Tree.of(groups, position)
    tree = tree.split(np.full(len(tree.width), max(FRONT_WIDTHS)))[0]
    sizes, kind = _shapes(tree.width, np.diff(tree.rows.indptr))
    tree, source = tree.split(sizes[kind, 0])
    kind = kind[source]
    if np.sum(sizes.sum(axis=1)[kind] ** 2.0) > most:
        return None
    layout = _Layout(tree, sizes, kind)
    i, j = position[rows], position[columns]
    front = tree.owner[np.minimum(i, j)]
    targets = layout.entry[front] + layout.place(front, i) * layout.side[front]
    targets = np.append(targets + layout.place(front, j), layout.diagonals())
    pivots = np.full(layout.slot_count, n)
    pivots[layout.slot] = order
    slots, pivots, targets = (a.astype(np.int32) for a in (layout.slot[position], pivots, targets))
    shapes = [layout.fronts(k) for k in range(len(sizes))]
    return Plan(shapes, slots, pivots, targets, layout.entry_count)


class _Tree(NamedTuple):
    """Fronts in the order of their elimination. The pivots of each are consecutive."""

    width: np.ndarray
    rows: Any  # (fronts, n) sparse, with sorted indices

    @classmethod
    def of(cls, groups: Supernodes, position: np.ndarray) -> "_Tree":
        rows = groups.rows
        rows = sp.csr_array((rows.data, position[rows.indices], rows.indptr), rows.shape)
        return cls(np.diff(groups.pivots.indptr), rows.sorted_indices())

    @property
    def first(self) -> np.ndarray:
        return np.cumsum(self.width) - self.width

    @property
    def owner(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.width)), self.width)

    def parents(self) -> np.ndarray:
        """The owner of each front's first row, or -1."""
        has_rows, parent = np.diff(self.rows.indptr) > 0, np.full(len(self.width), -1)
        parent[has_rows] = self.owner[self.rows.indices[self.rows.indptr[:-1][has_rows]]]
        return parent

    def levels(self) -> np.ndarray:
        level = [0] * (len(self.width) + 1)
        for child, parent in enumerate(self.parents().tolist()):
            level[parent] = max(level[parent], level[child] + 1)
        return np.array(level[:-1])

    def split(self, widest: np.ndarray) -> tuple["_Tree", np.ndarray]:
        """With wider fronts cut into chains, and the front that each piece comes from."""
        source, piece = _runs(-(-self.width // widest))
        done = np.minimum((piece + 1) * widest[source], self.width[source])
        front, offset = _runs(self.width[source] - done)
        where = front, (self.first[source] + done)[front] + offset
        rows = self.rows[source]
        rows += sp.csr_array((np.ones(len(front), bool), where), rows.shape)
        return _Tree(done - piece * widest[source], rows.sorted_indices()), source


def _shapes(width: np.ndarray, height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few widths and heights, chosen greedily, and which of them each front gets."""
    keys, each, count = np.unique(height * 2**16 + width, return_inverse=True, return_counts=True)
    (r, w), most = np.divmod(keys[:, None], 2**16), (width + height).max()
    heights = np.unique(np.ceil(np.geomspace(1, most, 40)).astype(int))
    W, R = (a.ravel() for a in np.meshgrid(FRONT_WIDTHS, heights))
    fits = r + np.maximum(w - W, 0) <= R
    costs = np.where(fits, count[:, None] * -(-w // W) * front_cost(W, R), np.inf)

    def completed(kept: list[int]) -> tuple[list[int], float]:
        totals = np.minimum(costs, costs[:, kept].min(axis=1, initial=np.inf)[:, None]).sum(axis=0)
        return [*kept, int(totals.argmin())], totals.min()

    chosen, cost = completed([])
    while len(chosen) < MOST_FRONT_SHAPES:
        more, lower = completed(chosen)
        for _ in range(2 * len(more)):  # each is chosen anew, given the others
            more, lower = completed(more[1:])
        if lower > _WORTH_A_SHAPE * cost:
            break
        chosen, cost = more, lower
    used, kind = np.unique(np.array(chosen)[costs[:, chosen].argmin(axis=1)], return_inverse=True)
    return np.column_stack([W, R])[used], kind[each]


class _Layout:
    """Where each front lies in the workspace, and each pivot in a vector."""

    def __init__(self, tree: _Tree, sizes: np.ndarray, kind: np.ndarray) -> None:
        self.tree, self.sizes, self.kind, self.level = tree, sizes, kind, tree.levels()
        self.members = [np.flatnonzero(kind == k) for k in range(len(sizes))]
        self.members = [own[np.argsort(self.level[own], kind="stable")] for own in self.members]
        sides, rank = sizes.sum(axis=1), np.zeros_like(kind)
        for own in self.members:
            rank[own] = np.arange(len(own))
        usual = [len(own) // len(np.unique(self.level[own])) for own in self.members]
        self.chunks = np.clip(FRONT_CHUNK // sides**2, 1, usual)
        self.counts = np.bincount(kind) + self.chunks - 1
        self.first_entry = np.append(0, np.cumsum(self.counts * sides**2))
        self.first_slot = np.append(0, np.cumsum(self.counts * sizes[:, 0]))
        self.entry_count, self.slot_count = int(self.first_entry[-1]), int(self.first_slot[-1])
        self.side, self.entry = sides[kind], self.first_entry[kind] + rank * sides[kind] ** 2
        front, offset = _runs(tree.width)
        self.slot = (self.first_slot[kind] + rank * sizes[kind, 0])[front] + offset
        self.keys = _runs(np.diff(tree.rows.indptr))[0] * len(self.slot) + tree.rows.indices

    def place(self, front: np.ndarray, node: np.ndarray) -> np.ndarray:
        """Where in each front this node's row is."""
        tree = self.tree
        below = np.searchsorted(self.keys, front * len(self.slot) + node) - tree.rows.indptr[front]
        offset = node - tree.first[front]
        return np.where(offset < tree.width[front], offset, self.sizes[self.kind[front], 0] + below)

    def diagonals(self) -> np.ndarray:
        kind, slot = _runs(self.counts * self.sizes[:, 0])
        (rank, offset), side = np.divmod(slot, self.sizes[kind, 0]), self.sizes.sum(axis=1)[kind]
        return self.first_entry[kind] + rank * side**2 + offset * (side + 1)

    def fronts(self, k: int) -> Fronts:
        own, (width, height), count = self.members[k], self.sizes[k], self.counts[k]
        rows, parents = self.tree.rows[own], self.tree.parents()[own]
        front, offset = where = _runs(np.diff(rows.indptr))
        slots, places = np.full((count, height), self.slot_count), np.full((count, height), -1)
        slots[where] = self.slot[rows.indices]
        places[front, offset] = self.place(parents[front], rows.indices)
        parent = np.zeros((count, 2))
        parent[: len(own)] = np.column_stack([self.entry[parents], self.side[parents]])
        levels = np.searchsorted(self.level[own], np.arange(self.level.max() + 2))
        numbers = width, height, self.chunks[k], self.first_entry[k], self.first_slot[k]
        tables = (a.astype(np.int32) for a in (levels, slots, parent, places))
        return Fronts._make([*map(int, numbers), *tables])


def _runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths, laid end to end: each entry's run, and its offset in that."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]
