"""Norm balls and spheres."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.layout import Layout, flat
from jaxcon.backend.lockstep import in_place_unless, while_any
from jaxcon.backend.reductions import sums
from jaxcon.backend.target import on_gpu
from jaxcon.core.arrays import Tree, as_real
from jaxcon.core.precision import epsilon, given_epsilon
from jaxcon.engine.implicit import as_if
from jaxcon.linalg.vectors import norm2, norm_inf, normalize, one_hot, or_one, safe_divide, signed
from jaxcon.sets.base import PER_SLICE, between, excess, finite, is_size, uniform
from jaxcon.sets.boxes import onto_cut
from jaxcon.sets.centred import Centred
from jaxcon.sets.simplex_projection import onto_simplex
from jaxcon.sets.slices import Axis, VectorSet, axes_in, checked_axis
from jaxcon.sets.thresholds import greedy_fill, onto_knapsack, onto_knapsack_in_metric


class _Round(Centred, VectorSet):
    radius: Any = 1.0
    axis: Axis = None

    _parameters: ClassVar = {"radius": PER_SLICE}
    _ignores_order = True

    def _rules(self) -> dict[str, Any]:
        if self._is_convex:
            return {"radius must not be negative": self.radius >= 0}
        return {"radius must be finite and not negative": is_size(self.radius)}


class L1Ball(_Round):
    """`sum(abs(x - center)) <= radius`. The projection is a soft threshold.

    Args:
        radius: One number, or one for each vector.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.
        center: A number, or an array or pytree that broadcasts to x. By default the origin.

    Examples:
        >>> import jaxcon as jc
        >>> print(jc.sets.L1Ball(1).project([1.5, -1.0, 0.25]))
        [ 0.75 -0.25  0.  ]
    """

    _ignores_zeros = True
    _has_flat_faces = True

    def _project(self, v: Array) -> Array:
        return onto_l1_ball(v, self.radius)

    def _violation(self, v: Array) -> Array:
        return excess(jnp.sum(jnp.abs(v)) - self.radius)

    def _lmo(self, g: Array) -> Array:
        return _l1_vertex(g, self.radius)

    def _project_in_metric(self, v: Array, d: Array) -> Array:
        inside = jnp.sum(jnp.abs(v)) <= self.radius
        total = jnp.where(inside, 0, self.radius)
        size = onto_knapsack_in_metric(jnp.abs(v), d, 1.0, 0.0, jnp.inf, total)
        return jnp.where(inside, v, self._settle(jnp.sign(v) * size, jnp.zeros_like(v)))

    def _project_within(self, v: Array, low: Array, high: Array, d: Array | None = None) -> Array:
        sign, least, most = _magnitudes(v, low, high)
        clipped = _clipped(sign * v, least, most)
        inside = jnp.sum(clipped) <= self.radius
        total = jnp.where(inside, jnp.sum(least), self.radius)
        return sign * jnp.where(inside, clipped, onto_cut(sign * v, least, most, 1.0, total, d))

    def _lmo_within(self, g: Array, low: Array, high: Array) -> Array:
        start = jnp.clip(0, low, high)
        capacity = jnp.where(g < 0, high - start, start - low)
        used = jnp.sum(jnp.abs(start))
        spent = greedy_fill(-jnp.abs(g), capacity, jnp.maximum(self.radius - used, 0))
        x = jnp.where(spent < capacity, start + signed(g < 0, spent), jnp.where(g < 0, high, low))
        return jnp.where(used <= self.radius * (1 + 4 * given_epsilon(g)), x, jnp.nan)

    # An inner point is made of the vertices on its support, and the origin.

    def _face_lmo(self, g: Array, x: Array) -> Array:
        slopes = jnp.where(x != 0, g * jnp.sign(x), jnp.inf)
        vertex = one_hot(g, jnp.argmin(slopes), self.radius) * jnp.sign(x)
        return jnp.where(self._is_inner(x) & (jnp.min(slopes) > 0), 0, vertex)

    def _share(self, x: Array, vertex: Array) -> Array:
        size = jnp.abs(x)
        own = jnp.sum(jnp.where(vertex != 0, size, 0))
        part = jnp.where(jnp.any(vertex != 0), own, self.radius - jnp.sum(size))
        return jnp.where(self.radius > 0, part / self.radius, 1)

    def _settle(self, v: Array, slack: Array) -> Array:
        v = jnp.where(jnp.abs(v) <= slack, 0, v)
        return jnp.where(self._is_inner(v), v, safe_divide(v, jnp.sum(jnp.abs(v))) * self.radius)

    def _is_inner(self, x: Array) -> Array:
        return jnp.sum(jnp.abs(x)) < self.radius * (1 - 4 * epsilon(x))


class L1Sphere(_Round):
    """`sum(abs(x - center)) = radius`. It is not convex.

    Args:
        radius: One number, or one for each vector.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.
        center: A number, or an array or pytree that broadcasts to x. By default the origin.

    Examples:
        >>> import jaxcon as jc
        >>> print(jc.sets.L1Sphere(2).project([0.75, -0.25]))
        [ 1.25 -0.75]
    """

    _is_convex = False

    def _project(self, v: Array) -> Array:
        return signed(v >= 0, onto_simplex(signed(v >= 0, v), self.radius))

    def _violation(self, v: Array) -> Array:
        return jnp.abs(jnp.sum(jnp.abs(v)) - self.radius)

    def _lmo(self, g: Array) -> Array:
        return _l1_vertex(g, self.radius)


class L2Ball(_Round):
    """`norm(x - center) <= radius`, in the Euclidean norm.

    Args:
        radius: One number, or one for each vector.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.
        center: A number, or an array or pytree that broadcasts to x. By default the origin.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> columns = jc.sets.L2Ball(1, axis=0).project([[3.0, 0.1], [4.0, 0.2]])
        >>> print(np.array(columns).round(3))
        [[0.6 0.1]
         [0.8 0.2]]
    """

    _ignores_zeros = True

    def _on_array(self, oracle: str, *arrays: Array) -> Array:
        if oracle != "project" or np.ndim(self.radius) or not arrays[0].size:
            return super()._on_array(oracle, *arrays)
        fixed = lax.stop_gradient((self._cast(arrays[0].dtype), arrays[0]))
        found = on_gpu(_by_slices, _in_place, fixed)
        return as_if(_by_slices, found, (self, arrays[0]), None, None)

    def _project(self, v: Array) -> Array:
        size = norm2(v)
        inside = size <= self.radius
        # One factor would underflow for a far point and a small ball.
        return v * (1 / jnp.where(inside, 1, size)) * jnp.where(inside, 1, self.radius)

    def _metric(self, d: Array) -> Array:
        """The projection sums nothing that cancels, so a weight may be far below rounding."""
        return jnp.maximum(d, epsilon(d) ** 2 * norm_inf(d))

    def _project_in_metric(self, v: Array, d: Array) -> Array:
        """x = d v / (d + tau), by Newton's method on 1 / |x|, which is concave in tau."""
        d = self._metric(jnp.where(norm_inf(d) > 0, d / norm_inf(d), 1))

        def newton(tau: Array, v: Array, d: Array, radius: Array) -> tuple[Array, Array]:
            size, unit = normalize(v * (d / (d + tau)))
            outside = (tau > 0) | (size > radius)
            excess = safe_divide(size, jnp.where(outside, radius, 1)) - 1
            slope = jnp.where(outside & (size > 0), jnp.sum(unit * unit / (d + tau)), 1)
            return jnp.where(outside, jnp.clip(tau + excess / slope, 0, most), 0), outside * excess

        def busy(carry: tuple[Array, Array, Array]) -> Array:
            return (carry[1] > 8 * epsilon(v)) & (carry[2] < 50)

        most, fixed = jnp.finfo(v.dtype).max ** 0.5, lax.stop_gradient((v, d, self.radius))
        start = jnp.zeros((), v.dtype), jnp.ones((), v.dtype), jnp.int32(0)
        tau, _, _ = while_any(busy, lambda c: (*newton(c[0], *fixed), c[2] + 1), start)
        for _ in range(2):  # these give tau its first three derivatives
            tau, _ = newton(tau, v, d, self.radius)
        x = v * (d / (d + tau))
        return jnp.where(tau > 0, self.radius * normalize(x)[1], x)

    def _project_within(self, v: Array, low: Array, high: Array, d: Array | None = None) -> Array:
        """A metric d must be uniform, as the ball has curved faces."""
        return self._along(v, low, high, is_endless=False)

    def _lmo_within(self, g: Array, low: Array, high: Array) -> Array:
        return self._along(-g, low, high, is_endless=True)

    def _along(self, v: Array, low: Array, high: Array, is_endless: bool) -> Array:
        """x = clip(t v), for the largest t in the ball: up to 1, or without end.

        Its squared length is piecewise linear in t^2, like a knapsack's sum.
        """
        sign, least, most = _magnitudes(v, low, high)
        size, radius = jnp.maximum(sign * v, 0), self.radius
        end = jnp.where(size > 0, most, least) if is_endless else size
        inside = norm2(jnp.clip(end, least, most)) <= radius
        unit = lax.stop_gradient(jnp.where((radius > 0) & ~inside, radius, 1))
        a = size / lax.stop_gradient(or_one(norm_inf(size)))
        # The knapsack only tells which entries are at a bound. Then t has a closed form.
        held = _shortened(*lax.stop_gradient((a, least / unit, most / unit)))
        free = (held > least / unit) & (held < most / unit)
        x = jnp.where(free, 0, jnp.where(held <= least / unit, least, most))
        left = (jnp.where(inside, 0, radius) / unit) ** 2 - jnp.sum((x / unit) ** 2)
        reach = jnp.where(left > 0, unit * jnp.sqrt(or_one(left)), 0)
        x = jnp.where(free, reach * normalize(jnp.where(free, a, 0))[1], x)
        x = jnp.where(radius > 0, x, least)
        met = norm2(least) <= radius * (1 + 4 * epsilon(v))
        return jnp.where(met, sign * _clipped(jnp.where(inside, end, x), least, most), jnp.nan)

    def _settle(self, v: Array, slack: Array) -> Array:
        return self._project(v)

    def _violation(self, v: Array) -> Array:
        return excess(norm2(v) - self.radius)

    def _constraints(self, v: Array) -> Array:
        return between(v @ v, upper=self.radius**2)

    def _lmo(self, g: Array) -> Array:
        return self.radius * _unit(-g)


