"""Race jaxcon against its peers, and print time, accuracy, compile time and peak memory."""

import argparse
import statistics
import tempfile

import numpy as np

from bench.qp import charts, measure, workloads
from bench.qp.solvers import SOLVERS
from bench.timing import describe

Times = dict[str, dict[str, float]]  # by workload and solver

SLOW_RUN = 1.5  # seconds; a solver that takes longer is timed once and does not join the race
ACCURATE = 1e-3
ROW = "{:<14} {:<13} {:>11} {:>12} {:>12} {:>10} {:>8}"


def run_workload(workload: str, names: list[str]) -> dict[str, float]:
    """Print a row for each solver, and return its seconds per problem."""
    reference = measure.apart(measure.reference, workload)
    with tempfile.TemporaryDirectory() as cache:
        cold = {name: measure.apart(measure.cold, workload, name, cache) for name in names}
        quick = [n for n in names if n != "jaxopt" or cold[n].second_call < SLOW_RUN]
        best = measure.apart(measure.race, workload, quick, cache)
    times = {}
    for name, result in cold.items():
        times[name] = best.get(name, result.second_call) / len(result.x)
        errors = workloads.errors(result.x, reference)
        compiling = result.first_call - result.second_call
        row = ROW.format(
            workload,
            name,
            f"{times[name] * 1e6:,.1f}",
            f"{np.mean(errors <= ACCURATE):.0%}",
            f"{errors.max():.0e}",
            "-" if name in measure.NATIVE else f"{compiling:.1f}",
            f"{(result.peak_bytes + result.device_bytes) / 2**20:,.0f}",
        )
        print(row, flush=True)
    return times


def ratios(times: Times, ours: str, peers: tuple[str, ...]) -> dict[str, float]:
    return {workload: min(t[p] for p in peers) / t[ours] for workload, t in times.items()}


def summarise(times: Times, names: list[str]) -> None:
    rivals = {"the faster native solver": measure.NATIVE, "qpax": ("qpax",)}
    for ours in (name for name in names if name.startswith("jaxcon")):
        for label, peers in rivals.items():
            if set(peers) <= set(names):
                found = ratios(times, ours, peers)
                mean = statistics.geometric_mean(found.values())
                print(f"\nSpeed of {ours} against {label}: geometric mean {mean:.2f}x")
                print("  " + ", ".join(f"{w} {ratio:.2f}x" for w, ratio in found.items()))


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench qp", description=__doc__)
    present = workloads.available()
    parser.add_argument("--workloads", nargs="+", choices=present, default=present)
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    parser.add_argument("--chart", metavar="FILE", help="draw the ratios to the native solvers")
    options = parser.parse_args(arguments)
    if options.chart and not {"jaxcon", *measure.NATIVE} <= set(options.solvers):
        parser.error("--chart needs the solvers jaxcon, daqp and moreau")

    machine = measure.apart(describe)
    print(machine)
    if len(present) < len(workloads.WORKLOADS):
        print(f"The real batches are not in {workloads.DATA}; set JAXCON_DATA to run them too.")
    header = "us/problem", "within 1e-3", "worst error", "compile s", "peak MB"
    print(ROW.format("workload", "solver", *header))
    times = {workload: run_workload(workload, options.solvers) for workload in options.workloads}
    summarise(times, options.solvers)
    if options.chart:
        charts.race(options.chart, machine, ratios(times, "jaxcon", measure.NATIVE))

    longer, memory = measure.apart(measure.scaling, 10_000, 100_000)
    print(f"\n100,000 problems of n = 8 take {longer:.1f}x the time of 10,000,")
    print(f"and {memory:.1f}x their data in peak memory beyond JAX's own.")
