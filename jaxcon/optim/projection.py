"""Any optax optimizer, followed by a projection."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxcon.core.arrays import Tree
from jaxcon.core.options import check_choice
from jaxcon.optim.constraints import Part, map_parts
from jaxcon.optim.metric import measured_metric, second_moment


def projected(
    inner: optax.GradientTransformation,
    constraints: Any,
    metric: str | Callable[[Any], Tree] = "euclidean",
) -> optax.GradientTransformationExtraArgs:
    """An optimizer whose updates leave the parameters feasible.

        params <- project(params + update of inner)

    Args:
        inner: An optimizer, with its learning rate. Nothing may change the updates afterwards.
        constraints: A set, a pytree prefix of sets with None for free parts, or a rule: a
            function from a leaf's `(path, leaf)`, or its path alone, to its set or None.
        metric: "euclidean"; "diagonal", to project in the metric by which Adam, RMSProp or Adagrad
            divides its steps; or a function from the state of `inner` to such weights.

    Returns:
        An optax transformation, whose state is that of `inner`. Its `update` needs the parameters.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import jaxcon as jc
        >>> optimizer = jc.optim.projected(optax.sgd(0.5), jc.sets.NonNegative())
        >>> params, gradient = jnp.ones(2), jnp.array([4.0, 1.0])
        >>> updates, state = optimizer.update(gradient, optimizer.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [0.  0.5]
    """
    if not callable(metric):
        check_choice("metric", metric, "euclidean", "diagonal")
    inner = checked_optimizer(inner)
    euclidean = metric == "euclidean"

    def check(part: Part) -> None:
        part.require("project", "projected needs a projection", "Use optim.frank_wolfe.")
        if not euclidean:
            needs = "A metric needs a weighted projection"
            part.require("project_in_metric", needs, "Use metric='euclidean'.")

    def init(params: Tree) -> Any:
        state = inner.init(params)
        map_parts(check, lambda _: None, constraints, params)
        if not euclidean:
            (metric if callable(metric) else second_moment)(state)
        return state

    def corrected(part: Part, update: Tree, *weights: Tree) -> Tree:
        check(part)
        moved = jax.tree.map(jnp.add, part.working(part.params), part.working(update))
        target = part.ask("project" if euclidean else "project_in_metric", moved, *weights)
        return part.update_to(target, update)

    def update(
        updates: Tree, state: Any, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, Any]:
        step, before = functools.partial(inner.update, **extra_args), state
        updates, state = step(updates, before, params)
        weights = [metric(state)] if callable(metric) else []
        if metric == "diagonal" and params is not None:
            weights = [measured_metric(step, before, state, params)]
        updates = map_parts(corrected, lambda _, u, *w: u, constraints, params, updates, *weights)
        return updates, state

    return optax.GradientTransformationExtraArgs(init, update)


def checked_optimizer(inner: Any) -> optax.GradientTransformationExtraArgs:
    if not (hasattr(inner, "init") and hasattr(inner, "update")):
        raise TypeError(
            f"inner must be an optax optimizer, such as optax.adam(1e-3); got {inner!r}."
        )
    return optax.with_extra_args_support(inner)
