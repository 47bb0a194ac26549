"""Constraints on functions of the model, by descent in the parameters and ascent in multipliers.

With c the constraints' values and e their running average, the gradient gets the term w'dc/dx, for

    w = multipliers + penalty e,    multipliers <- multipliers + dual_learning_rate c

and both are kept non-negative for an inequality. With e = c this is the augmented Lagrangian. It is
also a PI controller (M. Sohrabi et al., ICML 2024), whose average smooths out minibatch noise.
"""

import inspect
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxcon.core.arrays import Tree
from jaxcon.core.options import check_count, check_fraction, check_rate
from jaxcon.core.solution import Constrained
from jaxcon.optim.groups import Minibatch, zeros_by_group
from jaxcon.optim.metric import has_line_search
from jaxcon.optim.projection import checked_optimizer


class LagrangianState(NamedTuple):
    steps: Array
    multipliers: Constrained
    values: Constrained  # the constraints' running average
    inner: Any


def lagrangian(
    inner: optax.GradientTransformation,
    *,
    eq: Callable[..., Tree] | None = None,
    ineq: Callable[..., Tree] | None = None,
    dual_learning_rate: optax.ScalarOrSchedule = 0.01,
    penalty: optax.ScalarOrSchedule = 1.0,
    decay: ArrayLike = 0.0,
    example_args: tuple[Any, ...] = (),
    groups: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer that is steered towards `eq(params, *args) = 0` and `ineq(params, *args) <= 0`.

    For constraints c with multipliers y, `inner` gets the gradient g + (y + penalty c)' dc/dx, and

        y <- y + dual_learning_rate c

    Both y and that weight are kept non-negative for an inequality. Pass the loss's gradient, and
    any data, as `update(grads, state, params, args=(batch,))`. Where the constraints or their
    gradient are not finite, the update is zero and the state stays.

    Args:
        inner: The optimizer of the parameters, which may itself be `projected`.
        eq: A function that returns an array or a pytree.
        ineq: Likewise.
        dual_learning_rate: The multipliers' step, or integral gain.
        penalty: The weight of the augmented term, or proportional gain. It damps oscillation.
        decay: The decay of the running average that `penalty` acts on; 0 for none.
        example_args: Arrays shaped like `args`, from which `init` finds the multipliers' shapes.
        groups: The number of examples or groups that each get their own multipliers. An array of
            constraints then has a row for each example of the minibatch, and `update` takes their
            groups as `index=`. A group's constraint is the mean of its rows.

    Returns:
        An optax transformation, whose state has `steps`, `multipliers`, `values` and `inner`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import jaxcon as jc
        >>> optimizer = jc.optim.lagrangian(optax.sgd(0.25), eq=jnp.sum, dual_learning_rate=0.5)
        >>> params = jnp.ones(2)
        >>> updates, state = optimizer.update(jnp.zeros(2), optimizer.init(params), params)
        >>> print(updates, state.multipliers.eq)
        [-0.5 -0.5] 1.0
    """
    inner, functions = checked_optimizer(inner), Constrained(eq, ineq)
    if not all(f is None or callable(f) for f in functions) or functions == (None, None):
        raise TypeError("lagrangian needs eq, ineq or both, as functions of the parameters.")
    check_rate("dual_learning_rate", dual_learning_rate)
    check_rate("penalty", penalty)
    check_fraction("decay", decay)
    if groups is not None:
        check_count("groups", groups, 1)

    def evaluate(params: Tree, args: tuple[Any, ...]) -> Constrained:
        values = Constrained(*(None if f is None else f(params, *args) for f in functions))
        return jax.tree.map(
            lambda c: jnp.asarray(c, jnp.promote_types(jnp.result_type(c), "float32")), values
        )

    def scalars(*_: Any) -> Constrained:
        return Constrained(*(f and jnp.zeros((), jnp.float32) for f in functions))

    def init(params: Tree) -> LagrangianState:
        try:  # optax finds the parts that are shaped like the parameters by passing no leaves
            function = evaluate if jax.tree.leaves(params) else scalars
            shapes = jax.eval_shape(function, params, example_args)
        except TypeError as error:
            error.add_note("If the constraints take data, give lagrangian example_args=(batch,).")
            raise
        multipliers, values = (zeros_by_group(shapes, groups) for _ in range(2))
        state = LagrangianState(jnp.zeros((), jnp.int32), multipliers, values, inner.init(params))
        if has_line_search(state):
            raise TypeError(
                "lagrangian cannot steer an optimizer with a line search, which sees the loss "
                "alone. Use one with a learning rate, or minimize(method=AugmentedLagrangian())."
            )
        return state

    def update(
        updates: Tree,
        state: LagrangianState,
        params: Tree = None,
        *,
        args: tuple[Any, ...] = (),
        **extra_args: Any,
    ) -> tuple[Tree, LagrangianState]:
        if params is None:
            raise ValueError("lagrangian needs the parameters: update(grads, state, params).")
        if args and _called_by(optax.MultiSteps):
            raise TypeError(
                "optax.MultiSteps would show the constraints only its last micro-batch. Put it "
                "inside: lagrangian(optax.MultiSteps(optimizer, k), ...)."
            )
        step, gain = (r(state.steps) if callable(r) else r for r in (dual_learning_rate, penalty))
        batch = Minibatch.of(groups, None if groups is None else extra_args.pop("index", None))
        values, pull_back = jax.vjp(lambda params: batch.means(evaluate(params, args)), params)
        kept = jnp.where(state.steps > 0, decay, 0)
        average = jax.tree.map(
            lambda e, c: (kept * e + (1 - kept) * c).astype(e.dtype), state.values, values
        )
        average = batch.where_present(average, state.values)
        weights = _ascended(state.multipliers, gain, average)
        (extra,) = pull_back(optax.tree.cast_like(weights, values))
        updates = jax.tree.map(lambda g, more: (g + more).astype(g.dtype), updates, extra)
        updates, inner_state = inner.update(updates, state.inner, params, **extra_args)
        multipliers = _ascended(state.multipliers, step, values)
        new = LagrangianState(optax.safe_increment(state.steps), multipliers, average, inner_state)
        finite = jnp.array([jnp.isfinite(a).all() for a in jax.tree.leaves((values, extra))]).all()
        skipped = optax.tree.zeros_like(updates), state
        return jax.tree.map(
            lambda a, b: jnp.where(finite & batch.is_valid, a, b), (updates, new), skipped
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _called_by(wrapper: type) -> bool:
    """Whether a method of this class is among the callers. It leaves no other sign."""
    prefix = f"{wrapper.__name__}."
    frames = traceback.walk_stack(inspect.currentframe())
    return any(frame.f_code.co_qualname.startswith(prefix) for frame, _ in frames)


def _ascended(multipliers: Constrained, rate: Any, values: Constrained) -> Constrained:
    eq, ineq = jax.tree.map(lambda m, c: (m + rate * c).astype(m.dtype), multipliers, values)
    return Constrained(eq, jax.tree.map(lambda m: jnp.maximum(m, 0), ineq))
