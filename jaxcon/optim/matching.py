"""From a rule or a tree of sets to the set of each part of the parameters.

Paths are matched by their names, so that plain dicts can stand for any containers. Flax NNX wraps
each array in a variable, and its optimizer unwraps them. So a variable's own key does not count.
"""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import keystr

from jaxcon.core.arrays import Tree, is_floating
from jaxcon.prox.penalty import as_region
from jaxcon.sets.base import Set
from jaxcon.sets.combinators import Product, is_part, refuse_bare_projection

Names = tuple[str, ...]


def matched(
    constraints: Any, params: Tree, takes_terms: bool = False
) -> tuple[list[tuple[str, Set | None, Tree]], Any]:
    """The name, set and subtree of each part, and the structure that has those as its leaves."""
    if _is_rule(constraints, params):
        refuse_bare_projection(constraints)
        constraints = _by_rule(constraints, params)
    constraints = as_region(constraints) if takes_terms else constraints
    product = constraints if isinstance(constraints, Product) else Product(constraints)
    inside = {_names(path): _names(key) for path, key, _ in _unwrapped(params, lambda _: False)}
    table = {}
    for path, _, part in _unwrapped(product.parts, is_part):
        table[_names(path) + inside.get(_names(path), ())] = path, part

    found, structure = jax.tree.flatten_with_path(params, lambda at, _: _names(at) in table, True)
    seen = {_names(path) for path, _ in found}
    for names, (path, _) in table.items():
        if names not in seen:
            message = f"constraints{keystr(path)} matches nothing in the parameters."
            raise ValueError(message + product._advice())
    for path, _ in found:
        if _names(path) not in table:
            name = f"params{keystr(path)}"
            raise ValueError(f"constraints has no entry for {name}; give None to leave it free.")
    return [(f"params{keystr(at)}", table[_names(at)][1], part) for at, part in found], structure


def _is_rule(constraints: Any, params: Tree) -> bool:
    """A tree of sets that is shaped like a model can be called too, as the model can."""
    if not callable(constraints):
        return False
    own, theirs = (
        {_names(path[:1]) for path, _ in jax.tree.leaves_with_path(tree, is_part) if path}
        for tree in (constraints, params)
    )
    return isinstance(constraints, jax.tree_util.Partial) or not own & theirs


def _by_rule(rule: Callable[..., Any], params: Tree) -> Tree:
    leaves = _unwrapped(params, lambda _: False)
    if _takes_leaf(rule):  # a model may also hold functions, counts and flags
        sets = [rule(path, leaf) if is_floating(leaf) else None for path, _, leaf in leaves]
    else:
        sets = _by_path_alone(rule, leaves)
    if leaves and all(region is None for region in sets):
        paths = ", ".join(keystr(path) for path, _, _ in leaves[:5]) + ", ..." * (len(leaves) > 5)
        message = f"The rule gave None for every parameter, so nothing is constrained: {paths}"
        warnings.warn(message, stacklevel=2)
    return jax.tree.unflatten(jax.tree.structure(params, _is_variable), sets)


def _by_path_alone(rule: Callable[..., Any], leaves: list[tuple[Any, Any, Any]]) -> list[Any]:
    """A rule that needs a variable's own key to tell the leaves apart gets that too."""

    def sets(with_keys: bool) -> list[Any]:
        return [
            None if callable(leaf) else rule(path + key * with_keys) for path, key, leaf in leaves
        ]

    def kinds(sets: list[Any]) -> int:
        """More for a rule that selects some leaves than for one that selects all, or none."""
        return 2 * any(s is not None for s in sets) + len(set(map(type, sets)))

    if not any(key for _, key, _ in leaves):
        return sets(False)
    found, errors = [], []
    for with_keys in (False, True):
        try:
            found.append(sets(with_keys))
        except (AttributeError, LookupError) as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return max(found, key=kinds)


def _takes_leaf(rule: Callable[..., Any]) -> bool:
    try:
        inspect.signature(rule).bind(None)
    except TypeError:
        return True
    except ValueError:  # it has no signature
        pass
    return False


def _is_variable(node: Any) -> bool:
    classes = type(node).__mro__
    return any(c.__name__ == "Variable" and c.__module__.startswith("flax.nnx") for c in classes)


def _unwrapped(tree: Tree, is_leaf: Callable[[Any], bool]) -> list[tuple[Any, Any, Any]]:
    """Each leaf's path, its key within a variable or else (), and the leaf."""

    def content(node: Any) -> tuple[Any, Any]:
        if not _is_variable(node):
            return (), node
        return jax.tree.leaves_with_path(node, lambda inner: inner is not node)[0]

    nodes = jax.tree.leaves_with_path(tree, lambda node: is_leaf(node) or _is_variable(node))
    return [(path, *content(node)) for path, node in nodes]


def _names(path: Any) -> Names:
    return tuple(keystr((key,), simple=True) for key in path)
