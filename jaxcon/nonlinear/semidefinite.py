"""Semidefinite programs in LMI form, by general ADMM (Z. Wen, D. Goldfarb and W. Yin, 2010).

    minimize c'x  subject to  F(x) = F0 + sum(x_i F_i) is positive semidefinite

ADMM splits this as S = Z, with S among the matrices F(x) and Z in the cone. The multiplier Y of
that equation solves the dual: maximize -<F0, Y> subject to <F_i, Y> = c_i and Y in the cone.

The rows and columns of all F are scaled alike, which changes neither the cone nor x.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.causes import Cause, opened, refusal
from jaxcon.core.decompositions import pseudo_inverse
from jaxcon.core.driver import Limits, drive, running
from jaxcon.core.implicit import as_if
from jaxcon.core.linalg import epsilon, full_precision, inverse, length, ratio, times, top
from jaxcon.core.lockstep import count, select, when
from jaxcon.core.precision import precision
from jaxcon.core.progress import Bar
from jaxcon.core.solution import Solution, holds_iterate
from jaxcon.core.status import Status, first_that_holds
from jaxcon.first_order.optimality import FLOOR
from jaxcon.first_order.problem import Point
from jaxcon.first_order.splitting import admm
from jaxcon.first_order.splitting.couplings import Multiple
from jaxcon.first_order.splitting.derivative import with_derivative
from jaxcon.first_order.splitting.proximal import Indicator, Proximal
from jaxcon.qp.admm import ADMM
from jaxcon.sets.matrix_functions import symmetric
from jaxcon.sets.spectral import PSDCone

_EVERY = 10  # steps between tests
_SWEEPS = 40


class LMI(Proximal):
    """c'x as a function of the flat S = F(x), and infinite for any other S."""

    c: Array  # (n,)
    F0: Array  # (k * k,)
    F: Array  # (n, k * k)
    F_inverse: Array  # (k * k, n)

    def x(self, S: Array) -> Array:
        return (S - self.F0) @ self.F_inverse

    def _prox(self, v: Array, t: Array, last: Point) -> Point:
        x = self.x(v - t * times(self.F_inverse, self.c))
        S = self.F0 + x @ self.F
        return Point(S, self.c @ x, (v - S) / t, None)

    def _value(self, x: Array, subgradient: Array) -> Array:
        return self.c @ self.x(x)


class _State(NamedTuple):
    limits: Limits
    solution: Solution
    split: admm.SplittingState
    tested: tuple[Array, Array]  # S and Y at the last test


@functools.partial(jax.jit, static_argnames=("method", "progress"))
@full_precision
def solve_lmi(
    c: Array, F0: Array, F: Array, method: ADMM, limits: Limits, progress: bool
) -> Solution:
    both, k = jnp.vstack([F0[None], F]), len(F0)
    allowed = precision(c.dtype).asymmetry * jax.vmap(top)(both)
    finite = jnp.isfinite(top(c) + top(both))
    valid = finite & jnp.all(jax.vmap(top)(both - both.mT) <= allowed)
    c, both = jnp.where(valid, c, 0), jnp.where(valid, jax.vmap(symmetric)(both), 0)
    scale = _balance(lax.stop_gradient(both))
    flat = (both * scale[None]).reshape(len(both), k * k)
    lmi = LMI(c, flat[0], flat[1:], _pseudo_inverse(flat[1:]))
    cone = Indicator(PSDCone())._fitted(jax.ShapeDtypeStruct((k, k), c.dtype))
    problem = admm.Split(lmi, cone, Multiple(1), Multiple(-1), jnp.zeros((), c.dtype))

    split = _at_origin(*lax.stop_gradient((problem, limits)), method.rho)
    code = refusal((~finite, Cause.SDP_NOT_FINITE), (~valid, Cause.SDP_NOT_SYMMETRIC))
    zero = jnp.zeros_like(c)
    nothing = split.solution.replace(x=zero, ray=zero, z=None, **opened(code, c.dtype))
    first = _State(split.limits, nothing, split, (split.y, split.y))
    bar = Bar("solve_sdp") if progress else None
    _, found, split, _ = drive(functools.partial(_step, method), first, bar)
    if bar:
        bar.close(found)
    alive = holds_iterate(found)
    # The search for a feasible point has dropped c.
    objective = jnp.where(alive, lax.stop_gradient(c) @ found.x, found.objective)
    status = jnp.where(alive, found.status, jnp.int32(Status.DIVERGED))
    moving = with_derivative(
        problem, split._replace(solution=split.solution.replace(status=status))
    )
    x, Y, objective = as_if(
        lambda data, _: (data[0].x(data[1].x), -data[1].dual, data[1].objective),
        (found.x, found.dual, objective),
        (lmi, moving),
        (),
        alive,
    )
    ray = jnp.where(found.status == Status.UNBOUNDED, found.ray, 0)
    return found.replace(x=x, objective=objective, ray=ray, dual=Y.reshape(k, k) * scale)


def _balance(F: Array) -> Array:
    """The outer product of the d with which the normalised dFd have entries of like sizes.

    Each row aims at the share that it would have if all nonzeros were equal. Unlike equal shares,
    that can be met whatever the pattern, so d does not drift.
    """

    def shares(sizes: Array) -> Array:
        return inverse(sizes.sum(axis=(1, 2))) @ sizes.sum(axis=2)

    def sweep(_: Array, d: Array) -> Array:
        rows = shares(jnp.abs(F) * jnp.outer(d, d)[None])
        return d * jnp.sqrt(jnp.where(rows > 0, ratio(wanted, rows), 1))

    wanted = shares((F != 0).astype(F.dtype))
    d = count(_SWEEPS, sweep, jnp.ones(F.shape[1], F.dtype))
    return jnp.outer(d, d)


