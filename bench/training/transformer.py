"""A small transformer that predicts the next byte of Python's own language reference."""

from pydoc_data.topics import topics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

WIDTH, HEADS, LAYERS, LENGTH, BATCH, BYTES = 64, 4, 2, 64, 16, 128
Params = dict[str, Any]


def text() -> tuple[np.ndarray, np.ndarray]:
    """For training, and for validation. Topics overlap, so each paragraph is taken only once."""
    paragraphs = sorted({" ".join(p.split()) for t in topics.values() for p in t.split("\n\n")})
    shuffled = "\n".join(np.random.default_rng(0).permutation(paragraphs))
    data = np.frombuffer(shuffled.encode("ascii", "replace"), np.uint8)
    return data[: -len(data) // 10], data[-len(data) // 10 :]


def windows(data: np.ndarray, seed: int, *shape: int) -> np.ndarray:
    starts = np.random.default_rng(seed).integers(len(data) - LENGTH, size=(*shape, 1))
    return data[starts + np.arange(LENGTH + 1)].astype("int32")


def initial(seed: int) -> Params:
    rng = np.random.default_rng(seed)

    def kernel(inputs: int, outputs: int) -> np.ndarray:
        return rng.standard_normal((inputs, outputs), "f4") / inputs**0.5

    def layer() -> Params:
        attention = {name: kernel(WIDTH, WIDTH) for name in "qkvo"}
        return attention | {"up": kernel(WIDTH, 4 * WIDTH), "down": kernel(4 * WIDTH, WIDTH)}

    tables = {"bytes": BYTES, "places": LENGTH}
    return {
        "embed": {name: rng.standard_normal((n, WIDTH), "f4") / 2 for name, n in tables.items()},
        "layers": [layer() for _ in range(LAYERS)],
        "head": np.zeros((WIDTH, BYTES), "f4"),
    }


def loss(params: Params, batch: Any) -> Any:
    x = params["embed"]["bytes"][batch[:, :-1]] + params["embed"]["places"]
    for w in params["layers"]:
        q, k, v = ((_normalised(x) @ w[name]).reshape(*x.shape[:2], HEADS, -1) for name in "qkv")
        x += jax.nn.dot_product_attention(q, k, v, is_causal=True).reshape(x.shape) @ w["o"]
        x += jax.nn.relu(_normalised(x) @ w["up"]) @ w["down"]
    logits = _normalised(x) @ params["head"]
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[:, 1:]).mean()


def _normalised(x: Any) -> Any:
    return x * jax.lax.rsqrt(jnp.mean(x * x, axis=-1, keepdims=True) + 1e-6)
