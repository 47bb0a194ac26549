"""Stochastic Frank-Wolfe with momentum.

    m <- beta m + (1 - beta) g,    x <- x + gamma (lmo(m) - x)

S. Pokutta, C. Spiegel and M. Zimmer, "Deep neural network training with Frank-Wolfe" (2020), who
also give the two ways to rescale gamma.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxcon.backend.layout import Layout
from jaxcon.core.arrays import Tree
from jaxcon.core.options import check_choice, check_fraction, check_rate
from jaxcon.linalg.vectors import random_probe, safe_divide
from jaxcon.optim.constraints import Part, map_parts


class FrankWolfeState(NamedTuple):
    steps: Array
    momentum: Tree


def frank_wolfe(
    learning_rate: optax.ScalarOrSchedule,
    constraints: Any,
    momentum: ArrayLike = 0.9,
    rescale: str | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Move feasible parameters towards the lmo of the averaged gradient. Free ones get SGD.

        m <- momentum m + (1 - momentum) g,    params <- params + learning_rate (lmo(m) - params)

    Args:
        learning_rate: A number or a schedule. It is the share of the way to the vertex, unless
            rescaled; no step goes beyond the vertex.
        constraints: Convex sets with an lmo, given as to `projected`.
        momentum: The decay of the gradient's average.
        rescale: "diameter" divides the step by the set's width, so that `learning_rate` is about
            its length. "gradient" makes it as long as SGD's step.

    Returns:
        An optax transformation, whose state has `steps` and `momentum`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import jaxcon as jc
        >>> optimizer = jc.optim.frank_wolfe(0.5, jc.sets.Simplex())
        >>> params, gradient = jnp.array([0.5, 0.5]), jnp.array([4.0, 1.0])
        >>> updates, state = optimizer.update(gradient, optimizer.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [0.25 0.75]
    """
    check_rate("learning_rate", learning_rate)
    check_fraction("momentum", momentum)
    check_choice("rescale", rescale, None, "diameter", "gradient")

    def check(part: Part) -> None:
        part.require("lmo", "frank_wolfe needs an lmo", "Use optim.projected.")
        if not part.region._is_convex:
            raise TypeError(
                f"The {part.region._name} of {part.name} is not convex. Use optim.projected."
            )

    def init(params: Tree) -> FrankWolfeState:
        map_parts(check, lambda _: None, constraints, params)
        return FrankWolfeState(jnp.zeros((), jnp.int32), optax.tree.zeros_like(params))

    def update(
        updates: Tree, state: FrankWolfeState, params: Tree = None, **_: Any
    ) -> tuple[Tree, FrankWolfeState]:
        rate = learning_rate(state.steps) if callable(learning_rate) else learning_rate
        decay = jnp.where(state.steps > 0, momentum, 0)  # the average starts at the first gradient
        average = jax.tree.map(
            lambda g, m: (decay * m + (1 - decay) * g).astype(m.dtype), updates, state.momentum
        )

        def toward_vertex(part: Part, m: Tree) -> Tree:
            x, size = part.working(part.params), optax.tree.norm(part.working(m))
            d = optax.tree.sub(part.ask("lmo", m), x)
            gamma = jnp.asarray(rate, size.dtype)
            if rescale == "diameter":
                gamma = safe_divide(gamma, _width(part))
            elif rescale == "gradient":
                gamma = safe_divide(gamma * size, optax.tree.norm(d))
            # Every vertex is the lmo of zero, and an lmo would hide a NaN.
            gamma = jnp.where(size > 0, jnp.clip(gamma, 0, 1), size)
            target = part.ask("settle", optax.tree.add_scale(x, gamma, d), optax.tree.zeros_like(x))
            return part.update_to(target, m)

        def downhill(_: Tree, m: Tree) -> Tree:
            return jax.tree.map(lambda a: (-rate * a).astype(a.dtype), m)

        updates = map_parts(toward_vertex, downhill, constraints, params, average)
        return updates, FrankWolfeState(optax.safe_increment(state.steps), average)

    return optax.GradientTransformationExtraArgs(init, update)


def _width(part: Part) -> Array:
    """The distance between two opposite extreme points: the diameter of a ball, box or simplex."""
    x = part.working(part.params)
    size = sum(leaf.size for leaf in jax.tree.leaves(x))
    g = Layout.of(x).tree(random_probe(jnp.zeros(size, jax.tree.leaves(x)[0].dtype), 0))
    ends = part.ask("lmo", g), part.ask("lmo", optax.tree.scale(-1, g))
    return optax.tree.norm(optax.tree.sub(*ends))
