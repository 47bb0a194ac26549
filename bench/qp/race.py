"""Race jaxcon against its peers, and print time, accuracy, compile time and peak memory."""

import argparse
import statistics
import tempfile

from bench.qp import charts, measure, workloads
from bench.qp.solvers import NATIVE, SOLVERS
from bench.timing import describe

Times = dict[str, dict[str, float]]  # by workload and solver, of those that were right

SLOW_RUN = 1.5  # seconds; a solver that takes longer is timed once and does not join the race
OUTLIER = "portfolio_225"  # whose ratio would flatter any mean
ROW = "{:<14} {:<13} {:>8} {:>11} {:>12} {:>12} {:>10} {:>8}"


def run_workload(workload: str, names: list[str]) -> dict[str, float]:
    """Print a row for each solver, and return the seconds per problem of those that are right."""
    reference = measure.apart(measure.reference, workload)
    with tempfile.TemporaryDirectory() as cache:
        cold = {name: measure.apart(measure.cold, workload, name, cache) for name in names}
        quick = [n for n in names if n != "jaxopt" or cold[n].second_call < SLOW_RUN]
        best = measure.apart(measure.race, workload, quick, cache)
    times = {}
    for name, result in cold.items():
        seconds = best.get(name, result.second_call) / len(result.x)
        right = workloads.share_right(result.x, reference)
        if right >= workloads.ENOUGH_RIGHT:
            times[name] = seconds
        compiling = result.first_call - result.second_call
        row = ROW.format(
            workload,
            name,
            f"{len(result.x):,}",
            f"{seconds * 1e6:,.2f}",
            f"{right:.1%}",
            f"{workloads.errors(result.x, reference).max():.0e}",
            "-" if name in measure.NATIVE else f"{compiling:.1f}",
            f"{(result.peak_bytes + result.device_bytes) / 2**20:,.0f}",
        )
        print(row, flush=True)
    return times


def ratios(times: Times, ours: str, peers: tuple[str, ...]) -> dict[str, float]:
    """The fastest peer's time over ours, on the workloads where both are right."""
    return {
        workload: min(right[peer] for peer in peers if peer in right) / right[ours]
        for workload, right in times.items()
        if ours in right and right.keys() & peers
    }


def summarise(times: Times, names: list[str]) -> None:
    rivals = {f"the faster native solver, {label}": peers for label, peers in NATIVE.items()}
    for ours in (name for name in names if name.startswith("jaxcon")):
        for label, peers in (rivals | {"qpax": ("qpax",)}).items():
            if set(peers) <= set(names) and (found := ratios(times, ours, peers)):
                mean = statistics.geometric_mean(found.values())
                print(f"\nSpeed of {ours} against {label}: geometric mean {mean:.2f}x")
                if others := [ratio for w, ratio in found.items() if w != OUTLIER]:
                    print(f"  without {OUTLIER}: {statistics.geometric_mean(others):.2f}x")
                print("  " + ", ".join(f"{w} {ratio:.2f}x" for w, ratio in found.items()))
                if wrong := [workload for workload in times if workload not in found]:
                    print(f"  left out for wrong answers: {', '.join(wrong)}")


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench qp", description=__doc__)
    present = workloads.available()
    parser.add_argument("--workloads", nargs="+", choices=present, default=present)
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    parser.add_argument("--chart", metavar="FILE", help="draw the ratios to the native solvers")
    options = parser.parse_args(arguments)
    if options.chart and not {"jaxcon", *measure.NATIVE} <= set(options.solvers):
        parser.error("--chart needs the solvers jaxcon, daqp, daqp_c and moreau")

    machine = measure.apart(describe)
    print(machine)
    if len(present) < len(workloads.WORKLOADS):
        print(f"The real batches are not in {workloads.DATA}; set JAXCON_DATA to run them too.")
    header = "problems", "us/problem", "within 1e-3", "worst error", "compile s", "peak MB"
    print(ROW.format("workload", "solver", *header))
    times = {workload: run_workload(workload, options.solvers) for workload in options.workloads}
    summarise(times, options.solvers)
    if second := ratios(times, "jaxcon_cores", ("jaxcon",)):
        print(f"\nAll cores over one: {statistics.geometric_mean(second.values()):.2f}x")
    if options.chart:
        found = {label: ratios(times, "jaxcon", peers) for label, peers in NATIVE.items()}
        charts.race(options.chart, machine, found)

    print()
    for size in (100_000, 1_000_000):
        spare = measure.apart(measure.spare_bytes, size) / 2**20
        print(f"{size:,} problems of n = 8 take {spare:.1f} MB beyond their data and answers.")
