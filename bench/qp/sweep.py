"""The ratio to the faster native solver over shapes, batch sizes, dtypes and sharing."""

import argparse
import itertools
import os
import statistics
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from bench.qp import charts, solvers, workloads
from bench.timing import best_times, describe, timed

VARIABLES = (2, 5, 8, 15, 32, 63, 128)
ROWS_PER_VARIABLE = (0.5, 1.5, 4)
BATCH_VARIABLES = (2, 8, 32, 128)
BATCHES = (1, 30, 1000, 100_000)
DTYPES = ("float32", "float64")
# Entries of P and A in one batch. These keep the peers' runs short.
USUAL_ENTRIES, MOST_ENTRIES = 2**22, 2**25
PEERS = ("daqp", "daqp_c", "moreau")
ROW = "{:>4} {:>4} {:>7} {:>7}" + " {:>10}" * 5 + " {:>15}" * 2 + " {:>12}"


class Case(NamedTuple):
    n: int
    m: int
    size: int
    shared: bool

    def problem(self) -> workloads.Problem:
        equalities = self.m // 7
        return workloads.generate(self.size, self.n, equalities, self.m - equalities, self.shared)


def shapes(shared: bool) -> list[list[Case]]:
    def case(n: int, m: int) -> Case:
        return Case(n, m, min(2048, USUAL_ENTRIES // (n * (n + m))), shared)

    return [[case(n, round(share * n)) for n in VARIABLES] for share in ROWS_PER_VARIABLE]


def batches(shared: bool) -> list[list[Case]]:
    return [
        [Case(n, 2 * n, size, shared) for size in BATCHES if size * 3 * n * n <= MOST_ENTRIES]
        for n in BATCH_VARIABLES
    ]


def compile_for(case: Case) -> None:
    for dtype in DTYPES:
        solvers.jaxcon(case.problem(), dtype)()


def race(case: Case) -> dict[str, dict[str, float]]:
    """Print the case's row, and return the ratios by the natives' timing and by our dtype."""
    problem = case.problem()
    runs = {dtype: solvers.jaxcon(problem, dtype) for dtype in DTYPES}
    runs |= {peer: solvers.SOLVERS[peer](problem, "float64") for peer in PEERS}
    reference = np.array(runs["daqp"]())
    right = {name: workloads.share_right(timed(run)[1], reference) for name, run in runs.items()}
    best = best_times(runs, seconds=1, rounds=2)
    ratios = {}
    for label, peers in solvers.NATIVE.items():
        fastest = min(best[peer] for peer in peers if right[peer] >= workloads.ENOUGH_RIGHT)
        ratios[label] = {dtype: fastest / best[dtype] for dtype in DTYPES}
    row = ROW.format(
        *case[:3],
        "yes" if case.shared else "no",
        *(f"{t / case.size * 1e6:,.1f}" for t in best.values()),
        *(" / ".join(f"{ratio:.2f}" for ratio in found.values()) for found in ratios.values()),
        f"{min(right[dtype] for dtype in DTYPES):.2%}",
    )
    print(row, flush=True)
    return ratios


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench sweep", description=__doc__)
    parser.add_argument("--chart", metavar="FILE", help="draw the ratios")
    parser.add_argument("--variables", nargs="+", type=int, help="only the shapes with these n")
    options = parser.parse_args(arguments)
    chart, only = options.chart, options.variables
    if chart and only:
        parser.error("--chart needs the whole sweep")
    jax.config.update("jax_enable_x64", True)
    print(describe())

    grids = {(kind, shared): kind(shared) for kind in (shapes, batches) for shared in (False, True)}
    cases = [case for grid in grids.values() for line in grid for case in line]
    of_shapes = {s: [case for line in shapes(s) for case in line] for s in (False, True)}
    if only:
        of_shapes = {s: [case for case in each if case.n in only] for s, each in of_shapes.items()}
        cases = of_shapes[False] + of_shapes[True]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(compile_for, cases))
    times = (f"{name} us" for name in (*DTYPES, *PEERS))
    print(ROW.format("n", "m", "batch", "shared", *times, "to Python", "to C", "within 1e-3"))
    ratios = dict(zip(cases, map(race, cases), strict=True))

    for label in solvers.NATIVE:
        print(f"\nOver the shapes, against the faster native solver, {label}")
        for shared, dtype in itertools.product((False, True), DTYPES):
            found = [ratios[case][label][dtype] for case in of_shapes[shared]]
            print(
                f"  {dtype}, {'shared' if shared else 'own'} matrices: geometric mean "
                f"{statistics.geometric_mean(found):.2f}x, {min(found):.2f}x to {max(found):.2f}x"
            )
    if chart:
        drawn = {case: found["C code alone"] for case, found in ratios.items()}
        charts.sweep(chart, describe(), shapes, batches, drawn)
