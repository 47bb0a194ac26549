"""The order of the pivots, by multiple minimum degree (J. Liu, ACM TOMS 11, 1985).

Each round eliminates many nodes of low degree, no two of them neighbours. So a round is a few
sparse products, and the tree is shallow even for a band, as in cyclic reduction. It can also give
up early, where a library's ordering might run for hours on a pattern that fills in.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

_SHARE, _SLACK = 0.25, 1.3  # a round takes this share of the lowest degrees, within this of those
_PASSES = 3  # of the search for nodes that are not neighbours
_DENSE_WIDTH = 32  # about how many pivots a front takes at once, if the rest is treated as dense
_MOST_EDGES = 4e7  # in the graphs of all rounds together


class Supernodes(NamedTuple):
    """Groups of pivots whose columns of L have one pattern, in the order of their elimination."""

    pivots: Any  # (groups, n) sparse: the nodes of each, and
    rows: Any  # (groups, n) the later nodes that it touches


def supernodes(graph: Any, most_entries: float) -> Supernodes | None:
    """Those of a symmetric sparse pattern, or None once their fronts have too many entries."""
    rng, found, entries, edges = np.random.default_rng(0), [], 0.0, 0
    members = sp.eye_array(graph.shape[0], dtype=bool, format="csr")
    graph = graph + members
    while graph.shape[0]:
        graph, members = _merged(graph, members, rng)
        width = np.diff(members.indptr).astype(float)
        size = graph @ width
        chosen = _independent(graph, size - width, rng)
        fronts, left = np.sum(size[chosen] ** 2), width.sum()
        is_dense = fronts > width[chosen].sum() * left**2 / _DENSE_WIDTH
        entries += left**3 / (6 * _DENSE_WIDTH) if is_dense else fronts
        edges += graph.nnz
        if entries > most_entries or edges > _MOST_EDGES:
            return None
        if is_dense:
            everything = sp.csr_array(members.sum(axis=0)[None] > 0)
            found.append((everything, sp.csr_array(everything.shape, dtype=bool)))
            break
        touched, rest = graph[chosen][:, ~chosen], members[~chosen]
        found.append((members[chosen], touched @ rest))
        graph, members = graph[~chosen][:, ~chosen] + touched.T.tocsr() @ touched, rest
    return Supernodes(*(sp.vstack(parts, format="csr") for parts in zip(*found, strict=True)))


def _merged(graph: Any, members: Any, rng: np.random.Generator) -> tuple[Any, Any]:
    """With one node for all that have the same neighbours, as a random sum over those tells."""
    count = graph.shape[0]
    keys = graph @ rng.integers(2**64, size=count, dtype=np.uint64)
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) == count:
        return graph, members
    kept, place = np.sort(first), np.argsort(np.argsort(first))
    joined = sp.csr_array((np.ones(count, bool), (place[group], np.arange(count))))
    return graph[kept][:, kept], joined @ members


def _independent(graph: Any, degree: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Marks nodes of low degree. Each is the lowest among its neighbours that are still free."""
    limit = max(np.quantile(degree, _SHARE, method="lower"), _SLACK * degree.min() + 1)
    rank = degree + rng.random(len(degree)) / 2
    free, chosen = np.flatnonzero(degree <= limit), np.zeros(len(degree), bool)
    for _ in range(_PASSES):
        among = graph[free][:, free]
        wins = rank[free] == np.minimum.reduceat(rank[free][among.indices], among.indptr[:-1])
        chosen[free[wins]] = True
        if not len(free := free[~(among @ wins)]):
            break
    return chosen
