"""The diagonal metric by which an adaptive optimizer divides its steps.

Its formula differs between optimizers, in where eps stands and whether there is a root, and the
state does not hold eps. So the metric is measured: it is the inverse of the update's slope in the
gradient, at the optimizer's present second moment.
"""

import enum
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcon.backend.jaxprs import equations
from jaxcon.core.arrays import Tree

_SECOND_MOMENTS = ("nu_max", "nu", "sum_of_squares")  # of AMSGrad, Adam and RMSProp, and Adagrad
_TINY = 1e-30  # keeps the slope of a square root finite
_ADVICE = "pass a function from its state to the weights, or leave metric out."
_MEASURABLE = (
    optax.ScaleByAdamState,
    optax.ScaleByAmsgradState,
    optax.ScaleByRmsState,
    optax.ScaleByRssState,
)
# These are linear, or in an optimizer only serve a norm or a test for NaN.
_LINEAR = re.compile(
    "abs|add|broadcast_in_dim|concatenate|cond|convert_element_type|copy|eq|integer_pow|is_finite|"
    "jit|ne|neg|pvary|real|reshape|select_n|square|stop_gradient|sub"
)


class Scaling(enum.Enum):
    """How an optimizer turns gradients into a step."""

    UNIFORM = enum.auto()  # all entries alike, as SGD does with or without momentum
    MEASURED = enum.auto()  # each by its own weight, which `measured_metric` finds
    ENTRYWISE = enum.auto()  # each in some other way
    MIXED = enum.auto()  # with products of matrices


def scaling_of(update: Callable[..., Any], gradients: Tree, state: Any, params: Tree) -> Scaling:
    """By the operations that the update does on arrays."""
    program = jax.make_jaxpr(lambda: update(gradients, state, params)[0])()
    operations = [e for e in equations(program) if any(v.aval.ndim for v in e.outvars)]
    if any(e.primitive.name == "dot_general" for e in operations):
        return Scaling.MIXED
    if all(map(_treats_entries_alike, operations)):
        return Scaling.UNIFORM
    is_known = holds(state, *_MEASURABLE) and _one_moment(state) is not None
    return Scaling.MEASURED if is_known else Scaling.ENTRYWISE


def _treats_entries_alike(equation: Any) -> bool:
    if equation.primitive.name not in ("mul", "div"):
        return _LINEAR.fullmatch(equation.primitive.name) is not None
    left, right = equation.invars
    return left is right or not (left.aval.ndim and right.aval.ndim)


def has_line_search(state: Any) -> bool:
    return holds(state, optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState)


def _one_moment(state: Any) -> str | None:
    found = (k for k in _SECOND_MOMENTS if len(optax.tree.get_all_with_path(state, k)) == 1)
    return None if holds(state, optax.ScaleByRStdDevState) else next(found, None)


def holds(state: Any, *kinds: type) -> bool:
    """Whether any part of an optimizer's state is of one of these classes."""
    parts = jax.tree.leaves(state, lambda part: isinstance(part, kinds))
    return any(isinstance(part, kinds) for part in parts)


def second_moment(state: Any) -> str:
    """The name of the one second moment in this state."""
    if holds(state, optax.ScaleByRStdDevState):
        raise ValueError(f"metric='diagonal' cannot measure a centred RMSProp; {_ADVICE}")
    if name := _one_moment(state):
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
