"""The diagonal metric by which an adaptive optimizer divides its steps.

Its formula differs between optimizers, in where eps stands and whether there is a root, and the
state does not hold eps. So the metric is measured: it is the inverse of the update's slope in the
gradient, at the optimizer's present second moment.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcon.core.arrays import Tree

_SECOND_MOMENTS = ("nu_max", "nu", "sum_of_squares")  # of AMSGrad, Adam and RMSProp, and Adagrad
_TINY = 1e-30  # keeps the slope of a square root finite
_ADVICE = "pass a function from its state to the weights, or use metric='euclidean'."


def holds(state: Any, *kinds: type) -> bool:
    """Whether any part of an optimizer's state is of one of these classes."""
    parts = jax.tree.leaves(state, lambda part: isinstance(part, kinds))
    return any(isinstance(part, kinds) for part in parts)


def second_moment(state: Any) -> str:
    """The name of the one second moment in this state."""
    if holds(state, optax.ScaleByRStdDevState):
        raise ValueError(f"metric='diagonal' cannot measure a centred RMSProp; {_ADVICE}")
    for name in _SECOND_MOMENTS:
        if len(optax.tree.get_all_with_path(state, name)) == 1:
            return name
    raise ValueError(
        "metric='diagonal' needs an optimizer with one second moment, such as Adam. For any "
        f"other, {_ADVICE}"
    )


def measured_metric(update: Callable[..., Any], before: Any, after: Any, params: Tree) -> Tree:
    """The weights of the step that took `update`'s state from `before` to `after`."""
    name, zeros = second_moment(after), optax.tree.zeros_like(params)
    moment = optax.tree.get(after, name)
    # With no momentum and no weights, clipping, decay and trust ratios all stay out of the slope.
    if len(momenta := optax.tree.get_all_with_path(before, "mu")) == 1:
        before = optax.tree.set(before, mu=optax.tree.zeros_like(momenta[0][1]))

    def step(gradient: Tree, moment: Tree) -> tuple[Tree, Any]:
        return update(gradient, optax.tree.set(before, **{name: moment}), zeros)

    # From this moment, a zero gradient leads to the present one.
    decay = optax.tree.get(step(zeros, optax.tree.ones_like(moment))[1], name)
    earlier = jax.tree.map(lambda nu, d: nu / jnp.clip(d, 1e-3, 1) + _TINY, moment, decay)
    _, slope = jax.jvp(lambda g: step(g, earlier)[0], (zeros,), (optax.tree.ones_like(params),))
    return jax.tree.map(_inverse_size, slope)


def _inverse_size(slope: Array) -> Array:
    """Any weight will do for an entry that takes no step."""
    size = jnp.abs(slope).astype(jnp.promote_types(slope.dtype, "float32"))
    return jnp.where(size > _TINY, 1 / jnp.maximum(size, _TINY), 1 / _TINY)
