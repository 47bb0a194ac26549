"""The power cone: the (x, y, z) with |z| <= g, for the mean g = x^a y^b and b = 1 - a.

Its rays are (exp(br), exp(-ar), +-1). Its barrier is that of R. Chares (thesis, Louvain, 2009):

    -log(g^2 - z^2) - b log(x) - a log(y)
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.lockstep import for_range
from jaxcon.conic.kinds.nonsymmetric import Nonsymmetric, bisected, frame_at_root
from jaxcon.core.precision import epsilon
from jaxcon.linalg.vectors import Pair

_FAR = 40  # the logarithm of a ratio that is as good as infinite


@dataclasses.dataclass(frozen=True, eq=False)
class Power(Nonsymmetric):
    a: Any  # of all cones of the group, or within `each` of one

    def each(self, function: Callable[..., Any], *arrays: Any) -> Any:
        def of_one(_: Any, a: Array, *own: Any) -> Any:
            return function(Power(self.rows, a), *own)

        return super().each(of_one, jnp.asarray(self.a, arrays[-1].dtype), *arrays)

    def centre(self) -> np.ndarray:
        return np.sqrt(np.stack([1 + self.a, 2 - self.a, 0 * self.a], axis=-1))

    def mean(self, x: Array, y: Array) -> Array:
        return x**self.a * y ** (1 - self.a)

    def is_primal(self, s: Array) -> Array:
        return (s[0] > 0) & (s[1] > 0) & (jnp.abs(s[2]) < self.mean(*jnp.abs(s[:2])))

    def is_dual(self, z: Array) -> Array:
        return self.is_primal(jnp.stack([z[0] / self.a, z[1] / (1 - self.a), z[2]]))

    def shadow(self, s: Array) -> Array:
        (x, y, z), a, b = s, self.a, 1 - self.a
        g = self.mean(x, y)
        pull = 2 / ((1 - z / g) * (1 + z / g))
        return jnp.stack([(a * pull + b) / x, (b * pull + a) / y, -pull * (z / g) / g])

    def shadow_of_dual(self, z: Array) -> Array:
        """Newton's method rises to t = (g / s[2])^2 - 1, from a lower bound."""
        (u, v, w), shares = z, jnp.stack([self.a, 1 - self.a])
        margin = jnp.minimum(2 * jnp.log(self.mean(*z[:2] / shares) / jnp.abs(w)), _FAR)

        def excess(t: Array) -> Array:
            return 2 * jnp.sum(shares * jnp.log1p(t * (1 + 1 / shares) / 2)) - jnp.log1p(t) - margin

        def newton(_: Array, t: Array) -> Array:
            return t - jnp.divide(*jax.value_and_grad(excess)(t))

        t = for_range(5, newton, jnp.expm1(margin) / 2.25)
        x, y = (2 * shares / t + 1 + shares) / jnp.stack([u, v])
        g = self.mean(x, y)
        return jnp.stack([x, y, -w * g * g * t / (2 + 2 * t)])

    def solve(self, s: Array, v: Array) -> Array:
        """Once dz is eliminated, the unknowns are the changes of log(g) and of log(x / y)."""
        (x, y, z), a, b = s, self.a, 1 - self.a
        g = self.mean(x, y)
        room, lean = (1 - z / g) * (1 + z / g), 2 / (1 + (z / g) ** 2)
        on_mean, on_ratio = x * v[0] + y * v[1] + lean * z * v[2], b * x * v[0] - a * y * v[1]
        first, both, second = 1 + lean, b - a, 1 + a * b * (2 / room - 3)
        ratio = (on_ratio - both / first * on_mean) / (second - both * both / first)
        mean = (on_mean - both * ratio) / first
        dz = lean * (z * mean + (g * room / 2) ** 2 * v[2])
        return jnp.stack([x * (mean + b * ratio), y * (mean - a * ratio), dz])

    def is_behind(self, v: Array) -> Array:
        return jnp.all(v == 0)

    def nearest_frame(self, v: Array) -> Pair:
        side = jnp.where(v[2] < 0, -1, 1).astype(v.dtype)
        return frame_at_root(_frame_at, _nearest_ray(v, self.a), v, (self.a, side))


def _frame_at(r: Array, shape: Pair) -> Pair:
    """By logarithms, as a small exponent makes r huge."""
    (a, side), b = shape, 1 - shape[0]
    logs = jnp.stack([b * r, -a * r, 0 * r])
    logs = jnp.stack([logs, jnp.log(jnp.stack([a, b, a + b])) - logs])
    largest = lax.stop_gradient(jnp.max(logs, axis=1))
    sizes = jnp.exp(logs - largest[:, None])
    lengths = jnp.sqrt(jnp.sum(sizes * sizes, axis=1))
    signs = jnp.where(np.arange(3) == 2, side, np.array([[1], [-1]], r.dtype))
    ray, normal = signs * sizes / lengths[:, None]
    of_ray, of_normal = largest + jnp.log(lengths)
    curvature = a * b * jnp.exp(jnp.clip(3 * (of_ray - of_normal) - 2 * (b - a) * r, -_FAR, _FAR))
    return jnp.stack([ray, normal, jnp.cross(ray, normal)]), curvature


def _nearest_ray(v: Array, a: Array) -> Array:
    """x and y each tell what share of |z| is the ray's, and at this r they agree."""
    v, b, far = lax.stop_gradient(v), 1 - a, 1 / epsilon(v)
    x, y = v[:2] / jnp.maximum(jnp.abs(v[2]), epsilon(v) ** 2 * jnp.max(jnp.abs(v)))

    def share(x: Array, a: Array, log: Array) -> Array:
        return x / (jnp.exp(log) + a * jnp.exp(-log)) + jax.nn.sigmoid(jnp.log(a) - 2 * log)

    def is_above(t: Array) -> Array:
        return share(y, b, -a * jnp.sinh(t)) > share(x, a, b * jnp.sinh(t))

    # Between these ends both shares are from 0 to 1.
    low = jnp.maximum(jnp.log(jnp.maximum(x, 0)) / b, jnp.log(jnp.maximum(-y / b, 0)) / a)
    high = -jnp.maximum(jnp.log(jnp.maximum(y, 0)) / a, jnp.log(jnp.maximum(-x / a, 0)) / b)
    low, high = (jnp.arcsinh(jnp.clip(end, -far, far)) for end in (low, high))
    return jnp.sinh(bisected(is_above, low, high, jnp.finfo(v.dtype).nmant + 7))
