"""What every set has in common: the four public oracles, dtypes, and checks of its parameters.

A set writes an oracle as a method with a leading underscore. Solvers also use these, if present:

    nearest(x)                 the projection, or NaN where `project` settles for a feasible point
    project_in_metric(x, d)    the point that minimizes sum(d (. - x)^2)
    metric(d)                  d, raised to a diagonal metric in which the set can project
    nearest_in_metric(x, d)    `nearest` in such a metric, which every set with a projection has
    project_within(x, low, high, d)  the same for the part of the set inside a box; d is optional
    lmo_within(g, low, high)   the lmo of the part of the set inside a box
    face_lmo(g, x)             the lmo of the smallest face that holds x
    share(x, vertex)           the largest weight that the vertex can have in x
    settle(x, slack)           x without its rounding: on any face that is within `slack`
    log_softmax(scores, guess) log(softmax), which may start from a guess at scores - log(softmax)

A set with smooth constraints also states them, for the methods that linearise:

    floor(x), ceiling(x)       the bounds on each entry
    constraints(x)             the others, as rows (value, lower, upper)
"""

import functools
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.layout import Layout, flat, working_shapes
from jaxcon.backend.sharding import automatically
from jaxcon.core import arrays
from jaxcon.core.arrays import Tree, as_floating, is_concrete, widest
from jaxcon.core.precision import full_precision
from jaxcon.core.record import Record
from jaxcon.linalg.vectors import norm_inf
from jaxcon.sets.thresholds import relative_weights

# What a parameter holds: one number for each slice of x, one for each entry, or one array for all.
PER_SLICE, PER_ENTRY, SHARED = range(3)

# The oracles whose result is not shaped like x. `combined` joins those of several slices or parts.
JOINED_ORACLES = ("violation", "share", "constraints")
_ABSENT = {"lower": -np.inf, "upper": np.inf, "x_lower": -np.inf, "x_upper": np.inf, "center": 0.0}


class Set(Record):
    """The base class of all sets: an immutable pytree whose methods are pure functions.

    The methods take an array or a pytree of arrays, and keep its structure and dtypes. Invalid
    parameters raise if they are concrete, and give NaN if they are traced. For a set of your own,
    use `Custom`.

    Examples:
        >>> import jaxcon as jc
        >>> box = jc.sets.Box(0, 1)
        >>> print(box.project([2, -1]), box.lmo([1, -1]), box.violation([3, 0]))
        [1. 0.] [0. 1.] 2.0
    """

    _static: ClassVar[tuple[str, ...]] = ("axis",)
    _parameters: ClassVar[dict[str, int]] = {}
    _sizes: ClassVar[tuple[str, ...]] = ()  # the parameters that must be finite and not negative
    _is_convex: ClassVar[Any] = True
    _is_box: ClassVar[Any] = False  # whether each entry is constrained on its own
    _is_polyhedral: ClassVar[Any] = False  # whether it has `constraints`, and they are linear

    def project(self, x: Tree) -> Tree:
        """The Euclidean projection.

        Args:
            x: An array or a pytree.

        Returns:
            The point of the set nearest to x, shaped like it.
        """
        return self._call("project", "x", x)

    def lmo(self, g: Tree) -> Tree:
        """The linear minimization oracle, which only bounded sets have.

        Args:
            g: An array or a pytree, such as a gradient.

        Returns:
            A point s of the set that minimizes <g, s>, shaped like g.
        """
        return self._call("lmo", "g", g)

    def softmax(self, scores: Tree) -> Tree:
        """The entropic oracle, which simplices, capped simplices and transport polytopes have.

        Args:
            scores: An array or a pytree. Divide it by a temperature; -inf masks an entry.

        Returns:
            The point x of the set that maximizes <scores, x> - sum(x log x), or NaN if the
            mask leaves none, or an iteration did not find it.
        """
        return self._call("softmax", "scores", scores)

    def violation(self, x: Tree) -> Array:
        """How far a point is outside.

        Args:
            x: An array or a pytree.

        Returns:
            The most by which x breaks one of the set's constraints, and zero inside.
        """
        return self._call("violation", "x", x)

    def __post_init__(self) -> None:
        for name, kind in self._parameters.items():
            value = _ABSENT.get(name) if getattr(self, name) is None else getattr(self, name)
            if value is None:
                raise TypeError(f"{self._name}'s {name} must be a number or an array, got None.")
            vars(self)[name] = (arrays.as_real if kind == SHARED else arrays.as_real_tree)(
                name, value
            )
        self._check_options()
        if is_concrete(self):
            self._require(jax.tree.map(lambda a: np.asarray(a, float), self)._rules())

    def _check_options(self) -> None:
        """Raise for a wrong type or shape."""

    def _rules(self) -> dict[str, Any]:
        """Whether each requirement holds, by operations that NumPy and JAX arrays both have."""
        rule = "{} must be finite and not negative"
        return {rule.format(name): is_size(getattr(self, name)) for name in self._sizes}

    def _require(self, rules: dict[str, Any]) -> None:
        for rule, holds in rules.items():
            if not np.asarray(holds).all():
                raise ValueError(f"{self._name}: {rule}.")

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _has_flat_faces(self) -> bool:
        """Whether it is a polyhedron, though perhaps with too many constraints to state."""
        return self._is_polyhedral

    @property
    def _weighs_entries(self) -> bool:
        """Whether its `metric` can give each entry a weight of its own."""
        return self._offers("project_in_metric")

    def _is_separable(self) -> bool:
        """Whether the same set constrains each leaf of a pytree on its own."""
        return False

    def _offers(self, oracle: str) -> bool:
        if oracle in ("lmo", "lmo_within", "face_lmo") and is_concrete(self):
            return hasattr(self, f"_{oracle}") and self._is_bounded()
        return hasattr(self, f"_{oracle}")

    def _is_bounded(self) -> bool:
        """For concrete parameters of a set that has an lmo, whether that is finite."""
        return all_finite(self)

    def _bound_to(self, x: Tree) -> "Set":
        """This set, checked against the shapes of x and ready for many calls on such points."""
        return self._with(
            **arrays.narrowed({name: vars(self)[name] for name in self._parameters}, like=x)
        )

    def _apply(self, oracle: str, *points: Tree) -> Tree:
        """Run an oracle on pytrees of one structure and one dtype."""
        raise NotImplementedError

    def _nearest(self, v: Array) -> Array:
        return self._project(v)  # type: ignore[attr-defined]

    def _metric(self, d: Array) -> Array:
        if self._is_box:
            return d
        if self._weighs_entries:
            return norm_inf(d) * relative_weights(d, self._coefficients())
        return uniform(d)

    def _coefficients(self) -> Any:
        """The size of each entry's coefficient in the sums that the set constrains."""
        return 1.0

    def _nearest_in_metric(self, v: Array, d: Array) -> Array:
        weighted = getattr(self, "_project_in_metric", None)
        return self._nearest(v) if weighted is None else weighted(v, d)

    def _log_softmax(self, scores: Array, guess: Array) -> Array:
        return floored_log(self._softmax(scores))  # type: ignore[attr-defined]

    def _settle(self, v: Array, slack: Array) -> Array:
        return v

    def _floor(self, v: Array) -> Array:
        return jnp.full_like(v, -jnp.inf)

    def _ceiling(self, v: Array) -> Array:
        return jnp.full_like(v, jnp.inf)

    def _call(self, oracle: str, name: str, x: Tree) -> Tree:
        if not self._offers(oracle):
            raise TypeError(f"{self._name} has no {oracle}{self._why_not(oracle)}.")
        x = as_floating(name, x)
        return _run(self._bound_to(working_shapes(x)), oracle, x)

    def _check_projection(self, user: str, advice: str = "") -> None:
        if not self._offers("project"):
            why = self._why_not("project")
            raise TypeError(
                f"{user} needs a projection, and this {self._name} has none{why}.{advice}"
            )

    def _why_not(self, oracle: str) -> str:
        return ", as it is unbounded" if oracle == "lmo" else ""

    def _cast(self, dtype: np.dtype) -> Self:
        """With all parameters in the dtype of x, which they must not widen."""
        cast = {name: getattr(self, name) for name in self._parameters}
        return self._with(**jax.tree.map(lambda a: jnp.asarray(a, dtype), cast))

    def _guarded(self, oracle: str, *points: Array) -> Array:
        """An oracle on one slice. Infinite entries count as huge, and bad parameters give NaN."""
        first, most = points[0], jnp.finfo(points[0].dtype).max
        if oracle != "violation":  # a box sums nothing, so it gets away with less
            first = jnp.clip(first, -most, most) if self._is_box else finite(first)
        result = getattr(self, f"_{oracle}")(first, *points[1:])
        valid = jnp.array([jnp.all(holds) for holds in self._rules().values()], bool).all()
        if oracle == "softmax":  # the set may have no point that is zero on the mask
            valid &= ~jnp.any((points[0] == -jnp.inf) & (result > 0))
        return jnp.where(valid, result, jnp.nan)


