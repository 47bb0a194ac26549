"""Norm balls whose radii follow the shapes of their layers.

Each then bounds what a layer does to the root mean square (RMS) of its input, whatever its width:
T. Pethick and others, "Training deep learning models with norm-constrained LMOs" (2025).
"""

import math
from typing import Any

import jax
from jax import Array

from jaxcon.core.arrays import Tree
from jaxcon.core.record import Record
from jaxcon.sets.balls import L2Ball
from jaxcon.sets.base import Set
from jaxcon.sets.boxes import LinfBall
from jaxcon.sets.combinators import Product
from jaxcon.sets.slices import axes_in
from jaxcon.sets.spectral import BY_PRODUCTS, SpectralBall


class ScaledByShape(Record):
    constraints: Any


def scaled_by_shape(constraints: Any) -> Any:
    """The sets that `scion` keeps the parameters in, for `make_feasible` and `violations`.

    | set | its radius is multiplied by |
    | --- | --- |
    | `SpectralBall` | sqrt(columns / rows), so the rows are a layer's inputs |
    | `L2Ball` | the root of a vector's length |
    | `LinfBall` | 1 / inputs, which lie along `axis`, or else along all axes but the last |

    Args:
        constraints: As in `projected`. Other sets stay as they are.

    Returns:
        Constraints for any function of `jaxcon.optim`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> rms_ball = jc.optim.scaled_by_shape(jc.sets.L2Ball(1.0))
        >>> print(jc.optim.make_feasible(jnp.full(4, 8.0), rms_ball))
        [1. 1. 1. 1.]
    """
    return constraints if isinstance(constraints, ScaledByShape) else ScaledByShape(constraints)


def scaled_for(region: Set, params: Tree) -> Set:
    """The set for this part of the parameters."""
    if not isinstance(region, SpectralBall | L2Ball | LinfBall):
        return region
    if isinstance(region, L2Ball) and region.axis is None:
        size = sum(leaf.size for leaf in jax.tree.leaves(params))
        return region._with(radius=region.radius * math.sqrt(size))
    if isinstance(region, SpectralBall):
        region = region._with(algorithm=region.algorithm or BY_PRODUCTS)

    def scaled(leaf: Array) -> Set:
        return region._with(radius=vars(region)["radius"] * _factor(region, leaf.shape))

    each = jax.tree.map(scaled, params)
    return each if isinstance(each, Set) else Product(each)


def _factor(region: Any, shape: tuple[int, ...]) -> float:
    if isinstance(region, SpectralBall):
        inputs, outputs = region._shape_of_slice(shape)
        return math.sqrt(outputs / inputs)
    if region.axis is None:
        return 1 / math.prod(shape[:-1])
    length = math.prod(shape[i] for i in axes_in(region.axis, shape))
    return math.sqrt(length) if isinstance(region, L2Ball) else 1 / length
