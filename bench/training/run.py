"""Scion against AdamW and Muon on a small transformer, and spectral projections of real weights."""

import argparse
import functools
import itertools
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from bench.timing import describe, timed
from bench.training import transformer
from jaxcon import optim, sets


def norms(radius: Any) -> dict[str, Any]:
    """Those of the paper, for an input layer, hidden layers and an output layer."""
    hidden, head = sets.SpectralBall(radius), sets.LinfBall(4 * radius)
    return {"embed": sets.L2Ball(radius, axis=-1), "layers": hidden, "head": head}


def with_adam_at_the_ends(hidden: Any, rate: Any, share: Any) -> Any:
    """AdamW takes the embeddings and the head, at this multiple of the rate."""
    ends = optax.adamw(lambda k: share * rate(k), b2=0.95, weight_decay=0.01)
    labels = {"embed": "ends", "layers": "hidden", "head": "ends"}
    return optax.partition({"hidden": hidden, "ends": ends}, labels)


def adamw(rate: Any, share: Any) -> Any:
    return with_adam_at_the_ends(optax.adamw(rate, b2=0.95, weight_decay=0.1), rate, share)


def muon(rate: Any, share: Any) -> Any:
    return with_adam_at_the_ends(optax.contrib.muon(rate, weight_decay=0.01), rate, share)


def scion(rate: Any, radius: Any) -> Any:
    return optim.scion(lambda k: rate(k) / radius, norms(radius))


# Each is tuned on a grid of one size: four peak rates, and three values of its second number.
GRIDS = {
    adamw: ((0.003, 0.006, 0.012, 0.024), (4.0, 8.0, 16.0)),
    muon: ((0.01, 0.02, 0.04, 0.08), (1.0, 2.0, 4.0)),
    scion: ((0.025, 0.05, 0.1, 0.2), (4.0, 8.0, 16.0)),
}


@functools.partial(jax.jit, static_argnums=0)
def train(make: Any, peak: Any, second: Any, params: Any, batches: Any, held_out: Any) -> Any:
    """The validation loss, and for Scion the most that a norm ever was above its radius."""
    steps, limits = len(batches), optim.scaled_by_shape(norms(second))

    def rate(k: Any) -> Any:
        return peak * jnp.minimum(jnp.minimum((k + 1) / (0.05 * steps), 1), 2 * (1 - k / steps))

    def step(carry: Any, batch: Any) -> Any:
        updates, state = optimizer.update(jax.grad(transformer.loss)(carry[0], batch), *carry[::-1])
        params = optax.apply_updates(carry[0], updates)
        excess = optim.violations(params, limits) if make is scion else 0.0
        return (params, state), jnp.max(jnp.array(jax.tree.leaves(excess)))

    optimizer = make(rate, second)
    (params, _), excess = jax.lax.scan(step, (params, optimizer.init(params)), batches)
    return transformer.loss(params, held_out), excess.max()


def race(steps: int, seeds: int) -> None:
    """The grid is searched with one seed, and its best point is then run with others."""
    training, validation = transformer.text()

    def run(make: Any, point: Any, seed: int) -> Any:
        batches = transformer.windows(training, seed, steps, transformer.BATCH)
        held_out = transformer.windows(validation, 0, 512)
        return np.array(train(make, *point, transformer.initial(seed), batches, held_out))

    for make, grid in GRIDS.items():
        tried = {point: run(make, point, 0)[0] for point in itertools.product(*grid)}
        print(make.__name__, {point: round(float(loss), 3) for point, loss in tried.items()})
        best = min(tried, key=lambda point: np.nan_to_num(tried[point], nan=np.inf))
        losses, excesses = np.transpose([run(make, best, 1 + seed) for seed in range(seeds)])
        mean, each = statistics.mean(losses), ", ".join(f"{loss:.3f}" for loss in losses)
        bounded = f"; no norm was over its radius by more than {max(excesses):.0e}" * (
            make is scion
        )
        print(f"  at {best}: validation loss {mean:.3f} ({each}){bounded}", flush=True)


def real_weights() -> None:
    """Each matrix of distilgpt2's layers, capped at half and at a thirtieth of its norm."""
    import huggingface_hub
    import safetensors.numpy

    path = huggingface_hub.hf_hub_download("distilbert/distilgpt2", "model.safetensors")
    errors, excesses, times = [], [], []
    for name, W in safetensors.numpy.load_file(path).items():
        if ".h." in name and W.ndim == 2:
            U, values, Vt = np.linalg.svd(W.astype(float), full_matrices=False)
            for radius in np.float32([values[0] / 2, values[0] / 30]):
                ball, exact = sets.SpectralBall(radius, "newton-schulz"), np.minimum(values, radius)
                seconds, found = timed(lambda ball=ball, W=W: np.float64(ball.project(W)))
                errors.append(np.linalg.norm(found - U * exact @ Vt) / np.linalg.norm(exact))
                excesses.append(np.linalg.norm(found, 2) / radius - 1)
                times.append(seconds)
    print(f"{len(errors)} projections by products, in {statistics.median(times):.1f} s each:")
    print(f"  at most {max(errors):.0e} from the SVD's, and {max(excesses):.0e} outside the ball")


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench training", description=__doc__)
    parser.add_argument(
        "--parts", nargs="+", choices=["race", "weights"], default=["race", "weights"]
    )
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args(arguments)
    print(describe())
    if "race" in options.parts:
        race(options.steps, options.seeds)
    if "weights" in options.parts:
        real_weights()