@functools.partial(jax.jit, static_argnames="oracle")
@full_precision
def _run(region: Set, oracle: str, x: Tree) -> Tree:
    dtype = widest(jax.tree.leaves(x))
    result = ask(region, oracle, jax.tree.map(lambda a: a.astype(dtype), x))
    if oracle in JOINED_ORACLES:
        return result.astype(jnp.result_type(*jax.tree.leaves(x)))
    return Layout.of(x).cast(result)


def ask(region: Set, oracle: str, *points: Tree) -> Tree:
    """An oracle of a fitted set, with a result that is sharded like the first point."""
    like = None if oracle in JOINED_ORACLES else points[0]
    return automatically(lambda region, *x: region._apply(oracle, *x), region, *points, like=like)


def combined(oracle: str, results: Iterable[Array]) -> Array:
    """One result from those of a joined oracle on several parts."""
    if oracle == "constraints":
        return jnp.concatenate([r.reshape(-1, 3) for r in results])
    if oracle == "violation":
        return norm_inf(jnp.stack([norm_inf(jnp.maximum(r, 0)) for r in results]))
    return jnp.min(jnp.stack([jnp.min(r, initial=1) for r in results]))


def uniform(d: Tree) -> Tree:
    """The least multiple of the identity that is at least the diagonal metric d."""
    most = norm_inf(flat(d))
    return jax.tree.map(lambda a: jnp.full_like(a, most), d)


def between(values: Array, lower: Any = -np.inf, upper: Any = np.inf) -> Array:
    """lower <= values <= upper, as the rows that `constraints` returns."""
    columns = (jnp.asarray(column, values.dtype) for column in (values, lower, upper))
    return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1).reshape(-1, 3)


def all_finite(tree: Tree) -> bool:
    return all(np.isfinite(np.asarray(a, float)).all() for a in jax.tree.leaves(tree))


def finite(v: Array) -> Array:
    """v with each infinity, or mask of about the largest float, small enough to be summed."""
    most = jnp.finfo(v.dtype).max
    return jnp.where(jnp.abs(v) > most / 8, jnp.sign(v) * (most / 2**20), v)


def floored_log(x: Array) -> Array:
    return jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny))


def excess(*amounts: Array) -> Array:
    """The largest positive entry among these arrays, or 0."""
    return combined("violation", amounts)


def is_size(value: Any) -> Any:
    """Whether a parameter is finite and not negative."""
    return (value >= 0) & (value < np.inf)
