"""The Maros-Meszaros QPs in float64: how many each solver gets right in 30 s on one core."""

import argparse
import multiprocessing
import os
import statistics
from collections import defaultdict

from bench.sparse import problems
from bench.sparse.solvers import SOLVERS, Outcome, Run, attempt, on_one_core
from bench.timing import clock, describe

LIMIT = 30.0  # seconds, with compiling
TIGHT, LOOSE = 1e-6, 1e-3
_TRIAL = 256  # steps, whose time tells how many fit the limit
_DEFAULT = ["piqp", "osqp", "mpax", "jaxcon"]


def within_limit(problem: problems.Problem, run: Run, limit: float, retries: int) -> list[Outcome]:
    """All runs, with the one that counts last. A success that is too rough is asked again."""
    trial = attempt(problem, run, TIGHT, _TRIAL)
    if trial.claimed and trial.error <= TIGHT:
        return [trial]
    setup = attempt(problem, run, TIGHT, 1).seconds
    per_step = max(trial.seconds - setup, trial.seconds / 10, 1e-3) / _TRIAL
    steps, runs = max(int(0.85 * (limit - setup) / per_step), 1), [trial]
    for tol in (TIGHT / 10**k for k in range(1 + retries)):
        runs.append(attempt(problem, run, tol, steps))
        while runs[-1].seconds > limit > setup and steps > 1:
            steps = max(int(steps * 0.8 * limit / runs[-1].seconds), 1)
            runs.append(attempt(problem, run, tol, steps))
        if runs[-1].error <= TIGHT or not runs[-1].claimed:
            break
    return runs


def solve(job: tuple[str, str]) -> tuple[str, str, float, list[Outcome]]:
    import jax

    name, solver = job
    problem, start = problems.read(name), clock()
    run = SOLVERS[solver](problem)
    compiling, is_ours = clock() - start, solver.startswith("jaxcon")
    runs = within_limit(problem, run, LIMIT - compiling, retries=0 if is_ours else 3)
    if is_ours and runs[-1].error <= LOOSE:  # to catch a false SOLVED there too
        runs.insert(0, attempt(problem, run, LOOSE, 10_000))
    jax.clear_caches()
    return name, solver, compiling, runs


def _start_worker() -> None:
    on_one_core(int(multiprocessing.current_process().name.rpartition("-")[2]))


def main(arguments: list[str]) -> None:
    names = sorted(file.stem for file in problems.MAROS_MESZAROS.glob("*.mat"))
    parser = argparse.ArgumentParser(prog="python -m bench maros", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=names, default=names)
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=_DEFAULT)
    options = parser.parse_args(arguments)
    if not names:
        print(f"The problems are not in {problems.MAROS_MESZAROS}; set JAXCON_DATA.")
        return

    jobs = [(name, solver) for solver in options.solvers for name in options.problems]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    results = defaultdict(list)
    print(describe())
    with multiprocessing.get_context("spawn").Pool(cores, _start_worker) as pool:
        for name, solver, compiling, runs in pool.imap_unordered(solve, jobs):
            error, seconds, claimed = runs[-1]
            false = any(run.claimed and run.error > 10 * run.claimed for run in runs)
            claim = "solved" * bool(claimed) + " (a claim was off by over 10x)" * false
            line = f"{name:<10} {solver:<12} error {error:7.0e} {seconds:6.2f} s"
            print(f"{line}, compile {compiling:4.1f} s  {claim}", flush=True)
            in_time = compiling + seconds <= LIMIT
            results[solver].append((error if in_time else float("inf"), false, compiling))
    for solver, rows in results.items():
        errors, false_claims, times = zip(*rows, strict=True)
        loose, tight = (sum(error <= tol for error in errors) for tol in (LOOSE, TIGHT))
        compiles = f"compiles for {statistics.median(times):.1f} s, at most {max(times):.1f}"
        counts = f"{loose} at {LOOSE:.0e} and {tight} at {TIGHT:.0e} of {len(rows)}"
        print(f"{solver:<12} {counts}; {sum(false_claims)} false claims; {compiles}")
