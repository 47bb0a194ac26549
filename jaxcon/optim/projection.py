"""Any optax optimizer, followed by a projection.

An optimizer that scales each entry of its step by its own number turns the step away from the
gradient. On the boundary, a Euclidean projection can then cancel it at a point that is not
stationary. Projecting in the optimizer's metric mends that. So does giving the optimizer the
gradient mapping G = (x - project(x - tg)) / t, which is zero only at stationary points. As -G
points into the set, no step that goes against G can be cancelled.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxcon.backend.layout import Layout
from jaxcon.core.arrays import Tree
from jaxcon.core.options import check_choice
from jaxcon.linalg.vectors import safe_divide
from jaxcon.optim.constraints import Part, check_parts, map_parts
from jaxcon.optim.metric import (
    Scaling,
    has_line_search,
    holds,
    measured_metric,
    scaling_of,
    second_moment,
)

# The length of tg lies between those of the optimizer's step and of x. It shrinks with the learning
# rate, so noise leaves no bias, but more slowly, so that the steps' own jitter leaves none either.
_STEPS_AHEAD, _LEAST_SHARE = 10, 1e-3


def projected(
    inner: optax.GradientTransformation,
    constraints: Any,
    metric: str | Callable[[Any], Tree] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer whose updates leave the parameters feasible.

        params <- project(params + update of inner)

    Args:
        inner: An optimizer, with its learning rate. Nothing may change the updates afterwards.
        constraints: A set, a pytree prefix of sets with None for free parts, or a rule: a
            function from a leaf's `(path, leaf)`, or its path alone, to its set or None.
        metric: None, to do for each convex set what makes `inner` settle at a stationary point;
            "euclidean"; "diagonal", to project in the metric by which Adam, RMSProp or Adagrad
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
        check_choice("metric", metric, None, "euclidean", "diagonal")
    inner, is_given = checked_optimizer(inner), metric not in (None, "euclidean")
    scalings: dict[Any, Scaling] = {}

    def check(state: Any, part: Part) -> None:
        part.require("project", "projected needs a projection", "Use optim.frank_wolfe.")
        if is_given:
            needs = "A metric needs a weighted projection"
            part.require("project_in_metric", needs, "Leave metric out.")
        if metric is None and part.region._is_convex:
            _refuse_searches(state)

    def init(params: Tree) -> Any:
        state = inner.init(params)
        check_parts(functools.partial(check, state), constraints, params)
        if is_given and jax.tree.leaves(params):
            (metric if callable(metric) else second_moment)(state)
        return state

    def update(
        updates: Tree, state: Any, params: Tree = None, **extra_args: Any
    ) -> tuple[Tree, Any]:
        step, before = functools.partial(inner.update, **extra_args), state
        parts = check_parts(functools.partial(check, state), constraints, params)
        key, scaling = jax.tree.structure(params), Scaling.UNIFORM
        if metric is None and any(part.region._is_convex for part in parts):
            if key not in scalings:
                scalings[key] = scaling_of(step, updates, before, params)
            scaling = scalings[key]

        def is_weighted(part: Part) -> bool:
            return is_given or (not _is_plain(scaling, part) and _has_metric(scaling, part))

        def is_mapped(part: Part) -> bool:
            return not _is_plain(scaling, part) and not _has_metric(scaling, part)

        def mapped(part: Part, gradient: Tree, trial: Tree) -> Tree:
            return _gradient_mapping(part, gradient, trial) if is_mapped(part) else gradient

        def corrected(part: Part, update: Tree, *weights: Tree) -> Tree:
            moved = jax.tree.map(jnp.add, part.working(part.params), part.working(update))
            if is_weighted(part):
                return part.update_to(part.ask("project_in_metric", moved, *weights), update)
            return part.update_to(part.ask("project", moved), update)

        if any(map(is_mapped, parts)):
            trial = step(updates, before, params)[0]
            updates = map_parts(mapped, _unchanged, constraints, params, updates, trial)
        updates, state = step(updates, before, params)
        weights = [metric(state)] if callable(metric) else []
        if not weights and any(map(is_weighted, parts)):
            weights = [measured_metric(step, before, state, params)]
        return map_parts(corrected, _unchanged, constraints, params, updates, *weights), state

    return optax.GradientTransformationExtraArgs(init, update)


def _unchanged(_: Tree, given: Tree, *others: Tree) -> Tree:
    return given


def _is_plain(scaling: Scaling, part: Part) -> bool:
    """Whether a Euclidean projection is all that this part needs, or can be given."""
    is_box = part.region._is_box and scaling != Scaling.MIXED
    return scaling == Scaling.UNIFORM or is_box or not part.region._is_convex


def _has_metric(scaling: Scaling, part: Part) -> bool:
    return scaling == Scaling.MEASURED and part.region._offers("project_in_metric")


def _gradient_mapping(part: Part, gradient: Tree, trial: Tree) -> Tree:
    """`trial` is the step that the optimizer would take for the gradient itself."""
    given, g, trial = map(part.working, (part.params, gradient, trial))
    # Parameters that start outside, or were rounded, would otherwise show a slope that f lacks.
    x, norm = part.ask("project", given), optax.tree.norm
    ahead = jnp.maximum(_STEPS_AHEAD * norm(trial), jnp.sqrt(norm(trial) * norm(x)))
    t = safe_divide(jnp.maximum(ahead, _LEAST_SHARE * norm(x)), norm(g))
    t = jnp.where((norm(g) > 0) & (t > 0), t, 1)
    move = optax.tree.sub(x, part.ask("project", optax.tree.add_scale(x, -t, g)))
    return Layout.of(gradient).cast(optax.tree.scale(1 / t, move))


def _refuse_searches(state: Any) -> None:
    is_lbfgs = holds(state, optax.ScaleByLBFGSState)
    if is_lbfgs or has_line_search(state):
        raise TypeError(
            f"projected cannot take {'L-BFGS' if is_lbfgs else 'a line search'}, which knows "
            "nothing of the set and would settle at a wrong point. Use jaxcon.minimize, or an "
            "optimizer such as Adam."
        )


def checked_optimizer(inner: Any) -> optax.GradientTransformationExtraArgs:
    if not (hasattr(inner, "init") and hasattr(inner, "update")):
        raise TypeError(
            f"inner must be an optax optimizer, such as optax.adam(1e-3); got {inner!r}."
        )
    return optax.with_extra_args_support(inner)
