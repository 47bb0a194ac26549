"""Time to an error of 1e-4 on real embeddings and text, against the specialists, on one core."""

import argparse
import os
import warnings


def main(arguments: list[str]) -> None:
    if hasattr(os, "sched_setaffinity"):  # before NumPy and JAX count the cores
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    from bench.ml.contest import show
    from bench.ml.embeddings import MODELS
    from bench.ml.parts import PARTS
    from bench.timing import describe

    parser = argparse.ArgumentParser(prog="python -m bench ml", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args(arguments)
    warnings.filterwarnings("ignore", module="sklearn|skglm|ot")  # of their loose tolerances
    print(describe(), "(one is used)" * hasattr(os, "sched_setaffinity"))
    for name in options.parts:
        print(f"\n{PARTS[name].__doc__}")
        show("problem", "solver", "ms", "error", "compile s")
        PARTS[name](options.models, options.seeds)