def _by_slices(data: tuple[L2Ball, Array], _: None = None) -> Array:
    return VectorSet._on_array(data[0], "project", data[1])


def _in_place(data: tuple[L2Ball, Array]) -> Array:
    """One sum and one product, with no scratch array, unless a square is out of range."""
    (ball, v), info = data, jnp.finfo(data[1].dtype)
    size = jnp.sqrt(jnp.sum(v * v, ball._slice_axes(v.shape), keepdims=True))
    is_usual = (ball.radius > info.tiny**0.25) & jnp.all(size < info.max**0.4)
    x = v * jnp.where(is_usual & (size > ball.radius), ball.radius / size, 1)
    return in_place_unless(is_usual, lambda x: _by_slices((ball, x)), x)


class L2Sphere(_Round):
    """`norm(x - center) = radius`, in the Euclidean norm. It is not convex.

    Args:
        radius: One number, or one for each vector.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.
        center: A number, or an array or pytree that broadcasts to x. By default the origin.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> print(np.array(jc.sets.L2Sphere(10).project([3, 4])).round(3))
        [6. 8.]
    """

    _is_convex = False

    def _project(self, v: Array) -> Array:
        return self.radius * _unit(v)

    def _violation(self, v: Array) -> Array:
        return jnp.abs(norm2(v) - self.radius)

    def _constraints(self, v: Array) -> Array:
        return between(v @ v - self.radius**2, 0, 0)

    def _lmo(self, g: Array) -> Array:
        return self.radius * _unit(-g)


