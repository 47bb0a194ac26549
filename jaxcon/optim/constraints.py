"""The parts of the parameters with their sets, and updates that land inside those."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.layout import Layout, working_shapes
from jaxcon.core.arrays import Tree, as_floating, widest
from jaxcon.core.precision import epsilon, full_precision
from jaxcon.optim.matching import matched
from jaxcon.optim.radii import ScaledByShape, scaled_for
from jaxcon.sets.base import Set, ask


class WithTerms(NamedTuple):
    """Constraints among which a term of `prox` may stand for a set."""

    constraints: Any


class Part(NamedTuple):
    """A subtree of the parameters that one set constrains."""

    name: str
    region: Set
    params: Tree

    def require(self, oracle: str, needs: str, otherwise: str) -> None:
        if not self.region._offers(oracle):
            raise TypeError(
                f"{needs}, and the {self.region._name} of {self.name} has none"
                f"{self.region._why_not(oracle)}. {otherwise}"
            )

    def working(self, tree: Tree) -> Tree:
        """A tree like the parameters, in the dtype that they are computed in."""
        dtype = widest(jax.tree.leaves(self.params))
        return jax.tree.map(lambda a: jnp.asarray(a, dtype), tree)

    def ask(self, oracle: str, *trees: Tree) -> Tree:
        """One of the set's oracles, with a result that is sharded like the parameters."""
        region = self.region._bound_to(working_shapes(self.params))
        return _apply(oracle, region, *map(self.working, trees))

    def rounded(self, target: Tree) -> Tree:
        """A point of the set in the parameters' dtypes. A box is rounded inwards."""
        if Layout.of(target) != Layout.of(self.params):
            target = self._inwards(target, self.params, lambda t: t)
        return Layout.of(self.params).cast(target)

    def update_to(self, target: Tree, like: Tree) -> Tree:
        """The update, in the dtypes of `like`, that takes the parameters to a point of the set.

        Adding it rounds, which could end a unit in the last place outside a box.
        """
        start = self.working(self.params)
        update = jax.tree.map(jnp.subtract, self.working(self.rounded(target)), start)

        def landing(update: Tree) -> Tree:
            return _as_precise_as(jax.tree.map(jnp.add, start, update), self.params)

        return Layout.of(like).cast(self._inwards(update, like, landing))

    def _inwards(self, values: Tree, like: Tree, outcome: Callable[[Tree], Tree]) -> Tree:
        """`values` as precise as `like`, and moved a unit where their `outcome` is outside."""
        values = _as_precise_as(values, like)
        if not self.region._is_box:
            return values
        point = outcome(values)

        def moved(v: Array, at: Array, inside: Array, like: Array) -> Array:
            unit = epsilon(like) * jnp.abs(v)
            return jnp.where(inside > at, v + unit, jnp.where(inside < at, v - unit, v))

        inside = self.ask("project", point)
        return _as_precise_as(jax.tree.map(moved, values, point, inside, like), like)


@partial(jax.jit, static_argnums=0)
@full_precision
def _apply(oracle: str, region: Set, *trees: Tree) -> Tree:
    return ask(region, oracle, *trees)


def _as_precise_as(tree: Tree, like: Tree) -> Tree:
    """Rounded in place: XLA may skip a cast to a narrow dtype and back."""

    def rounded(a: Array, like: Array) -> Array:
        info = jnp.finfo(like.dtype)
        return lax.reduce_precision(a, info.nexp, info.nmant) if info.bits < 8 * a.itemsize else a

    return jax.tree.map(rounded, tree, like)


def _matched(constraints: Any, params: Tree) -> Any:
    if params is None:
        raise ValueError(
            "A constrained optimizer needs the parameters: update(grads, state, params)."
        )
    if isinstance(constraints, ScaledByShape | WithTerms):
        return matched(constraints.constraints, params, isinstance(constraints, WithTerms))
    return matched(constraints, params)


def check_parts(check: Callable[[Part], None], constraints: Any, params: Tree) -> list[Part]:
    """The constrained parts. The parameters may be shapes, or optax's leafless placeholder."""
    if params is not None and not jax.tree.leaves(params):
        return []
    parts = [Part(*found) for found in _matched(constraints, params)[0] if found[1] is not None]
    parts = [part for part in parts if jax.tree.leaves(part.params)]
    for part in parts:
        check(part)
    return parts


def map_parts(
    constrained: Callable[..., Tree], free: Any, constraints: Any, params: Tree, *trees: Tree
) -> Tree:
    """Map `constrained(part, *subtrees)` or `free(params, *subtrees)` over the parts."""
    is_scaled, (parts, structure) = (
        isinstance(constraints, ScaledByShape),
        _matched(constraints, params),
    )
    results, subtrees = [], map(structure.flatten_up_to, trees)
    for (name, region, subtree), *others in zip(parts, *subtrees, strict=True):
        if region is None or not jax.tree.leaves(subtree):
            results.append(free(subtree, *others))
            continue
        try:
            subtree = as_floating(name, subtree)
            region = scaled_for(region, subtree) if is_scaled else region
            results.append(constrained(Part(name, region, subtree), *others))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return structure.unflatten(results)


def make_feasible(params: Tree, constraints: Any) -> Tree:
    """Move parameters into their sets: before training, or after each `optax.apply_updates`.

    The second is the fastest way to train with boxes and L2 balls, as it needs no scratch array.

    Args:
        params: An array or a pytree.
        constraints: As in `projected`.

    Returns:
        The nearest parameters that meet the constraints. A set with only an lmo gives its point
        that is most aligned with them.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> constraints = {"w": jc.sets.Simplex(), "b": None}
        >>> print(jc.optim.make_feasible({"w": jnp.ones(2), "b": jnp.ones(2)}, constraints)["w"])
        [0.5 0.5]
    """

    def feasible(part: Part) -> Tree:
        if part.region._offers("project"):
            return part.rounded(part.ask("project", part.params))
        return part.rounded(part.ask("lmo", jax.tree.map(jnp.negative, part.params)))

    return map_parts(feasible, lambda params: params, constraints, params)


def violations(params: Tree, constraints: Any) -> Tree:
    """How far parameters are outside their sets.

    Args:
        params: An array or a pytree.
        constraints: As in `projected`.

    Returns:
        A pytree like `params`, with the `violation` of the set that each leaf lies in.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> print(jc.optim.violations({"w": jnp.ones(3)}, {"w": jc.sets.Simplex()})["w"])
        2.0
    """

    def measured(part: Part) -> Tree:
        part.require("violation", "violations needs a set's violation", "")
        if part.region._is_separable() and not jax.tree_util.all_leaves([part.params]):
            return jax.tree.map(lambda a: part._replace(params=a).ask("violation", a), part.params)
        amount = part.ask("violation", part.params)
        return jax.tree.map(lambda _: amount, part.params)

    def free(params: Tree) -> Tree:
        return jax.tree.map(lambda _: jnp.zeros((), jnp.float32), params)

    return map_parts(measured, free, constraints, params)
