"""Solve untidy problems through every door, and count wrong answers and wrong gradients."""

import argparse

import jax
import numpy as np

from bench.stress.doors import DEFAULTS, DOORS
from bench.stress.judge import Tally, judge
from bench.timing import describe

ROW = "{:<15} {:<8} {:<12}" + " {:>9}" * len(Tally._fields)


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench stress", description=__doc__)
    parser.add_argument("--doors", nargs="+", choices=list(DOORS), default=list(DOORS))
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--count", type=int, default=60, help="problems of each kind")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    print(describe())
    print(ROW.format("door", "dtype", "kind", *Tally._fields))
    for dtype in options.dtypes:
        total = np.zeros(len(Tally._fields), int)
        for door in options.doors:
            found = {
                k: judge(door, k, dtype, options.count, options.seed) for k in DOORS[door].kinds
            }
            found["all"] = np.sum(list(found.values()), axis=0)
            for kind, tally in found.items():
                print(ROW.format(door, dtype, kind, *tally), flush=True)
            total += found["all"] * (door in DEFAULTS)
            jax.clear_caches()  # XLA fails once it has mapped too much compiled code
        print(ROW.format("defaults", dtype, "all", *total))
