"""Calls to LAPACK that cannot deadlock under `vmap`.

On CPU, jaxlib spreads a batch of them over the threads on which XLA also runs independent
operations, and waits. Two such batches at once can take every thread, and then wait forever. So on
CPU a batch goes one matrix at a time.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun

from jaxcon.backend.lockstep import in_turn
from jaxcon.backend.tuning import LARGEST_ELIMINATION
from jaxcon.core.precision import full_precision


def prefers_lapack(n: int) -> bool:
    """Whether LAPACK factors a matrix of this size faster than a loop over its rows."""
    return n > LARGEST_ELIMINATION


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`in_turn`, for a function of arrays that may be differentiated."""
    looped = in_turn(function)
    differentiable = jax.custom_jvp(lambda *arrays: looped(*arrays))
    differentiable.defjvp(functools.partial(_jvp, function))
    return differentiable


@full_precision
def _jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """The decomposition stays in the loop, and the products that make its tangent do not."""
    linearize = functools.partial(jax.linearize, function)
    closed, shapes = jax.make_jaxpr(linearize, return_shape=True)(*primals)
    found = one_at_a_time(jaxpr_as_fun(closed))(*primals)
    result, linear = jax.tree.unflatten(jax.tree.structure(shapes), found)
    return result, linear(*tangents)
