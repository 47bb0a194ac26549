"""An update of ten matrices within a set, beside Adam alone and Adam with optax's projection."""

import functools
from typing import Any

import jax
import optax

from bench.device.measures import from_limit, seconds
from bench.optimizers import LAYERS, SETS, stepper
from bench.timing import on_accelerator
from jaxcon import optim

PASSES = 7  # Adam reads the gradient, and reads and writes the weights and both moments


def case(name: str, side: int) -> Any:
    (region, project), adam = SETS[name], optax.adam(1e-3)
    grads = list(jax.random.normal(jax.random.key(0), (LAYERS, side, side)) / side**0.5)
    start = jax.jit(optim.make_feasible)(grads, [region] * LAYERS)
    runs = {
        "Adam": stepper(adam, start, grads),
        "jaxcon": stepper(optim.projected(adam, [region] * LAYERS, "euclidean"), start, grads),
        "optax": stepper(adam, start, grads, functools.partial(jax.tree.map, project)),
    }
    for run in runs.values():
        run()

    def measure() -> dict[str, Any]:
        best = seconds(**runs)
        row = {f"{key}, us": time * 1e6 for key, time in best.items()}
        row["cost over Adam"] = best["jaxcon"] / best["Adam"]
        return row | from_limit(best["jaxcon"], PASSES * LAYERS * grads[0].nbytes)

    return measure


def cases() -> dict[str, Any]:
    side = 2048 if on_accelerator() else 128
    names = "box", "L2 ball, columns", "simplex, rows", "L1 ball"
    return {f"{name}, {side} x {side}": functools.partial(case, name, side) for name in names}