class GroupBall(Centred):
    """The Euclidean norms of the groups add up to at most `radius`: the L1,2 ball.

    Args:
        radius: One number.
        axis: The axes along which a group runs, in each array. None makes each array one group.
        groups: Instead, an integer label for each entry of x, from 0 to below their number.
        center: A number, or an array or pytree that broadcasts to x. By default the origin.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> print(np.array(jc.sets.GroupBall(1).project([[3, 4], [1, 1]])).round(3))
        [[0.6 0.8]
         [0.  0. ]]
    """

    radius: Any = 1.0
    axis: Axis = -1
    groups: Any = None

    _parameters: ClassVar = {"radius": PER_SLICE}

    def _check_options(self) -> None:
        vars(self)["axis"] = checked_axis(self.axis)
        if np.ndim(self.radius):
            raise ValueError(f"GroupBall's radius must be one number, got {self.radius!r}.")
        if self.groups is not None:
            groups = vars(self)["groups"] = as_real("groups", self.groups)
            if not jnp.issubdtype(groups.dtype, jnp.integer):
                raise TypeError(f"groups must hold integers, got dtype {groups.dtype}.")

    def _rules(self) -> dict[str, Any]:
        rules = {"radius must not be negative": self.radius >= 0}
        if self.groups is not None:
            labelled = (self.groups >= 0) & (self.groups < self.groups.size)
            rules["groups must run from 0 to below the number of entries"] = labelled
        return rules

    def _about_origin(self, oracle: str, *points: Tree) -> Tree:
        x = points[0]
        if oracle == "settle":
            return x
        if oracle == "metric":
            return uniform(x)
        x = jax.tree.map(finite, x)
        norms, spread = self._by_axis(x) if self.groups is None else self._by_label(x)
        region = self._cast(norms.dtype)
        if oracle == "violation":
            return region._guarded(oracle, norms)
        # The norms lie in an L1 ball, and each group keeps its direction.
        wanted = region._guarded(oracle.removesuffix("_in_metric"), norms)
        unchanged = (jnp.sum(norms) <= region.radius) & (oracle != "lmo")
        wanted, norms = spread(wanted), spread(norms)

        def rescaled(v: Array, wanted: Array, norm: Array) -> Array:
            return jnp.where(unchanged, v, v / or_one(norm) * wanted)

        return jax.tree.map(rescaled, x, wanted, norms)

    def _project(self, norms: Array) -> Array:
        return onto_l1_ball(norms, self.radius)

    def _violation(self, norms: Array) -> Array:
        return excess(jnp.sum(norms) - self.radius)

    def _lmo(self, norms: Array) -> Array:
        return _l1_vertex(norms, self.radius)

    def _by_axis(self, x: Tree) -> tuple[Array, Any]:
        """The groups' norms, and a function that spreads such numbers over the entries."""

        def norms_of(v: Array) -> Array:
            axes = axes_in(self.axis, v.shape)
            scale = jax.lax.stop_gradient(jnp.max(jnp.abs(v), axes, keepdims=True, initial=0))
            squares = jnp.square(v / or_one(scale)).sum(axes, keepdims=True)
            return scale * jnp.sqrt(jnp.where(scale > 0, squares, 1))

        norms = jax.tree.map(norms_of, x)
        return flat(norms), Layout.of(norms).tree

    def _by_label(self, x: Tree) -> tuple[Array, Any]:
        v, labels = flat(x), self.groups.ravel()
        if len(labels) != len(v):
            raise ValueError(f"groups has {len(labels)} labels, but x has {len(v)} entries.")
        scale = jax.lax.stop_gradient(jnp.zeros_like(v).at[labels].max(jnp.abs(v)))
        squares = jnp.square(v / or_one(scale)[labels])
        sums = jnp.zeros_like(v).at[labels].add(squares)
        norms = scale * jnp.sqrt(jnp.where(scale > 0, sums, 1))
        return norms, lambda values: Layout.of(x).tree(values[labels])


