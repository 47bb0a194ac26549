"""How far each workload is from this machine's limit."""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxcon as jc
from bench.qp import workloads
from bench.timing import best_times, describe

ROW = "{:<14} {:>8} {:>8} {:>9} {:>9} {:>8} {:>9}"


def peak_rate() -> float:
    """Flops a second in BLAS's product of two large float64 matrices, on all cores."""
    matrix = np.ones((2000, 2000))
    return 2 * len(matrix) ** 3 / best_times({"product": lambda: matrix @ matrix})["product"]


def bandwidth() -> float:
    """Bytes read and written a second, as each core copies an array far larger than its caches."""
    source, target = np.ones((2, os.cpu_count() or 1, 2**25))
    with ThreadPoolExecutor(len(source)) as pool:
        copy = {"copy": lambda: list(pool.map(np.copyto, target, source))}
        return 2 * source.nbytes / best_times(copy)["copy"]


def flops(qp: jc.QP, solution: jc.Solution) -> float:
    """The mean work on one problem in products with matrices."""
    n, m, shared = qp.n, qp.m, qp.P.ndim == qp.A.ndim == 2
    free = np.mean(np.sum(solution.bound_dual == 0, axis=-1))
    factoring = 2 * n**3 / 3 / (len(solution.x) if shared else 1)
    starting_and_testing = 4 * n**2 + 4 * free * n + 8 * m * n
    pivots = np.mean(solution.steps) - 1 + np.mean(np.sum(qp.lower == qp.upper, axis=-1))
    return float(factoring + starting_and_testing + pivots * free * (5 * n + 2 * m))


def row(name: str, rate: float, bytes_per_second: float) -> str:
    workload = workloads.WORKLOADS[name]
    qp = jc.QP(**{k: a.astype(workload.dtype) for k, a in workloads.load(name)[0].items()})

    def solve() -> jc.Solution:
        return jax.block_until_ready(jc.solve_qp(qp))

    solution = solve()
    work = flops(qp, solution)
    moved = sum(a.nbytes for a in jax.tree.leaves((qp, solution))) / workload.size
    limit = max(work / rate, moved / bytes_per_second)
    whole = best_times({"solve": solve})["solve"] / workload.size
    return ROW.format(
        name,
        f"{work / 1e3:,.1f}",
        f"{moved / 1e3:,.1f}",
        f"{limit * 1e6:,.3f}",
        f"{whole * 1e6:,.2f}",
        f"{whole / limit:.0f}x",
        "flops" if limit > moved / bytes_per_second else "bytes",
    )


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench roofline", description=__doc__)
    present = workloads.available()
    parser.add_argument("--workloads", nargs="+", choices=present, default=present)
    names = parser.parse_args(arguments).workloads
    jax.config.update("jax_enable_x64", True)
    rate, speed = peak_rate(), bandwidth()
    print(f"{describe()}: {rate / 1e9:.0f} Gflop/s, {speed / 1e9:.0f} GB/s")
    header = "kflop", "kB", "limit us", "jaxcon us", "distance", "bound by"
    print(ROW.format("workload", *header))
    for name in names:
        print(row(name, rate, speed), flush=True)
