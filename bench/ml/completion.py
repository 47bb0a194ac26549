"""Matrix completion with a `Factored` x. Each case has a process of its own, for its memory."""

import argparse
import multiprocessing
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from bench.timing import describe, timed

MAX_RANK, TOL = 48, 1e-3
TEXTBOOK_STEPS, FIRST_STEPS = 200, 3


class Run(NamedTuple):
    seconds: float
    first: float  # the seconds of the first steps alone
    added: int  # the peak in bytes, beyond what the process held before it had the data


def word_pairs(words: int = 20_000) -> tuple[Any, float]:
    """How often two words of Python's library share a sample: the logarithm, less its mean."""
    from sklearn.feature_extraction.text import CountVectorizer

    from bench.ml.text import samples

    vectorizer = CountVectorizer(binary=True, max_features=2 * words, dtype=np.float32)
    has = vectorizer.fit_transform(samples()[0]).tocsc()
    rng = np.random.default_rng(0)
    order = rng.permutation(2 * words)
    counts = (has[:, order[:words]].T @ has[:, order[words:]]).tocoo()
    seen = (counts.data > 1) & (rng.random(counts.nnz) < 0.9)
    values = np.log(counts.data[seen])
    at = counts.row[seen], counts.col[seen]
    return scipy.sparse.coo_array((values - values.mean(), at), counts.shape), 2000.0


def ratings(m: int, n: int, count: int, rank: int = 10) -> tuple[Any, float]:
    """A matrix of this rank with noise. Its first rows and columns are seen the most."""
    rng = np.random.default_rng(0)
    L, R = (rng.standard_normal((size, rank), "f4") for size in (m, n))
    L *= np.geomspace(1, 0.3, rank, dtype="f4")
    rows, columns = (np.int32(size * rng.random(count) ** 1.5) for size in (m, n))
    rows.sort()
    values = sampled(L, R, rows, columns) + rng.standard_normal(count, "f4") / 2
    observed = scipy.sparse.coo_array((values, (rows, columns)), (m, n))
    return observed, 0.4 * nuclear_norm(L, R)


def sampled(L: np.ndarray, R: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    chunks = zip(np.array_split(rows, 200), np.array_split(columns, 200), strict=True)
    return np.concatenate([np.sum(L[i] * R[j], axis=1) for i, j in chunks])


def nuclear_norm(L: np.ndarray, R: np.ndarray) -> float:
    return float(np.linalg.norm(np.linalg.qr(L, "r") @ np.linalg.qr(R, "r").T, "nuc"))


def relative_gap(observed: Any, radius: float, x: Any) -> float:
    """The Frank-Wolfe gap over the objective, by SciPy in float64."""
    rank = int(x.rank)
    L, R = np.float64(x.U[:, :rank]) * np.float64(x.s[:rank]), np.float64(x.Vt[:rank].T)
    fitted = sampled(L, R, *observed.coords)
    errors = fitted - observed.data
    G = scipy.sparse.csr_array((errors, observed.coords), observed.shape)
    top = scipy.sparse.linalg.svds(G, 1, 4 * rank + 40, 3e-3, return_singular_vectors=False)[0]
    is_inside = nuclear_norm(L, R) <= radius * (1 + 1e-5)
    return 2 * (errors @ fitted + radius * top) / (errors @ errors) if is_inside else np.inf


def by_jaxcon(make: Callable[..., Any], *size: int) -> Run:
    import jax
    import psutil

    import jaxcon as jc
    from bench.ml.contest import compiled
    from bench.qp.measure import peak_bytes

    before = psutil.Process().memory_info().rss
    observed, radius = make(*size)
    data = jc.objectives.ObservedEntries(observed), jc.Factored.zeros(observed.shape, MAX_RANK)
    ball = jc.sets.NuclearBall(radius)

    def solve(steps: Any, fit: Any, x0: Any) -> Any:
        return jc.minimize(fit, x0, ball, tol=TOL, max_steps=steps)

    program, compiling = compiled(solve, 0, *data)
    seconds, found = timed(lambda: jax.block_until_ready(program(1000, *data)))
    peak, first = (
        peak_bytes(),
        timed(lambda: program(FIRST_STEPS, *data).x.s.block_until_ready())[0],
    )
    print(
        f"{observed.shape[0]:,} x {observed.shape[1]:,} with {observed.nnz:,} entries: "
        f"{found.status_name} at rank {found.x.rank} in {found.steps} steps and {seconds:.1f} s, "
        f"after {compiling:.1f} s of compiling; {peak / 1e9:.2f} GB; "
        f"gap {relative_gap(observed, radius, found.x):.1e}",
        flush=True,
    )
    return Run(seconds, first, peak - before)


def by_textbook() -> float:
    """Plain Frank-Wolfe, with an exact line search and a loose `svds`."""
    observed, radius = word_pairs()
    G = observed.tocsr().astype(float)
    values, (rows, columns), fitted = G.data, G.tocoo().coords, np.zeros(G.nnz)
    start = time.perf_counter()
    for _ in range(TEXTBOOK_STEPS):
        G.data = errors = fitted - values
        u, _, vt = scipy.sparse.linalg.svds(G, 1, tol=0.01)
        move = -radius * u.ravel()[rows] * vt.ravel()[columns] - fitted
        gap = -errors @ move
        fitted += min(gap / (move @ move), 1) * move
    seconds = time.perf_counter() - start
    print(
        f"{TEXTBOOK_STEPS} textbook steps: {seconds:.1f} s; gap {2 * gap / (errors @ errors):.1e}"
    )
    return seconds


def on_cores(count: int, function: Callable[..., Any], *args: Any) -> Any:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(cores)[:count])  # the new process inherits it
    try:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return pool.apply(function, args)
    finally:
        os.sched_setaffinity(0, cores)


def words() -> None:
    ours, theirs = on_cores(1, by_jaxcon, word_pairs), on_cores(1, by_textbook)
    print(f"On one core, the textbook's steps take {theirs / ours.seconds:.1f}x as long.")


def growth() -> None:
    small, large = (on_cores(2, by_jaxcon, ratings, m, m // 5, 40 * m) for m in (50_000, 500_000))
    whole, first, memory = np.divide(large, small)
    print(
        f"Ten times the rows, columns and entries, on two cores: {first:.1f}x the time of the "
        f"first {FIRST_STEPS} steps, {whole:.1f}x that of the solve, and {memory:.1f}x the memory "
        "beyond the libraries'."
    )


def main(arguments: list[str]) -> None:
    parts = {"words": words, "growth": growth}
    parser = argparse.ArgumentParser(prog="python -m bench completion", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    names = parser.parse_args(arguments).parts
    print(describe(), flush=True)
    for name in names:
        parts[name]()
