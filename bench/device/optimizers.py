"""Ten steps of each optimizer, against float64 on the CPU."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from bench.device.measures import evaluated, float64_on_cpu, judged
from jaxcon import optim, prox, sets

COLUMNS, SPECTRAL = sets.L2Ball(axis=0), sets.SpectralBall(2.0)
OPTIMIZERS = {
    "projected, SGD": lambda: optim.projected(optax.sgd(0.1), COLUMNS),
    "projected, Adam": lambda: optim.projected(optax.adam(0.01), sets.Simplex(axis=0)),
    "projected, spectral": lambda: optim.projected(optax.sgd(0.1), SPECTRAL),
    "frank_wolfe": lambda: optim.frank_wolfe(0.1, COLUMNS),
    "scion": lambda: optim.scion(0.1, SPECTRAL),
    "proximal": lambda: optim.proximal(0.1, prox.GroupL1(5.0)),
    "lagrangian": lambda: optim.lagrangian(optax.sgd(0.1), ineq=lambda w: jnp.mean(w * w) - 0.01),
}


def training(name: str, dtype: str) -> Any:
    """A function from the loss's target to a gradient in that and the weights, and its argument."""
    start, target = np.random.default_rng(0).standard_normal((2, 48, 32), "f4").astype(dtype)
    optimizer = OPTIMIZERS[name]()

    def train(target: Any) -> Any:
        def step(carry: Any, _: None) -> Any:
            updates, state = optimizer.update(carry[0] - target, carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        first = jnp.asarray(start / 20)
        weights = jax.lax.scan(step, (first, optimizer.init(first)), length=10)[0][0]
        return jnp.sum(weights * start), weights

    return jax.grad(train, has_aux=True), target


def check(name: str) -> dict[str, Any]:
    slope, weights = evaluated(*training(name, "float32"))
    with float64_on_cpu():
        right = evaluated(*training(name, "float64"))
    return judged(weights=(weights, right[1], 1e-4), gradient=(slope, right[0], 1e-2))


def cases() -> dict[str, Any]:
    return {name: lambda name=name: functools.partial(check, name) for name in OPTIMIZERS}
