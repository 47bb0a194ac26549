"""Stochastic Frank-Wolfe with momentum.

    m <- beta m + (1 - beta) g,    x <- x + gamma (lmo(m) - x)

S. Pokutta, C. Spiegel and M. Zimmer, "Deep neural network training with Frank-Wolfe" (2020), who
also give the two ways to rescale gamma. Scion is the same method on the norm balls of `radii.py`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxcon.backend.layout import Layout
from jaxcon.core.arrays import Tree, widest
from jaxcon.core.options import check_choice, check_flag, check_fraction, check_rate
from jaxcon.linalg.vectors import normalize, random_probe, safe_divide
from jaxcon.optim.constraints import Part, check_parts, map_parts
from jaxcon.optim.radii import scaled_by_shape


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
    check_choice("rescale", rescale, None, "diameter", "gradient")

    def downhill(rate: Any, m: Tree) -> Tree:
        return jax.tree.map(lambda a: (-rate * a).astype(a.dtype), m)

    toward = functools.partial(_toward_vertex, rescale)
    return _by_lmo("frank_wolfe", learning_rate, constraints, momentum, toward, downhill)


def scion(
    learning_rate: optax.ScalarOrSchedule,
    constraints: Any,
    momentum: ArrayLike = 0.9,
    constrained: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """Scion: stochastic Frank-Wolfe on norm balls, whose radii are `scaled_by_shape`.

        m <- momentum m + (1 - momentum) g,    params <- params + learning_rate (lmo(m) - params)

    A step's length is about `learning_rate` times the radius, whatever the gradient's size. A free
    parameter moves against m by `learning_rate`, as a root mean square.

    Args:
        learning_rate: A number or a schedule.
        constraints: Convex sets with an lmo, given as to `projected`. A `SpectralBall` uses matrix
            products, unless it asks for "svd".
        momentum: The decay of the gradient's average.
        constrained: False leaves out `- params`. The balls then only shape the steps.

    Returns:
        An optax transformation, whose state has `steps` and `momentum`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> optimizer = jc.optim.scion(0.1, jc.sets.SpectralBall(2.0))
        >>> params, gradient = jnp.zeros((2, 2)), jnp.array([[9.0, 1.0], [1.0, -1.0]])
        >>> updates, state = optimizer.update(gradient, optimizer.init(params), params)
        >>> print(np.linalg.svdvals(updates).round(3))
        [0.2 0.2]
    """
    check_flag("constrained", constrained)

    def along_vertex(rate: Any, part: Part, m: Tree) -> Tree:
        size = optax.tree.norm(part.working(m))
        step = optax.tree.scale(jnp.where(size > 0, rate, size), part.ask("lmo", m))
        return Layout.of(m).cast(step)

    def normalised(rate: Any, m: Tree) -> Tree:
        def each(a: Array) -> Array:
            direction = normalize(a.ravel().astype(widest([a])))[1].reshape(a.shape)
            return (-rate * a.size**0.5 * direction).astype(a.dtype)

        return jax.tree.map(each, m)

    step = functools.partial(_toward_vertex, None) if constrained else along_vertex
    return _by_lmo("scion", learning_rate, scaled_by_shape(constraints), momentum, step, normalised)


def _by_lmo(
    name: str, learning_rate: Any, constraints: Any, momentum: Any, step: Any, free_step: Any
) -> optax.GradientTransformationExtraArgs:
    """Average the gradients into m, and update by `step(rate, part, m)` or `free_step(rate, m)`."""
    check_rate("learning_rate", learning_rate)
    check_fraction("momentum", momentum)

    def check(part: Part) -> None:
        part.require("lmo", f"{name} needs an lmo", "Use optim.projected.")
        if not part.region._is_convex:
            raise TypeError(
                f"The {part.region._name} of {part.name} is not convex. Use optim.projected."
            )

    def init(params: Tree) -> FrankWolfeState:
        check_parts(check, constraints, params)
        return FrankWolfeState(jnp.zeros((), jnp.int32), optax.tree.zeros_like(params))

    def update(
        updates: Tree, state: FrankWolfeState, params: Tree = None, **_: Any
    ) -> tuple[Tree, FrankWolfeState]:
        rate = learning_rate(state.steps) if callable(learning_rate) else learning_rate
        decay = jnp.where(state.steps > 0, momentum, 0)  # the average starts at the first gradient
        average = jax.tree.map(
            lambda g, m: (decay * m + (1 - decay) * g).astype(m.dtype), updates, state.momentum
        )
        in_set, free = functools.partial(step, rate), lambda _, m: free_step(rate, m)
        updates = map_parts(in_set, free, constraints, params, average)
        return updates, FrankWolfeState(optax.safe_increment(state.steps), average)

    return optax.GradientTransformationExtraArgs(init, update)


def _toward_vertex(rescale: str | None, rate: Any, part: Part, m: Tree) -> Tree:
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
    # In 16 bits the pull towards zero can round away, while the push towards the vertex does not.
    is_coarse = any(a.dtype.itemsize < 4 for a in jax.tree.leaves(part.params))
    if is_coarse and part.region._offers("project"):
        target = part.ask("project", target)
    return part.update_to(target, m)


def _width(part: Part) -> Array:
    """The distance between two opposite extreme points: the diameter of a ball, box or simplex."""
    x = part.working(part.params)
    size = sum(leaf.size for leaf in jax.tree.leaves(x))
    g = Layout.of(x).tree(random_probe(jnp.zeros(size, jax.tree.leaves(x)[0].dtype), 0))
    ends = part.ask("lmo", g), part.ask("lmo", optax.tree.scale(-1, g))
    return optax.tree.norm(optax.tree.sub(*ends))