def onto_l1_ball(v: Array, radius: Array) -> Array:
    size = jnp.abs(v)
    inside = sums(jax.lax.stop_gradient(size))[0] <= radius
    return jnp.where(inside, v, jnp.sign(v) * onto_simplex(size, jnp.where(inside, 0, radius)))


def _l1_vertex(g: Array, radius: Array) -> Array:
    return one_hot(g, jnp.argmax(jnp.abs(g)), signed(g <= 0, radius))


def _unit(v: Array) -> Array:
    """The direction of v. Zero has them all, and gets the first axis."""
    size, direction = normalize(v)
    return jnp.where(size == 0, one_hot(v, 0, 1.0), direction)


def _magnitudes(v: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The sign that each entry takes in a ball and this box, and the bounds on its size."""
    positive = (low > 0) | ((high >= 0) & (v >= 0))
    least, most = jnp.where(positive, low, -high), jnp.where(positive, high, -low)
    return signed(positive, jnp.ones_like(v)), jnp.where(least > 0, least, 0), most


def _clipped(v: Array, least: Array, most: Array) -> Array:
    """At a bound it has the derivative of one side, where `jnp.clip` has the mean."""
    return jnp.where(v < least, least, jnp.where(v > most, most, v))


def _shortened(a: Array, least: Array, most: Array) -> Array:
    """t a, with t such that clip(t a, least, most) has a length of 1."""
    moves = a > epsilon(a) ** 2
    weights = jnp.where(moves, a, 0)
    lower, upper = (jnp.where(moves, jnp.minimum(b, 2) ** 2 / a, 0) for b in (least, most))
    left = 1 - jnp.sum(jnp.where(moves, 0, least**2))
    _, tau = onto_knapsack(jnp.zeros_like(a), weights, lower, upper, left)
    return jnp.sqrt(jnp.maximum(-tau, 0)) * weights
