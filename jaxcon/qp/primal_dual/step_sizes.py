"""The step sizes of linearised ADMM.

It converges if 1/tau >= theta P + A' rho A. So with diagonals p >= P and a >= A'RA, for any weights
R of the rows, it takes 1/tau = theta p + omega a and rho = omega R. The numbers theta and omega are
those under which the last epoch's move was shortest, in the norm that the steps contract.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import select
from jaxcon.backend.reductions import sums
from jaxcon.linalg.lanczos import spectrum
from jaxcon.linalg.operators import squared
from jaxcon.linalg.vectors import matvec, norm_inf, or_one, reciprocal, safe_divide
from jaxcon.qp.primal_dual.bounds import Bounds
from jaxcon.qp.setup.prepared import Prepared

_LANCZOS_STEPS, _MARGIN = 10, 1.08
# Variables that rest at a bound, and rows that are slack, get less of the steps' length: this many
# times the odds of being idle. Where most are, as in a sparse solution, the others get far more.
_IDLE, _MOST_IDLE = 3.0, 20.0
_FAR = 30.0
_DAMPING, _LARGEST_CHANGE, _RANGE = 0.75, 100.0, 1e8


class Iterate(NamedTuple):
    x: Array  # (n,)
    w: Array  # (n,)
    y: Array  # (m,)


class StepSizes(NamedTuple):
    theta: Array
    omega: Array
    first_omega: Array
    p: Array  # (n,)
    a: Array  # (n,)
    R: Array  # (m,) zero for a row that is a bound on x, or has no bound
    resting: Array  # (n,)
    slack: Array  # (m,)
    stale: Array  # whether those two have changed since p, a and R were made
    next_fit: Array  # the step before which they stay as they are

    def tau(self, D: Array) -> Array:
        stiffness = self.theta * self.p + self.omega * self.a
        return 1 / jnp.where(stiffness > 0, stiffness, 1e-3 * self.omega / D**2)


def first_sizes(problem: Prepared, level: float) -> StepSizes:
    n, m = jnp.zeros_like(problem.q), jnp.zeros(len(problem.matrices.A), problem.q.dtype)
    x_size, y_size = problem.scales()
    theta, omega = jnp.full_like(x_size, 0.3), level * y_size / x_size
    return StepSizes(theta, omega, omega, n, n, m, n > 0, m > 0, jnp.bool_(True), jnp.int32(0))


def refit(problem: Prepared, bounds: Bounds, sizes: StepSizes) -> StepSizes:
    """Make p, a and R: the diagonals of P and A'RA, times the norms that they scale those to."""
    P, A, m = problem.matrices.P, problem.matrices.A, len(sizes.R)
    lengths = matvec(squared(A), problem.matrices.column_scale**2)
    counts = (bounds.per_unit == 0) & (jnp.isfinite(problem.lower) | jnp.isfinite(problem.upper))
    R = counts[:m] * problem.pooled(1 / _idleness(sizes.slack, counts[:m], lengths.dtype))
    R /= or_one(problem.pooled(lengths))

    def above(apply: Callable[[Array], Array], diagonal: Array) -> Array:
        diagonal *= _idleness(sizes.resting, diagonal > 0, diagonal.dtype)
        root = jnp.sqrt(reciprocal(diagonal))
        norm = spectrum(lambda v: root * apply(root * v), root, _LANCZOS_STEPS)[1]
        return _MARGIN * norm * diagonal

    p = above(lambda v: matvec(P, v), jnp.abs(problem.matrices.curvature))
    a = above(lambda v: (R * matvec(A, v)) @ A, R @ squared(A))
    return sizes._replace(p=p, a=a, R=R, stale=jnp.bool_(False))


def _idleness(is_idle: Array, counts: Array, dtype: Any) -> Array:
    idle, busy = (jnp.sum(counts & kind, dtype=dtype) for kind in (is_idle, ~is_idle))
    return jnp.where(is_idle, jnp.clip(_IDLE * idle / or_one(busy), 1, _MOST_IDLE), 1)


def rebalance(
    problem: Prepared, bounds: Bounds, sizes: StepSizes, new: Iterate, moved: Iterate, steps: Array
) -> StepSizes:
    """The sizes for the next epoch, after one that has `moved` this far."""
    dx, _, dy = moved
    Pdx, Atdy = matvec(problem.matrices.P, dx), dy @ problem.matrices.A
    in_p, in_a, in_P, coupling = sums(dx * sizes.p * dx, dx * sizes.a * dx, dx * Pdx, dx * Atdy)
    (in_R,) = sums(dy * reciprocal(sizes.R) * dy)

    theta = _towards(sizes.theta, jnp.sqrt(safe_divide(jnp.abs(in_P), in_p)))
    omega = _towards(sizes.omega, jnp.sqrt(in_R) / jnp.sqrt(in_a))
    one_sided = jnp.where(in_R > 0, sizes.omega * 3, sizes.omega / 3)
    omega = jnp.where((in_R > 0) == (in_a > 0), omega, one_sided)
    first = sizes.first_omega
    # On a ray both would fall without end, and each change disturbs the direction that proves it.
    on_ray = _escapes(problem, bounds, sizes, new.x, dx, Pdx)
    theta, omega = select(on_ray, (sizes.theta, sizes.omega), (theta, omega))
    # Were a norm underestimated, the move would grow along the direction that shows it.
    excess_p = safe_divide(in_P, in_p)
    excess_a = jnp.square(safe_divide(coupling, jnp.sqrt(in_a) * jnp.sqrt(in_R)))
    sizes = sizes._replace(
        theta=theta,
        omega=jnp.clip(omega, first / _RANGE, first * _RANGE),
        p=sizes.p * jnp.clip(_MARGIN * excess_p, 1, _LARGEST_CHANGE),
        a=sizes.a * jnp.clip(_MARGIN * excess_a, 1, _LARGEST_CHANGE),
    )
    marked = sizes._replace(
        resting=(dx == 0) & ((new.x == bounds.lower) | (new.x == bounds.upper)),
        slack=(dy == 0) & (new.y == 0),
        stale=jnp.bool_(True),
        next_fit=5 * steps // 2,
    )
    return select(steps >= jnp.maximum(sizes.next_fit, 2 * _LANCZOS_STEPS), marked, sizes)


def _escapes(
    problem: Prepared, bounds: Bounds, sizes: StepSizes, x: Array, dx: Array, Pdx: Array
) -> Array:
    """Whether x is far beyond the scale of the data, and roughly on a ray of endless descent."""
    weight = sizes.a + sizes.p
    Adx = matvec(problem.matrices.A, dx)
    Adx = problem.rows_of_A().blocked(Adx)
    stopped = jnp.where(jnp.isinf(jnp.where(dx > 0, bounds.upper, bounds.lower)), 0, dx)
    terms = dx * weight * dx, stopped * weight * stopped + dx * Pdx, problem.q * dx, x * Pdx
    whole, resisted, slope, bend = sums(*terms)
    straight = resisted + Adx @ (sizes.R * Adx) <= whole / _FAR**2
    far = norm_inf(x / problem.matrices.column_scale) > _FAR * problem.scales()[0]
    return straight & far & (bend < -slope / 2)


def _towards(old: Array, wanted: Array) -> Array:
    change = jnp.clip((wanted / old) ** _DAMPING, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    return jnp.where((wanted > 0) & (wanted < jnp.inf), old * change, old)
