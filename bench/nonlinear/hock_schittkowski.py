"""The Hock-Schittkowski problems in float64: how many each solver takes to the published optimum.

They come from the sif2jax package, which switches JAX to 64 bits and so stays in the workers.
"""

import argparse
import importlib
import importlib.util
import multiprocessing
import re
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from bench.nonlinear.peers import slsqp
from bench.timing import describe

FEASIBLE, OPTIMAL = 1e-6, 1e-5  # the most violation, and the most relative excess of the objective
SOLVERS = (
    "SLSQP",
    "SQP",
    "AugmentedLagrangian",
    "SQP bfgs",
    "Barrier",
)  # by default, the first three
# In sif2jax 0.0.8 these optima differ from those of W. Hock and K. Schittkowski (1981), given here,
PUBLISHED = {"HS5": -1.9132230, "HS34": -0.83403245, "HS88": 1.36265681, "HS89": 1.36265681}
# and these problems have inequalities of the wrong sign.
MISSTATED = {"HS101", "HS102", "HS103", "HS108"}
UNROLLED = {"HS25", "HS105"}  # Python loops over their data, which take many minutes to compile


def _package() -> Path:
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        sys.exit("This benchmark needs sif2jax, from the bench extra.")
    return Path(spec.origin).parent


def names() -> list[str]:
    """Those that sif2jax exports."""
    exports = (_package() / "cutest" / "__init__.py").read_text()
    return sorted(
        set(re.findall(r"^ +(HS\d+) as", exports, re.M)) - MISSTATED, key=lambda name: int(name[2:])
    )


def load(name: str) -> Any:
    """Importing all of sif2jax takes minutes, so its packages are entered without running them."""
    root = _package()
    file = next(root.rglob(f"{name.lower()}.py"))
    parts = file.relative_to(root.parent).with_suffix("").parts
    for depth in range(1, len(parts)):
        package = ".".join(parts[:depth])
        if package not in sys.modules:
            spec: Any = importlib.util.find_spec(package)
            sys.modules[package] = importlib.util.module_from_spec(spec)
    return getattr(importlib.import_module(".".join(parts)), name)()


def stated(problem: Any) -> dict[str, Any]:
    """The problem in the terms of `minimize`."""
    from jax.flatten_util import ravel_pytree

    def side(index: int, sign: int) -> Any:
        if not hasattr(problem, "constraint") or problem.constraint(problem.y0)[index] is None:
            return None
        return lambda x: sign * ravel_pytree(problem.constraint(x)[index])[0]

    return {
        "fun": lambda x: problem.objective(x, problem.args),
        "x0": np.asarray(problem.y0, float),
        "bounds": [np.asarray(b, float) for b in problem.bounds or (-np.inf, np.inf)],
        "eq": side(0, 1),
        "ineq": side(1, -1),
    }


def solve(solver: str, fun: Any, x0: Any, bounds: Any, eq: Any, ineq: Any) -> tuple[Any, str, int]:
    import jaxcon as jc

    if solver == "SLSQP":
        found = slsqp(fun, eq, ineq, bounds, tol=1e-10)(x0)
        return found.x, "SOLVED" if found.success else "FAILED", found.nit
    name, _, hessian = solver.partition(" ")
    method = jc.SQP(hessian=hessian) if hessian else getattr(jc, name)()
    found = jc.minimize(fun, x0, jc.sets.Box(*bounds), method=method, eq=eq, ineq=ineq)
    return np.asarray(found.x), jc.Status(int(found.status)).name, int(found.steps)


def run(job: tuple[str, list[str]]) -> list[tuple[str, str, str, int, float, float]]:
    import jax

    jax.config.update("jax_enable_x64", True)
    # Nothing is timed here, and compiling is nearly all of the work.
    jax.config.update("jax_disable_most_optimizations", True)
    name, solvers = job
    problem, results = load(name), []
    if problem.expected_objective_value is None:
        return []
    given, best = stated(problem), PUBLISHED.get(name, float(problem.expected_objective_value))
    for solver in solvers:
        x, status, steps = solve(solver, **given)
        parts = [given["bounds"][0] - x, x - given["bounds"][1]]
        parts += [f(given[k](x)) for k, f in (("eq", np.abs), ("ineq", np.array)) if given[k]]
        violation = float(np.max(np.concatenate(parts), initial=0))
        excess = (float(given["fun"](x)) - best) / max(abs(best), 1)
        results.append((name, solver, status, steps, violation, excess))
    jax.clear_caches()
    return results


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench hs", description=__doc__)
    parser.add_argument(
        "--problems", nargs="+", choices=names(), default=[n for n in names() if n not in UNROLLED]
    )
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS[:3])
    options = parser.parse_args(arguments)
    print(describe())
    counts: dict[str, Counter[str]] = {solver: Counter() for solver in options.solvers}
    jobs = [(name, options.solvers) for name in options.problems]
    with multiprocessing.get_context("spawn").Pool() as pool:
        for results in pool.imap(run, jobs):
            for name, solver, status, steps, violation, excess in results:
                reached = violation <= FEASIBLE and excess <= OPTIMAL
                counts[solver].update(all=1, reached=reached, both=reached and status == "SOLVED")
                line = f"{name:<6} {solver:<20} {status:<10} {steps:5} steps"
                errors = f"violation {violation:7.0e}, objective {excess:+7.0e}"
                print(f"{line}, {errors}{'' if reached else '  missed'}", flush=True)
    for solver, count in counts.items():
        print(f"{solver:<20} reached {count['reached']} of {count['all']}; SOLVED {count['both']}")