def _pseudo_inverse(F: Array) -> Array:
    size = lax.stop_gradient(inverse(jnp.max(jnp.abs(F), axis=1)))
    return pseudo_inverse(F * size[:, None], rtol=32 * epsilon(F)) * size[None]


def _at_origin(problem: admm.Split, limits: Limits, rho: float) -> admm.SplittingState:
    """`rho` is in the natural unit, the size of the costs over that of F0."""
    c, F0, F_inverse = (vars(problem.f)[name] for name in ("c", "F0", "F_inverse"))
    zero, unit = jnp.zeros_like(F0), ratio(length(times(F_inverse, c)), length(F0))
    unit = jnp.where((unit > 0) & (top(F0) > 0), unit, 1)
    return admm.start(problem, limits, zero, zero, zero, rho * unit, False)


def _step(method: ADMM, state: _State) -> _State:
    limits, old, split, tested = state
    split = select(running(state), admm.step(method.alpha, method.adaptive, split), split)
    steps, now = old.steps + 1, (split.x.x, -split.z.g)
    due = running(state) & ((steps % _EVERY == 0) | (steps >= limits.max_steps))
    found, tested = when(due, lambda: (_review(state._replace(split=split)), now), (old, tested))
    # Far out on a ray, rounding would hide an infeasibility. So only a feasible point is sought.
    turns, f = (top(found.ray) > 0) & (top(old.ray) == 0), split.problem.f
    problem = split.problem._replace(f=f._with(c=0 * vars(f)["c"]))
    split = select(turns, _at_origin(problem, limits, 1), split)
    return _State(limits, found.replace(steps=steps), split, tested)


def _review(state: _State) -> Solution:
    """The test that SOLVED stands for, and the proofs that there is no solution.

    Z and Y come from projections onto the cone, so what is left to test are equations.
    """
    split, tol = state.split, state.limits.tol
    lmi: LMI = split.problem.f  # type: ignore[assignment]
    c, F0, F, sure = lmi.c, lmi.F0, lmi.F, precision(tol.dtype).tol
    # No relative test can pass on the way to zero, where these go without F0 and without c.
    x, Z = (jnp.where(top(F0) > 0, v, 0) for v in (lmi.x(split.x.x), split.z.x))
    Y, k = jnp.where(top(c) > 0, -split.z.g, 0), round(len(F0) ** 0.5)

    size = (jnp.abs(Z) + jnp.abs(F0))[:: k + 1]
    size = jnp.sqrt(size + FLOOR * jnp.maximum(top(Z), top(F0)))
    primal = top(ratio(F0 + x @ F - Z, jnp.outer(size, size).ravel()))
    # A variable with a cost has a scale of its own. One with none may need a floor.
    floor = jnp.where(c == 0, FLOOR * top(Y) * jax.vmap(top)(F), 0)
    residual, terms = times(F, Y) - c, jnp.abs(c) + times(jnp.abs(F), jnp.abs(Y))
    dual = top(ratio(residual, terms + floor))
    terms = terms @ jnp.abs(x) + (jnp.abs(F0) @ jnp.abs(Y)) + FLOOR * top(F0) * top(Y)
    # c'x + <F0, Y>, in two parts that must not cancel each other.
    gap = jnp.abs((F0 + x @ F) @ Y) + jnp.abs(residual @ x)
    gap = ratio(gap, jnp.abs(c @ x) + precision(tol.dtype).cancellation * terms)

    # Where there is no solution, the changes in Y and S tend to a certificate.
    def cone(v: Array) -> Array:
        return split.problem.g._prox(v, jnp.ones_like(tol), split.z).x

    dY, dS = cone(Y - state.tested[1]), split.x.x - state.tested[0]
    along = length(times(F, dY) @ lmi.F_inverse.T)
    infeasible = along * (length(F0) + length(Z)) < -sure * (F0 @ dY)
    dx, C = dS @ lmi.F_inverse, times(lmi.F_inverse, c)
    falls = length(cone(-dx @ F)) * (length(C) + length(Y)) < -sure * (c @ dx)
    idle = times(F, C) - c  # a direction that lowers the cost, and that F does not see
    idle = jnp.where(jnp.abs(idle) > sure * (jnp.abs(c) + times(jnp.abs(F), jnp.abs(C))), idle, 0)
    free = (c @ idle < 0) & (top(idle @ F) <= sure * top(jnp.abs(idle) @ jnp.abs(F)))
    ray, known = jnp.where(free, idle, jnp.where(falls, dx, 0)), top(state.solution.ray) > 0

    error = jnp.maximum(jnp.maximum(primal, dual), gap)
    status = first_that_holds(
        (known & (primal <= sure), Status.UNBOUNDED),
        (~known & (error <= tol), Status.SOLVED),
        (infeasible & (primal > tol), Status.INFEASIBLE),
        (jnp.isnan(error), Status.DIVERGED),
        (split.solution.status == Status.STALLED, Status.STALLED),
    )
    infeasible, unbounded = status == Status.INFEASIBLE, status == Status.UNBOUNDED
    return state.solution.replace(
        x=x,
        objective=jnp.where(infeasible, jnp.inf, jnp.where(unbounded, -jnp.inf, c @ x)),
        status=status,
        primal_residual=primal,
        dual_residual=dual,
        gap=gap,
        dual=jnp.where(infeasible, ratio(dY, top(dY)), Y),
        ray=jnp.where(known, state.solution.ray, ratio(ray, top(ray))),
    )
