"""The Maros-Meszaros QPs in float64: how many each solver gets right in 10 s on one core."""

import argparse
import multiprocessing
from collections import defaultdict

from bench.sparse import problems
from bench.sparse.solvers import SOLVERS, Outcome, Run, attempt, on_one_core
from bench.timing import clock, describe

LIMIT = 10.0  # seconds
TIGHT, LOOSE = 1e-6, 1e-3
SMALL = 3000  # n + m
_TRIAL = 256  # steps, whose time tells how many fit the limit
_SMALL_ONLY = ("jaxcon ADMM", "jaxcon IP")  # on the larger problems, the default is one of these


def within_limit(problem: problems.Problem, run: Run) -> list[Outcome]:
    """All runs, with the one that counts last. A success that is too rough is asked for more."""
    trial = attempt(problem, run, TIGHT, _TRIAL)
    if trial.claimed and trial.error <= TIGHT:
        return [trial]
    setup = attempt(problem, run, TIGHT, 1).seconds
    per_step = max(trial.seconds - setup, trial.seconds / 10, 1e-3) / _TRIAL
    steps, runs = max(int(0.85 * (LIMIT - setup) / per_step), 1), [trial]
    for tol in (TIGHT, TIGHT / 10, TIGHT / 100, TIGHT / 1000):
        runs.append(attempt(problem, run, tol, steps))
        while runs[-1].seconds > LIMIT and steps > 1:
            steps = max(int(steps * 0.8 * LIMIT / runs[-1].seconds), 1)
            runs.append(attempt(problem, run, tol, steps))
        if runs[-1].error <= TIGHT or not runs[-1].claimed:
            break
    return runs


def solve(job: tuple[str, str]) -> tuple[str, str, bool, float, list[Outcome]]:
    import jax

    name, solver = job
    problem, start = problems.read(name), clock()
    run = SOLVERS[solver](problem)
    compiling, runs = clock() - start, within_limit(problem, run)
    if solver.startswith("jaxcon") and runs[-1].error <= LOOSE:  # to catch a false SOLVED there too
        runs.insert(0, attempt(problem, run, LOOSE, 10_000))
    jax.clear_caches()
    return name, solver, is_small(problem), compiling, runs


def is_small(problem: problems.Problem) -> bool:
    return sum(problem["A"].shape) <= SMALL


def _start_worker() -> None:
    on_one_core(int(multiprocessing.current_process().name.rpartition("-")[2]))


def main(arguments: list[str]) -> None:
    names = sorted(file.stem for file in problems.MAROS_MESZAROS.glob("*.mat"))
    parser = argparse.ArgumentParser(prog="python -m bench maros", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=names, default=names)
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    options = parser.parse_args(arguments)
    if not names:
        print(f"The problems are not in {problems.MAROS_MESZAROS}; set JAXCON_DATA.")
        return

    small = [name for name in options.problems if is_small(problems.read(name))]
    jobs = [(name, solver) for name in small for solver in options.solvers]
    rest = [name for name in options.problems if name not in small]
    jobs += [(name, s) for name in rest for s in options.solvers if s not in _SMALL_ONLY]
    results = defaultdict(list)
    print(describe())
    with multiprocessing.get_context("spawn").Pool(None, _start_worker) as pool:
        for name, solver, was_small, compiling, runs in pool.imap_unordered(solve, jobs):
            error, seconds, claimed = runs[-1]
            false = any(run.claimed and run.error > 10 * run.claimed for run in runs)
            claim = "solved" * bool(claimed) + " (a claim was off by over 10x)" * false
            line = f"{name:<10} {solver:<12} error {error:7.0e} {seconds:6.2f} s"
            print(f"{line}, compile {compiling:4.1f} s  {claim}", flush=True)
            for group in ["small set"] * was_small + ["all"] * (solver not in _SMALL_ONLY):
                results[group, solver].append((error if seconds <= LIMIT else float("inf"), false))
    for (group, solver), rows in sorted(results.items()):
        loose, tight = (sum(error <= tol for error, _ in rows) for tol in (LOOSE, TIGHT))
        counts = f"{loose} at {LOOSE:.0e} and {tight} at {TIGHT:.0e} of {len(rows)}"
        print(f"{group:<10} {solver:<12} {counts}; {sum(f for _, f in rows)} false claims")
