"""Time to an equal Frank-Wolfe gap, against jaxopt's projected gradient and copt's Frank-Wolfe."""

import argparse
import functools
import statistics

import jaxcon as jc
from bench.minimize import solvers
from bench.minimize.instances import KINDS, Instance
from bench.timing import best_times, describe, timed
from jaxcon.backend.versions import enable_x64

# Against the gap at the start. On the nuclear ball, Frank-Wolfe does not converge linearly.
GAP = 1e-6
FRANK_WOLFE_GAP = {"simplex": 1e-4, "l1": 1e-4, "nuclear": 2e-2}
ROW = "{:<28} {:<6} {:<30} {:>7} {:>10} {:>10}"

OURS = {
    "jaxcon projected gradient": functools.partial(solvers.jaxcon, method=jc.ProjectedGradient()),
    "jaxcon Frank-Wolfe": functools.partial(solvers.jaxcon, method=jc.FrankWolfe()),
    "jaxcon pairwise": functools.partial(solvers.jaxcon, method=jc.FrankWolfe("pairwise")),
}
STRUCTURED = {
    "jaxcon Frank-Wolfe, structure": functools.partial(solvers.structured, method=jc.FrankWolfe()),
    "jaxcon default, structure": functools.partial(solvers.structured, method=None),
}
JAXOPT = {
    "jaxopt FISTA, backtracking": functools.partial(solvers.jaxopt, fixed=False, acceleration=True),
    "jaxopt FISTA, 1/L": functools.partial(solvers.jaxopt, fixed=True, acceleration=True),
    "jaxopt plain, backtracking": functools.partial(
        solvers.jaxopt, fixed=False, acceleration=False
    ),
}
COPT = {f"copt {v}": functools.partial(solvers.copt, variant=v) for v in ("vanilla", "pairwise")}
PROJECTED = next(iter(OURS))


def race(label: str, instance: Instance, share: float, names: list[str]) -> dict[str, float]:
    """Print a row for each solver, and return the times of those that reach the gap."""
    gap = share * instance.gap(instance.x0)
    entries = {name: (OURS | STRUCTURED | JAXOPT | COPT)[name](instance, gap) for name in names}
    reaching = {name: entry.run for name, entry in entries.items() if entry.reached}
    first = {name: timed(run) for name, run in reaching.items()}
    best = best_times(reaching, rounds=3)
    for name, entry in entries.items():
        time, compiling = "not reached", "-"
        if entry.reached:
            off = instance.gap(first[name][1]) / gap
            time = f"{best[name] * 1e3:,.1f}" + f" (at {off:.1f}x the gap)" * bool(off > 1.01)
            compiling = "-" if name in COPT else f"{first[name][0] - best[name]:.1f}"
        print(ROW.format(label, f"{share:.0e}", name, entry.steps, time, compiling), flush=True)
    return best


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench minimize", description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=list(KINDS), default=list(KINDS))
    kinds = parser.parse_args(arguments).kinds
    print(describe())
    print(ROW.format("instance", "gap", "solver", "steps", "ms", "compile s"))
    ratios: dict[tuple[str, str], dict[str, float]] = {}

    def compare(label: str, times: dict[str, float], ours: str, peer: str) -> None:
        theirs = min((t for name, t in times.items() if name.startswith(peer)), default=None)
        if theirs is not None:  # a gap that jaxcon does not reach counts as a loss by 1000x
            ratios.setdefault((ours, peer), {})[label] = theirs / times.get(ours, 1000 * theirs)

    with enable_x64(True):
        for kind in kinds:
            for ill in (False, True):
                instance, label = KINDS[kind](ill), f"{kind}, {'ill' if ill else 'well'}"
                peers = ["copt vanilla" if instance.kind == "nuclear" else "copt pairwise"]
                tight = race(label, instance, GAP, [PROJECTED, *JAXOPT])
                names = [*OURS, *(STRUCTURED if instance.structured else ())]
                loose = race(label, instance, FRANK_WOLFE_GAP[instance.kind], [*names, *peers])
                compare(label, tight, PROJECTED, "jaxopt")
                for ours in names:
                    compare(label, loose, ours, "copt")

    for (ours, peer), each in ratios.items():
        mean = statistics.geometric_mean(each.values())
        print(f"\n{ours} against the best of {peer}, on {len(each)}: geometric mean {mean:.1f}x")
        print("  " + ", ".join(f"{ratio:.1f}x" for ratio in each.values()))
