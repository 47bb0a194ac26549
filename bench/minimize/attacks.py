"""Attacks on a ReLU network under `vmap(minimize)`, against a hand-written projected gradient."""

import argparse
import collections
import itertools
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxcon as jc
from bench.timing import best_times, describe

TRAINED_ON, RADIUS, L1_RADIUS = 1200, 0.08, 2.0
SIZES = (0.003, 0.01, 0.03, 0.1)  # of the loop's first step
MOST_STEPS = 1000
SAME = 1e-3  # the share within which two mean losses count as the same


def network(count: int) -> tuple[Callable[..., Array], Array, Array]:
    """The log-probability of an image's label after a change to it, and unseen digits."""
    from sklearn.datasets import load_digits
    from sklearn.neural_network import MLPClassifier

    images, labels = load_digits(return_X_y=True)
    net = MLPClassifier((64, 64), learning_rate_init=0.01, max_iter=30, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        net.fit(images[:TRAINED_ON] / 16, labels[:TRAINED_ON])

    def loss(delta: Array, image: Array, label: Array) -> Array:
        h = image + delta
        for W, b in zip(net.coefs_[:-1], net.intercepts_[:-1], strict=True):
            h = jax.nn.relu(h @ W + b)
        return jax.nn.log_softmax(h @ net.coefs_[-1] + net.intercepts_[-1])[label]

    unseen = slice(TRAINED_ON, TRAINED_ON + count)
    return loss, jnp.asarray(images[unseen] / 16), jnp.asarray(labels[unseen])


def bounds(image: Array) -> tuple[Array, Array]:
    return jnp.maximum(-RADIUS, -image), jnp.minimum(RADIUS, 1 - image)


def by_hand(loss: Any, size: float, steps: int, image: Array, label: Array) -> Array:
    """The loss after steps along the gradient's sign, whose size falls to zero."""

    def step(k: Array, delta: Array) -> Array:
        sign = jnp.sign(jax.grad(loss)(delta, image, label))
        return jnp.clip(delta - size * (1 - k / steps) * sign, *bounds(image))

    return loss(lax.fori_loop(0, steps, step, jnp.zeros_like(image)), image, label)


def in_l1_balls(loss: Any, images: Array, labels: Array) -> None:
    """The same attacks, on the box of images cut by an L1 ball."""

    def attack(method: Any, image: Array, label: Array) -> jc.Solution:
        allowed = jc.sets.Intersection(jc.sets.Box(0, 1), jc.sets.L1Ball(L1_RADIUS, center=image))
        return jc.minimize(loss, image, allowed, (jnp.zeros_like(image), label), method)

    for method in (jc.FrankWolfe(), jc.ProjectedGradient()):
        run = partial(jax.jit(jax.vmap(partial(attack, method))), images, labels)
        found, seconds = run(), best_times({"": lambda run=run: run().x.block_until_ready()}, 2, 1)
        print(
            f"In an L1 ball, {type(method).__name__}: {seconds[''] * 1e3:.0f} ms, mean loss "
            f"{found.objective.mean():.5f}, at most {np.max(found.steps)} steps, "
            f"{dict(collections.Counter(found.status_name.tolist()))}"
        )


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench attacks", description=__doc__)
    parser.add_argument("--count", type=int, default=256)
    loss, images, labels = network(parser.parse_args(arguments).count)

    @jax.jit
    @jax.vmap
    def attack(image: Array, label: Array) -> jc.Solution:
        return jc.minimize(loss, jnp.zeros_like(image), jc.sets.Box(*bounds(image)), (image, label))

    found = attack(images, labels)
    goal = found.objective.mean()
    loop = jax.jit(jax.vmap(partial(by_hand, loss), (None, None, 0, 0)))
    for steps, size in itertools.product(range(5, MOST_STEPS, 5), SIZES):
        if (reached := loop(size, steps, images, labels).mean()) <= goal + SAME * abs(goal):
            break
    else:
        raise SystemExit(f"No loop by hand reaches {goal:.5f} in {MOST_STEPS} steps.")
    times = best_times(
        {
            "jaxcon": lambda: jax.block_until_ready(attack(images, labels)),
            "by hand": lambda: loop(size, steps, images, labels).block_until_ready(),
        }
    )
    print(describe())
    print(f"jaxcon:  mean loss {goal:.5f}, at most {np.max(found.steps)} steps")
    print(f"by hand: mean loss {reached:.5f}, {steps} steps from a size of {size}")
    print(", ".join(f"{name} {seconds * 1e3:.1f} ms" for name, seconds in times.items()))
    print(f"jaxcon takes {times['jaxcon'] / times['by hand']:.1f} times as long")
    in_l1_balls(loss, images, labels)
