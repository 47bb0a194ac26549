"""Large sparse QPs in float64: each solver's time to an error of 1e-4, on one core."""

import argparse
import multiprocessing
import resource
import signal
from collections.abc import Callable, Iterator
from typing import Any

from bench.qp.measure import apart, peak_bytes
from bench.sparse import problems
from bench.sparse.solvers import SOLVERS, attempt, on_one_core
from bench.timing import clock, describe

TARGET = 1e-4
LIMIT = 300  # seconds for one run
_MOST_BYTES = 12e9
PROBLEMS = {
    "random": lambda: problems.random_qp(10**6),
    "portfolio": lambda: problems.portfolio(10**5),
    "lasso": lambda: problems.lasso(10**5),
}


def race(name: str, solver: str) -> Iterator[str]:
    """Each solver gets the loosest power of ten as its tolerance that reaches the target."""
    problem, start = PROBLEMS[name](), clock()
    run = SOLVERS[solver](problem)
    yield f"  set-up and compile {clock() - start:.0f} s"
    tol, tried = 1e-3, set()
    while 1e-8 < tol < 0.05 and tol not in tried:
        signal.setitimer(signal.ITIMER_PROF, LIMIT)  # whose signal ends the process
        error, seconds, claimed = attempt(problem, run, tol, 10**6)
        status = "solved" if claimed else "not solved"
        yield f"  tol {tol:.0e}: {status}, error {error:.0e}, {seconds:.1f} s, {_peak()}"
        tried.add(tol)
        tol = float(f"{tol * (10 if error <= TARGET else 0.1):.0e}")


def as_asked(name: str) -> Iterator[str]:
    """jaxcon's own test at the target, which is the stricter, in a process that does no more."""
    problem = PROBLEMS[name]()
    error, seconds, claimed = attempt(problem, SOLVERS["jaxcon"](problem), TARGET, 10**6)
    status = "solved" if claimed else "not solved"
    yield f"  {status}, error {error:.0e}, {seconds:.1f} s, {_peak()}"


def growth() -> Iterator[str]:
    """The random QP at two sizes, which take turns."""
    import jax

    import jaxcon as jc

    solve = jax.jit(lambda qp, steps: jc.solve_qp(qp, tol=1e-12, max_steps=steps).x)
    qps = [jc.QP(**problems.random_qp(n)) for n in (10**5, 10**6)]
    compiled = [solve.lower(qp, 1).compile() for qp in qps]

    def seconds(i: int, steps: int) -> float:
        start = clock()
        compiled[i](qps[i], steps).block_until_ready()
        return clock() - start

    rounds = [[seconds(i, steps) for i in (0, 1) for steps in (30, 90)] for _ in range(2)]
    a, b, c, d = map(min, zip(*rounds, strict=True))
    usage = [program.memory_analysis() for program in compiled]
    small, large = (u.argument_size_in_bytes + u.temp_size_in_bytes for u in usage)
    yield f"  a step: {(b - a) / 0.06:.0f} and {(d - c) / 0.06:.0f} ms, {(d - c) / (b - a):.1f}x"
    yield f"  data and work: {small / 1e6:.0f} and {large / 1e6:.0f} MB, {large / small:.1f}x"


def _peak() -> str:
    return f"peak {peak_bytes() / 1e9:.2f} GB"


def _report(lines: Callable[..., Iterator[str]], *args: Any) -> None:
    on_one_core(0)
    if "osqp" in args:  # its factor may fill in beyond the machine's memory
        resource.setrlimit(resource.RLIMIT_DATA, (int(_MOST_BYTES),) * 2)
    for line in lines(*args):
        print(line, flush=True)


def _apart(title: str, *args: Any) -> None:
    print(title, flush=True)
    process = multiprocessing.get_context("spawn").Process(target=_report, args=args)
    process.start()
    process.join()
    if process.exitcode:
        timed_out = process.exitcode == -signal.SIGPROF
        print(f"  no answer in {LIMIT} s" if timed_out else f"  failed with {process.exitcode}")


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench large", description=__doc__)
    solvers = ["jaxcon", "mpax", "osqp"]
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=solvers)
    options = parser.parse_args(arguments)
    print(apart(describe))
    for name in options.problems:
        for solver in options.solvers:
            _apart(f"{name}, {solver}", race, name, solver)
    if "random" in options.problems and "jaxcon" in options.solvers:
        _apart(f"random, jaxcon with tol = {TARGET:.0e}", as_asked, "random")
        _apart("random with 1e6 and 1e7 nonzeros, jaxcon", growth)
