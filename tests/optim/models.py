"""One small network in three libraries: a convolution, a normalisation, attention and a head."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import flax.linen as nn
import jax
import pytest

WIDTH = 8


class Model(NamedTuple):
    params: object
    apply: Callable  # (params, an image of 4 x 4 x 2) -> 4 numbers
    outputs: int  # the axis of a kernel along which its outputs lie


class Linen(nn.Module):
    @nn.compact
    def __call__(self, image):
        tokens = nn.LayerNorm()(nn.Conv(WIDTH, (3, 3), name="conv")(image).reshape(-1, WIDTH))
        return nn.Dense(4, name="head")(nn.MultiHeadAttention(2)(tokens).mean(axis=0))


def import_nnx():
    """It uses JAX's private names, so the newest JAX may break it. CI also has Colab's."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def nnx_model():
    nnx = import_nnx()

    class NNX(nnx.Module):
        def __init__(self, rngs):
            self.conv = nnx.Conv(2, WIDTH, (3, 3), rngs=rngs)
            self.norm = nnx.LayerNorm(WIDTH, rngs=rngs)
            self.attention = nnx.MultiHeadAttention(2, WIDTH, decode=False, rngs=rngs)
            self.head = nnx.Linear(WIDTH, 4, rngs=rngs)

        def __call__(self, image):
            tokens = self.norm(self.conv(image).reshape(-1, WIDTH))
            return self.head(self.attention(tokens).mean(axis=0))

    return NNX(nnx.Rngs(0))


class Equinox(eqx.Module):
    conv: eqx.nn.Conv2d
    norm: eqx.nn.LayerNorm
    attention: eqx.nn.MultiheadAttention
    head: eqx.nn.Linear
    activation: Callable

    def __init__(self, key):
        self.conv = eqx.nn.Conv2d(2, WIDTH, 3, padding=1, key=key)
        self.norm = eqx.nn.LayerNorm(WIDTH)
        self.attention = eqx.nn.MultiheadAttention(2, WIDTH, key=key)
        self.head = eqx.nn.Linear(WIDTH, 4, key=key)
        self.activation = jax.nn.relu

    def __call__(self, image):
        tokens = self.activation(self.conv(image.transpose(2, 0, 1))).reshape(WIDTH, -1).T
        tokens = jax.vmap(self.norm)(tokens)
        return self.head(self.attention(tokens, tokens, tokens).mean(axis=0))


def linen():
    return Model(
        jax.jit(Linen().init)(jax.random.key(0), jax.numpy.ones((4, 4, 2))), Linen().apply, -1
    )


def flax_nnx():
    nnx = import_nnx()
    graph, params = nnx.split(nnx_model())
    return Model(params, lambda params, image: nnx.merge(graph, params)(image), -1)


def equinox():
    params, rest = eqx.partition(Equinox(jax.random.key(0)), eqx.is_array)
    return Model(params, lambda params, image: eqx.combine(params, rest)(image), 0)


MODELS = {f.__name__: f for f in (linen, flax_nnx, equinox)}
