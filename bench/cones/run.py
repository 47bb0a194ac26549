"""Batches of small cone programs in float32, against a loop over Clarabel, and against Moreau."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxcon as jc
from bench.cones.problems import WORKLOADS, Batch, by_clarabel, for_clarabel
from bench.qp.workloads import errors, share_right
from bench.timing import best_times, describe

SIZE = 1024
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)

Run = Callable[[], Any]


def jaxcon(batch: Batch) -> Run:
    data = jax.device_put(batch.cast("float32"))
    return lambda: jax.block_until_ready(jc.solve_conic(*data))


def clarabel_loop(batch: Batch, tol: float) -> Run:
    """One solver, whose data is updated. The sparse matrices are made beforehand."""
    import clarabel

    each = [for_clarabel(batch.member(i), tol) for i in range(len(batch.q))]
    each[0][-1].presolve_enable = False
    solver = clarabel.DefaultSolver(*each[0])

    def solve(_: Any, q: Any, A: Any, b: Any, *__: Any) -> Any:
        solver.update(q=q, b=b, **({"A": A.data} if batch.A.ndim > 2 else {}))
        return solver.solve().x

    return lambda: [solve(*arguments) for arguments in each]


def moreau_batch(batch: Batch, tol: float) -> Run:
    import moreau

    (m, n), cones, size = batch.A.shape[-2:], batch.cones, len(batch.q)
    P, A = (
        scipy.sparse.csr_array(np.abs(M).reshape(-1, *M.shape[-2:]).sum(0)) for M in batch[:3:2]
    )
    tight = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    solver = moreau.CompiledSolver(
        n=n,
        m=m,
        P_row_offsets=P.indptr,
        P_col_indices=P.indices,
        A_row_offsets=A.indptr,
        A_col_indices=A.indices,
        cones=moreau.Cones(
            num_zero_cones=cones.zero,
            num_nonneg_cones=cones.nonnegative,
            so_cone_dims=list(cones.second_order),
        ),
        settings=moreau.Settings(device="cpu", batch_size=size, ipm_settings=tight),
    )
    values = batch.P[P.nonzero()], batch.A[(..., *A.nonzero())]
    if batch.A.ndim > 2:
        values = np.tile(values[0], (size, 1)), np.ascontiguousarray(values[1])

    def run() -> Any:
        solver.setup(*values)
        return solver.solve(batch.q, batch.b).x

    return run


def loosest(make: Callable[[Batch, float], Run], batch: Batch, reference: np.ndarray) -> Run:
    """The peer at the loosest tolerance at which 99% of its answers are within 1e-3."""
    for tol in TOLERANCES:
        if share_right(np.array((run := make(batch, tol))()), reference) >= 0.99:
            break
    return run


def race(name: str, size: int) -> None:
    batch = WORKLOADS[name](np.random.default_rng(0), size)
    reference = np.array([by_clarabel(batch.member(i)) for i in range(size)])
    runs, start = {"jaxcon": jaxcon(batch)}, time.perf_counter()
    found = runs["jaxcon"]()
    first = time.perf_counter() - start
    runs |= {f.__name__: loosest(f, batch, reference) for f in (clarabel_loop, moreau_batch)}
    ours, *peers = best_times(runs).values()
    (m, n), error = batch.A.shape[-2:], errors(np.asarray(found.x), reference).max()
    accuracy = f"{found.ok.mean():>9.1%}{error:>9.0e}{found.steps.mean():>7.1f}"
    ratios = "".join(f"{t / ours:>9.1f}x" for t in peers)
    print(f"  {name:<8}{n:>4}{m:>4}{accuracy}{ours / size * 1e6:>9.1f}{ratios}{first:>11.1f}")


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench cones", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(WORKLOADS), default=list(WORKLOADS))
    parser.add_argument("--size", type=int, default=SIZE)
    options = parser.parse_args(arguments)
    print(describe())
    print(f"{'n':>14}   m   solved    error  steps  us each  Clarabel    Moreau  compile s")
    for name in options.only:
        race(name, options.size)
