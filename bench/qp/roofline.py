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


def peak_rate(dtype: str) -> float:
    """Flops a second in BLAS's product of two large matrices, on all cores."""
    matrix = np.ones((2000, 2000), dtype)
    return 2 * len(matrix) ** 3 / best_times({"product": lambda: matrix @ matrix})["product"]


def bandwidth() -> float:
    """Bytes read and written a second, as each core copies an array far larger than its caches."""
    source, target = np.ones((2, os.cpu_count() or 1, 2**25))
    with ThreadPoolExecutor(len(source)) as pool:
        copy = {"copy": lambda: list(pool.map(np.copyto, target, source))}
        return 2 * source.nbytes / best_times(copy)["copy"]


def flops(qp: jc.QP, solution: jc.Solution) -> float:
    """The mean work on one problem in products with matrices, by the cheaper form of pivot."""
    n, m, shared = qp.n, qp.m, qp.P.ndim == qp.A.ndim == 2
    k = m + n * (qp.x_lower is not None)
    factoring = (2 * n**3 / 3 + m * n**2) / (len(solution.x) if shared else 1)
    starting_and_testing = 8 * n**2 + 2 * n * k + 12 * m * n
    pivots = np.mean(solution.steps) - 1 + np.mean(np.sum(qp.lower == qp.upper, axis=-1))
    on_the_factor = 8 * n**2 + 2 * n * k
    on_the_tableau = 2 * k * (1 + pivots / 2 + (0 if shared else n))
    return float(factoring + starting_and_testing + pivots * min(on_the_factor, on_the_tableau))


def row(name: str, rates: dict[str, float], bytes_per_second: float) -> str:
    workload = workloads.WORKLOADS[name]
    qp = jc.QP(**{k: a.astype(workload.dtype) for k, a in workloads.load(name)[0].items()})

    def solve() -> jc.Solution:
        return jax.block_until_ready(jc.solve_qp(qp))

    solution = solve()
    work = flops(qp, solution)
    moved = sum(a.nbytes for a in jax.tree.leaves((qp, solution))) / workload.size
    limit = max(work / rates[workload.dtype], moved / bytes_per_second)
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
    rates, speed = {dtype: peak_rate(dtype) for dtype in ("float32", "float64")}, bandwidth()
    peaks = ", ".join(f"{rate / 1e9:.0f} Gflop/s in {dtype}" for dtype, rate in rates.items())
    print(f"{describe()}: {peaks}, {speed / 1e9:.0f} GB/s")
    header = "kflop", "kB", "limit us", "jaxcon us", "distance", "bound by"
    print(ROW.format("workload", *header))
    for name in names:
        print(row(name, rates, speed), flush=True)
