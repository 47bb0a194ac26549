"""Products of sets, and sets made of a user's functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.closure import trace
from jaxcon.backend.jaxprs import is_piecewise_linear
from jaxcon.backend.layout import Layout, flat
from jaxcon.core.arrays import Tree
from jaxcon.core.options import check_flag
from jaxcon.core.record import Record
from jaxcon.linalg.vectors import norm_inf
from jaxcon.sets.base import JOINED_ORACLES, Set, combined, floored_log, uniform
from jaxcon.sets.boxes import Box

_OF_FREE_PARTS = ("project", "project_in_metric", "violation", "constraints")
_WRAP = " To use a projection, such as one of optax's, wrap it: jaxcon.sets.Custom(project=...)."
_TERM = " That is a term of an objective, for minimize, minimize_sum or optim.proximal."
_INTERSECT = (
    " A list has a set for each part of x. For x to lie in all of them, use "
    "jaxcon.sets.Intersection(*sets)."
)


def of_all_members(trait: str) -> Any:
    """A property of a compound set, which holds if it does for each member."""
    return property(lambda self: all(getattr(s, trait) for s in self._members() if s is not None))


class Product(Set):
    """Each part of a pytree in its own set. `minimize` takes such a pytree without this wrapper.

    Args:
        parts: A pytree shaped like x, or like a prefix of it, of sets and of None for a free part.

    Examples:
        >>> import jaxcon as jc
        >>> each = jc.sets.Product({"w": jc.sets.NonNegative(), "b": None})
        >>> nearest = each.project({"w": [-1.0, 2.0], "b": -3.0})
        >>> print(nearest["w"], nearest["b"])
        [0. 2.] -3.0
    """

    parts: Any

    _is_convex = of_all_members("_is_convex")
    _is_polyhedral = of_all_members("_is_polyhedral")
    _is_box = of_all_members("_is_box")
    _has_flat_faces = of_all_members("_has_flat_faces")
    _weighs_entries = of_all_members("_weighs_entries")

    def _check_options(self) -> None:
        for path, part in jax.tree.leaves_with_path(self.parts, _is_ours):
            if not is_part(part):
                hint = _WRAP if callable(part) and not isinstance(part, type) else ""
                hint = _TERM if hasattr(part, "_prox") else hint
                where = f" at {jax.tree_util.keystr(path)}" if path else ""
                raise TypeError(
                    "A constraint must be a set from jaxcon.sets, None, or a pytree of those; "
                    f"got {type(part).__name__}{where}.{hint}"
                )

    def _advice(self) -> str:
        """For parts that do not match x."""
        nodes = jax.tree.leaves(self.parts, lambda node: is_part(node) or _is_list_of_sets(node))
        return _INTERSECT * any(map(_is_list_of_sets, nodes))

    def _members(self) -> list[Set | None]:
        return jax.tree.leaves(self.parts, is_part)

    def _offers(self, oracle: str) -> bool:
        free_is_fine = oracle in _OF_FREE_PARTS
        return all(part._offers(oracle) if part else free_is_fine for part in self._members())

    def _why_not(self, oracle: str) -> str:
        for path, part in jax.tree.leaves_with_path(self.parts, is_part):
            where = f"x{jax.tree_util.keystr(path)}"
            if part is None and oracle not in _OF_FREE_PARTS:
                return f", as {where} is free"
            if part is not None and not part._offers(oracle):
                return f", as the {part._name} of {where} has none"
        return ""

    def _bound_to(self, x: Tree) -> Set:
        try:
            jax.tree.map(lambda part, x: None, self.parts, x, is_leaf=is_part)
        except (TypeError, ValueError) as error:
            message = f"The pytree of sets does not match x: {error}{self._advice()}"
            raise ValueError(message) from None
        fit = lambda part, x: None if part is None else part._bound_to(x)  # noqa: E731
        return self._with(parts=jax.tree.map(fit, self.parts, x, is_leaf=is_part))

    def _apply(self, oracle: str, *points: Tree) -> Tree:
        def on_part(part: Set | None, x: Tree, *others: Tree) -> Tree:
            if part is not None:
                return part._apply(oracle, x, *others)
            if oracle in ("floor", "ceiling", "constraints"):
                return Box()._apply(oracle, x)
            return norm_inf(0 * flat(x)) if oracle == "violation" else x

        results = jax.tree.map(on_part, self.parts, *points, is_leaf=is_part)
        return combined(oracle, jax.tree.leaves(results)) if oracle in JOINED_ORACLES else results


def as_set(constraint: Any) -> Set:
    """A set as it is, and a pytree of sets, or None, as their product."""
    return constraint if isinstance(constraint, Set) else Product(constraint)


def is_part(node: Any) -> bool:
    return node is None or isinstance(node, Set)


def _is_ours(node: Any) -> bool:
    return node is None or isinstance(node, Record)


def refuse_bare_projection(function: Any) -> None:
    """Where a function means something else, a projection from another library is a mistake."""
    module = getattr(getattr(function, "func", function), "__module__", None) or ""
    if module.startswith(("optax.projections", "jaxopt._src.projection")):
        raise TypeError(f"A set is needed here, not a function from {module.split('.')[0]}.{_WRAP}")


def _is_list_of_sets(node: Any) -> bool:
    return type(node) in (list, tuple) and all(isinstance(item, Set) for item in node)


class Custom(Set):
    """A set given by your own pure functions of an array or a pytree.

    Args:
        project: x -> the nearest point of the set.
        lmo: g -> a point of the set that minimizes <g, .>.
        violation: x -> a scalar that is zero inside. By default, the distance to `project(x)`.
        convex: Whether the set is convex. By default that is assumed only where a method needs it.
        softmax: scores -> the point of the set that maximizes <scores, x> - sum(x log x).

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> integers = jc.sets.Custom(project=jnp.round, convex=False)
        >>> print(integers.project([0.75, 2.25]), integers.violation([0.75, 2.0]))
        [1. 2.] 0.25
    """

    onto: Any
    lowest: Any
    outside: Any
    convex: bool | None
    softest: Any

    _static = ("convex", "_is_entrywise", "_is_flat")

    def __init__(
        self,
        project: Callable[[Tree], Tree] | None = None,
        lmo: Callable[[Tree], Tree] | None = None,
        violation: Callable[[Tree], Array] | None = None,
        *,
        convex: bool | None = None,
        softmax: Callable[[Tree], Tree] | None = None,
    ) -> None:
        if project is None and lmo is None and softmax is None:
            raise ValueError("Custom needs project, lmo or both, or softmax.")
        given = {"project": project, "lmo": lmo, "violation": violation, "softmax": softmax}
        for name, function in given.items():
            if function is not None and not callable(function):
                raise TypeError(f"Custom's {name} must be a function, got {function!r}.")
        if convex is not None:
            check_flag("convex", convex)
        vars(self).update(
            onto=project, lowest=lmo, outside=violation, convex=convex, softest=softmax
        )

    def _function(self, oracle: str) -> Any:
        violation = self.outside or self.onto
        known = {
            "project": self.onto,
            "nearest": self.onto,
            "lmo": self.lowest,
            "softmax": self.softest,
        }
        return violation if oracle == "violation" else known.get(oracle)

    @property
    def _is_convex(self) -> bool:
        return bool(self.lowest or self.softest) if self.convex is None else self.convex

    def _offers(self, oracle: str) -> bool:
        return self._function(oracle) is not None

    def _why_not(self, oracle: str) -> str:
        return f"; give it one with Custom({oracle}=...)"

    def _bound_to(self, x: Tree) -> Set:
        closures = {}
        names = {"onto": "project", "lowest": "lmo", "outside": "violation", "softest": "softmax"}
        for field, name in names.items():
            if getattr(self, field) is not None:
                closures[field], result = trace(getattr(self, field), x)
                wanted = Layout.of(np.zeros(()) if name == "violation" else x)
                if not wanted.fits(Layout.of(result)):
                    raise ValueError(
                        f"Custom's {name} must return shape {wanted}, got {Layout.of(result)}."
                    )
        onto = closures.get("onto")
        return self._with(
            **closures,
            _is_entrywise=onto is not None and onto.is_entrywise,
            _is_flat=onto is not None and is_piecewise_linear(onto, x),
        )

    @property
    def _has_flat_faces(self) -> bool:
        return vars(self)["_is_flat"]

    @property
    def _weighs_entries(self) -> bool:
        return vars(self)["_is_entrywise"]

    def _apply(self, oracle: str, *points: Tree) -> Tree:
        x, dtype = points[0], jax.tree.leaves(points[0])[0].dtype
        if oracle == "settle":
            return x
        if oracle == "metric":
            return x if self._weighs_entries else uniform(x)
        if oracle == "log_softmax":
            return jax.tree.map(floored_log, self._apply("softmax", x))
        function = self._function(oracle.removesuffix("_in_metric"))
        result = jax.tree.map(lambda a: jnp.asarray(a, dtype), function(x))
        by_distance = oracle == "violation" and not self.outside
        return norm_inf(flat(x) - flat(result)) if by_distance else result
