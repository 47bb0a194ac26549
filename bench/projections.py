"""Projections onto the simplex and the L1 ball, against optax's."""

import argparse
import functools

import jax
import numpy as np
import optax

from bench.timing import best_times, describe, timed
from jaxcon import sets

SHAPES = [(1, 1_000_000), (4096, 256), (65536, 16)]
ROW = "{:<8} {:<14} {:>10} {:>10} {:>9} {:>7} {:>11} {:>16}"


def main(arguments: list[str]) -> None:
    argparse.ArgumentParser(prog="python -m bench projections", description=__doc__).parse_args(
        arguments
    )
    print(describe())
    print(
        ROW.format(
            "set",
            "shape",
            "jaxcon ms",
            "sort ms",
            "optax ms",
            "ratio",
            "difference",
            "compile s (optax)",
        )
    )
    simplex = {
        "jaxcon": sets.Simplex().project,
        "sort": sets.Simplex(algorithm="sort").project,
        "optax": optax.projections.projection_simplex,
    }
    ball = {"jaxcon": sets.L1Ball().project, "optax": optax.projections.projection_l1_ball}
    for name, projections in {"simplex": simplex, "L1 ball": ball}.items():
        for shape in SHAPES:
            x = jax.numpy.asarray(np.random.default_rng(0).standard_normal(shape), "float32")
            runs = {
                k: functools.partial(_run, jax.jit(jax.vmap(f)), x) for k, f in projections.items()
            }
            first = {k: timed(run) for k, run in runs.items()}
            best = best_times(runs)
            row = ROW.format(
                name,
                f"{shape[0]} x {shape[1]}",
                *(f"{best[k] * 1e3:.1f}" if k in best else "-" for k in simplex),
                f"{best['optax'] / best['jaxcon']:.1f}",
                f"{np.abs(first['jaxcon'][1] - first['optax'][1]).max():.0e}",
                "{:.1f} ({:.1f})".format(*(first[k][0] - best[k] for k in ball)),
            )
            print(row, flush=True)


def _run(project, x):
    return project(x).block_until_ready()
