"""Stochastic proximal gradient, with a memory of the penalty's subgradient.

For a penalty h, a gradient m, a diagonal metric D, a learning rate eta and a memory of K steps,

    v = x - eta (m - K y) / D,    x <- prox of (K + 1) eta h in the metric D, at v
    y <- D (v - x) / ((K + 1) eta),    which is a subgradient of h at the new x

At a fixed point y = -m, so that is stationary, whatever K and D. With K = 0 this is the plain
proximal step, in which a minibatch's noise keeps pushing entries off zero. With K > 0, an entry at
zero averages -m over about K steps in its y, and leaves only if that mean exceeds its weight. Under
L1, the other entries move as before. K = steps is L. Xiao's dual averaging (JMLR 11, 2010), and
J. Siegel and J. Xu (2019) give the methods between the two.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcon.backend.layout import working_shapes
from jaxcon.core.arrays import Tree, is_floating, widest
from jaxcon.core.options import check_choice, check_fraction, check_positive, check_rate
from jaxcon.core.precision import full_precision
from jaxcon.linalg.vectors import or_one
from jaxcon.optim.constraints import Part, WithTerms, check_parts, map_parts
from jaxcon.prox.penalty import Penalty, penalty

_REMEMBERED = 0.25  # the share of the steps so far, so that the first gradients are soon forgotten


class ProximalState(NamedTuple):
    steps: Array
    momentum: Tree
    second_moment: Tree  # None without a metric
    subgradient: Tree


def proximal(
    learning_rate: optax.ScalarOrSchedule,
    penalties: Any,
    metric: str | None = None,
    momentum: ArrayLike | None = None,
    *,
    memory: ArrayLike = 10_000,
    b2: ArrayLike = 0.999,
    eps: ArrayLike = 1e-8,
) -> optax.GradientTransformationExtraArgs:
    """SGD or Adam on the loss plus penalties, whose proximal maps leave exact zeros.

    Give `update` the gradient of the loss alone. Nothing may change the updates afterwards.

    Args:
        learning_rate: A number or a schedule.
        penalties: Terms of `jaxcon.prox`, such as `L1`, `GroupL1` and `NuclearNorm`, given as the
            sets are to `projected`. Sets may stand among them.
        metric: None for SGD, or "adam" to divide each step by Adam's root mean square.
        momentum: The decay of the gradient's average: by default 0, or 0.9 with "adam".
        memory: The most steps whose gradients decide together whether an entry leaves zero. With 0,
            each minibatch decides alone.
        b2: The decay of Adam's mean square.
        eps: What Adam adds to its root.

    Returns:
        An optax transformation, whose state has `steps`, `momentum`, `second_moment` and
        `subgradient`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import jaxcon as jc
        >>> optimizer = jc.optim.proximal(0.5, jc.prox.L1(1.0))
        >>> params, gradient = jnp.array([2.0, 0.25]), jnp.array([1.0, 0.0])
        >>> updates, state = optimizer.update(gradient, optimizer.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [1. 0.]
    """
    check_rate("learning_rate", learning_rate)
    check_choice("metric", metric, None, "adam")
    b1 = (0.9 if metric else 0.0) if momentum is None else momentum
    check_fraction("momentum", b1)
    check_fraction("b2", b2)
    check_rate("memory", memory)
    check_positive("eps", eps)
    parts = WithTerms(penalties)

    def check(part: Part) -> None:
        part.require("project", "proximal needs a projection", "Use optim.frank_wolfe.")

    def init(params: Tree) -> ProximalState:
        check_parts(check, parts, params)
        zeros = functools.partial(jax.tree.map, _wide_zeros, params)
        return ProximalState(jnp.zeros((), jnp.int32), zeros(), metric and zeros(), zeros())

    @full_precision
    def update(
        updates: Tree, state: ProximalState, params: Tree = None, **_: Any
    ) -> tuple[Tree, ProximalState]:
        eta = learning_rate(state.steps) if callable(learning_rate) else learning_rate
        steps, K = optax.safe_increment(state.steps), jnp.minimum(_REMEMBERED * state.steps, memory)
        m = _averaged(state.momentum, updates, 1, b1, steps)
        nu = metric and _averaged(state.second_moment, updates, 2, b2, steps)
        D = jax.tree.map(lambda a: jnp.sqrt(a) + eps, nu) if metric else optax.tree.ones_like(m)

        def penalized(part: Part, g: Tree, m: Tree, D: Tree, y: Tree) -> _Moved:
            if metric and isinstance(part.region, Penalty):
                # Where the loss has no gradient yet, the penalty's keeps a step within eta.
                known = lax.cond(state.steps > 0, lambda: part.working(y), lambda: _slope(part))
                D = jax.tree.map(lambda d, y: jnp.fmax(d, jnp.abs(y)), D, known)
            x, found = _proximal_step(part, eta, K, *part.working((m, D, y)))
            return _Moved(part.update_to(x, g), optax.tree.cast_like(found, y))

        def free(_: Tree, g: Tree, m: Tree, D: Tree, y: Tree) -> _Moved:
            step = jax.tree.map(lambda m, d: -eta * m / d, m, D)
            return _Moved(optax.tree.cast_like(step, g), y)

        moved = map_parts(penalized, free, parts, params, updates, m, D, state.subgradient)
        updates, y = (jax.tree.map(lambda a, i=i: a[i], moved, is_leaf=_is_moved) for i in (0, 1))
        return updates, ProximalState(steps, m, nu, y)

    return optax.GradientTransformationExtraArgs(init, update)


class _Moved(NamedTuple):
    update: Tree
    subgradient: Tree


def _is_moved(node: Any) -> bool:
    return isinstance(node, _Moved)


def _proximal_step(part: Part, eta: Any, K: Any, m: Tree, D: Tree, y: Tree) -> tuple[Tree, Tree]:
    """The new x and y."""
    x, each = part.working(part.params), jax.tree.map
    eta, K = part.working((eta, K if isinstance(part.region, Penalty) else 0))
    # A group or a matrix has one weight for all its entries. It keeps the size that D has.
    M = part.ask("metric", D)
    D = optax.tree.scale(optax.tree.norm(D) / optax.tree.norm(M), M)
    v = each(lambda x, m, d, y: x - eta * (m - K * y) / d, x, m, D, y)
    weights = optax.tree.scale(1 / ((K + 1) * or_one(eta)), D)
    new = part.ask("nearest_in_metric", v, weights)
    found = new, each(lambda w, v, new: w * (v - new), weights, v, new)
    return optax.tree.where(eta == 0, (x, y), found)


def _slope(part: Part) -> Tree:
    region = part.region._bound_to(working_shapes(part.params))
    return jax.grad(functools.partial(penalty, region))(part.working(part.params))


def _averaged(old: Tree, gradient: Tree, power: int, decay: Any, steps: Array) -> Tree:
    """The mean of this power of the gradients, with weights that decay and add up to 1."""
    share = jnp.where(steps > 1, (1 - decay) / (1 - decay**steps), 1)

    def each(old: Array, g: Array) -> Array:
        return ((1 - share) * old + share * g.astype(old.dtype) ** power).astype(old.dtype)

    return jax.tree.map(each, old, gradient)


def _wide_zeros(like: Array) -> Array:
    """A long average would round away in 16 bits."""
    return jnp.zeros_like(like, widest([like]) if is_floating(like) else None)
