"""LAPACK's decompositions, made safe under `vmap`.

On CPU, jaxlib spreads a batch of them over the threads on which XLA also runs independent
operations, and waits. Two such batches at once can take every thread, and then wait forever. So on
CPU a batch goes one matrix at a time.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, which `vmap` turns into a loop on CPU."""
    looped = jax.custom_batching.custom_vmap(function)

    @looped.def_vmap
    def batch(size: int, batched: list[bool], *arrays: Any) -> tuple[Any, Any]:
        pairs = zip(arrays, batched, strict=True)
        each = [a if is_batched else lax.broadcast(a, (size,)) for a, is_batched in pairs]
        result = lax.platform_dependent(
            each,
            cpu=lambda each: lax.map(lambda one: looped(*one), each),
            default=lambda each: jax.vmap(function)(*each),
        )
        return result, jax.tree.map(lambda _: True, result)

    differentiable = jax.custom_jvp(lambda *arrays: looped(*arrays))
    differentiable.defjvp(functools.partial(jax.jvp, function))
    return differentiable


eigh = one_at_a_time(lambda S: tuple(jnp.linalg.eigh(S)))
svd = one_at_a_time(lambda X: tuple(jnp.linalg.svd(X, full_matrices=False)))
singular_values = one_at_a_time(lambda X: jnp.linalg.svd(X, compute_uv=False))
# LAPACK stores by columns. A symmetric K and an upper factor let it work with no transposition.
cholesky = one_at_a_time(lambda K: lax.linalg.cholesky(K.T, symmetrize_input=False).T)
cholesky_solve = one_at_a_time(lambda U, b: jax.scipy.linalg.cho_solve((U.T, True), b))
