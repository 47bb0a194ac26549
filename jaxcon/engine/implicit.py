"""The one way to differentiate: from the conditions that a solution meets, never through a loop.

A solver runs on data whose gradient is stopped. The functions here then return its results as they
are, and give them derivatives. Each is one `custom_jvp` made of linear solves, so it serves forward
and reverse mode, to any order, and costs nothing unless it is differentiated.

`alive` is None, or a flag for one problem: where it is false, all derivatives are zero.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcon.backend.lockstep import while_each
from jaxcon.core.arrays import Tree
from jaxcon.core.precision import full_precision, precision
from jaxcon.linalg.operators import LinearMap
from jaxcon.linalg.vectors import Pair, norm2, safe_divide

Residual = Callable[[Array, Tree], Array]
Solvers = Callable[[Array, Tree], tuple[LinearMap, LinearMap]]

_NEWTON_STEPS, _NEAR = 6, 0.03


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def root(residual: Residual, solvers: Solvers, z: Array, data: Tree, alive: Array | None) -> Array:
    """z, as the function of `data` that keeps `residual(z, data)` at zero.

    `solvers(z, data)` gives the inverse of the residual's Jacobian in z, and its transpose. z is
    one array, as JAX cannot transpose a linear solve of which only some parts vary.
    """
    return z


@full_precision
def _root_jvp(residual: Any, solvers: Any, primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    z, (_, data, alive) = root(residual, solvers, *primals), primals
    change = _tangent(lambda data: residual(z, data), data, tangents[1], alive)
    jacobian = jax.linearize(lambda z: residual(z, data), z)[1]
    inverses = solvers(*lax.stop_gradient((z, data)))
    solve, transposed = (lambda _, b, inverse=inverse: inverse(b) for inverse in inverses)
    dz = lax.custom_linear_solve(jacobian, change, solve, transposed)
    return z, _masked(-dz, alive)


root.defjvp(_root_jvp, symbolic_zeros=True)


class _Newton(NamedTuple):
    z: Array
    beyond: Array  # the start of the second attempt
    error: Array  # the residual before the last step
    steps: Array


def nearby_root(
    residual: Residual, solvers: Solvers, z: Array, data: Tree, needed: Array, metric: Any = 1
) -> Pair:
    """Where Newton's method leads from z, unless that is far; and whether it found no root.

    A z that passed its test may still lie on the wrong piece of a residual that has kinks. Full
    steps can cycle between pieces. Then a second attempt starts just beyond z, past a near kink.
    """
    (z, data), thresholds = lax.stop_gradient((z, data)), precision(z.dtype)

    def size(v: Array) -> Array:
        return safe_divide(norm2(metric**0.5 * v), norm2(metric**0.5 * z))

    def step(old: _Newton) -> _Newton:
        r, steps = residual(old.z, data), old.steps + 1
        move = solvers(old.z, data)[0](r)
        nudged = z - 10 * safe_divide(size(r), size(move)) * move
        beyond = jnp.where(steps == 1, nudged, old.beyond)
        again = (steps == _NEWTON_STEPS) & (size(r) > thresholds.exact)
        return _Newton(jnp.where(again, beyond, old.z - move), beyond, size(r), steps)

    def busy(state: _Newton) -> Array:
        return needed & (state.error > thresholds.noise)

    start = _Newton(z, z, jnp.full((), jnp.inf, z.dtype), jnp.int32(0))
    found = while_each(busy, step, start, 2 * _NEWTON_STEPS)
    cycles = needed & (found.error > thresholds.tol)
    return jnp.where(size(found.z - z) < _NEAR, found.z, z), cycles


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_if(
    function: Callable[[Tree, Tree], Tree], value: Tree, data: Tree, held: Tree, alive: Array | None
) -> Tree:
    """`value`, with the derivative of `function(data, held)` in `data`.

    `held` is for what has no effect to first order, such as a minimizer on the minimum.
    """
    return value


@full_precision
def _as_if_jvp(function: Any, primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    _, data, held, alive = primals
    change = _tangent(lambda data: function(data, held), data, tangents[1], alive)
    return as_if(function, *primals), _masked(change, alive)


as_if.defjvp(_as_if_jvp, symbolic_zeros=True)


def _tangent(function: Callable[[Tree], Tree], data: Tree, tangents: Tree, alive: Any) -> Tree:
    """The function's tangent. Leaves that do not vary cost nothing."""
    structure: Any
    leaves, structure = jax.tree.flatten(data)
    varied = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if _varies(t)}

    def of_varied(values: dict[int, Array]) -> Tree:
        return function(structure.unflatten([values.get(i, a) for i, a in enumerate(leaves)]))

    # In reverse mode this mask comes last, and keeps a failed problem's NaN out of shared data.
    return jax.jvp(of_varied, ({i: leaves[i] for i in varied},), (_masked(varied, alive),))[1]


def _varies(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _masked(tangents: Tree, alive: Array | None) -> Tree:
    if alive is None:
        return tangents
    return jax.tree.map(
        lambda t: jnp.where(alive, t, t.dtype.type(0)) if _varies(t) else t, tangents
    )
