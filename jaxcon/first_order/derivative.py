"""The derivative of a minimizer: that of the fixed point x = project(x - g / M).

In the units that make the metric M the identity, let J be the projection's Jacobian and H the
Hessian. The matrix to invert is I - J + JH. Its inverse is I + J S^+ J (I - H), where
S = J - J^2 + JHJ is symmetric and, at a minimum, semidefinite. So products alone can solve with
it. `metric.py` explains the metrics M and D.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.sharding import varying_like
from jaxcon.core.arrays import Tree, widest
from jaxcon.core.precision import epsilon, from_float32, precision
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.engine.implicit import as_if, nearby_root, root
from jaxcon.first_order.metric import face_at, metrics
from jaxcon.first_order.newton import Polish, polish, products_allowed
from jaxcon.first_order.problem import Problem
from jaxcon.linalg.operators import LinearMap
from jaxcon.linalg.refinement import solve_semidefinite
from jaxcon.linalg.vectors import norm2, norm_inf, random_probe, safe_divide
from jaxcon.objectives.structure import QuadraticForm

_UNLIKE = 30  # a ratio of units
_TINY = 0.01  # how far the projection moves, as a share of x
_TRUSTED = 0.01  # a relative residual


def with_derivative(problem: Problem, solution: Solution, minimizer: Any = None) -> Solution:
    """The same solution, as a differentiable function of `problem`."""
    alive = (solution.status != Status.INVALID_INPUT) & (solution.status != Status.DIVERGED)
    x = problem.layout.flat(solution.x).astype(widest(jax.tree.leaves(solution.x)))
    usual = (
        polished_minimizer if from_float32.value and "project" in problem.oracles else _minimizer
    )
    x = as_if(minimizer or usual, x, problem, (x, alive, solution.ok), None)
    return at_minimizer(problem, solution, x, alive)


def at_minimizer(problem: Problem, solution: Solution, x: Array, alive: Array) -> Solution:
    """The solution with this flat x, and with the derivatives that follow from those of x."""
    objective, aux = as_if(_outputs, (solution.objective, solution.aux), (problem, x), (), alive)
    return solution.replace(x=problem.layout.as_given(x), objective=objective, aux=aux)


def _outputs(data: tuple[Problem, Array], _: Any) -> tuple[Array, Tree]:
    problem, x = data
    return problem.value(x)


def _minimizer(problem: Problem, held: tuple[Array, Array, Array]) -> Array:
    return stationary(problem, *held, solve_semidefinite)


def polished_minimizer(problem: Problem, held: tuple[Array, Array, Array]) -> Array:
    """For an x that passed a gap test or float32's tolerance, and so may lie on another face."""
    x, alive, solved = held
    return _minimizer(problem, (polished_point(problem, x, solved), alive, solved))


def polished_point(problem: Problem, x: Array, solved: Array) -> Array:
    fixed, x = lax.stop_gradient((problem, x))
    tol, most = jnp.asarray(precision(x.dtype).tol, x.dtype), products_allowed(x, jnp.int32(0))
    start = Polish.first(fixed.evaluate(fixed.project(x)))  # ADMM's x is only near the set
    return polish(fixed, start, tol, most, solved).point.x


def stationary(
    problem: Problem,
    x: Array,
    alive: Array,
    solved: Array,
    solver: Any,
    guess: Array | None = None,
    refine: bool = False,
) -> Array:
    """x, as a differentiable function of `problem`.

    `solver(S, b, strict)` solves with S, and the search for the metric starts from the `guess`.
    To `refine` is to take the derivative where Newton's method on the fixed point leads from x.
    """
    if "project" not in problem.oracles:
        raise TypeError(
            "To differentiate minimize, the set needs a projection: an lmo alone does not tell how "
            "the answer moves. Give Custom(project=...), or use ConvexHull or Polyhedron."
        )
    problem = as_plain(problem)
    if problem.has_penalty:
        fixed, x0 = lax.stop_gradient((problem, x))
        problem = problem.on_orthant(x0, fixed.evaluate(x0).g)
    fixed, x0 = lax.stop_gradient((problem, x))
    g, H = jax.linearize(lambda x: fixed.evaluate(x).g, x0)
    guess = jnp.ones_like(x) if guess is None else lax.stop_gradient(guess)
    # Any metric has the same fixed point on a convex set. This one gives S a norm of about 1.
    D, M, _ = metrics(fixed, H, x0, g, 0.01, guess, jnp.bool_(True))
    solvers = functools.partial(_solvers, solver)
    if not refine:
        return root(_residual, solvers, x, (problem, D, M, solved), alive)
    x, is_lost = nearby_root(_residual, solvers, x0, (fixed, D, M, jnp.bool_(False)), solved, M)
    x = root(_residual, solvers, x, (problem, D, M, solved), alive)
    return x * jnp.where(is_lost, jnp.nan, jnp.ones_like(x0))


def as_plain(problem: Problem) -> Problem:
    """With JAX's own gradient of a quadratic form, whose derivative in P is symmetric."""
    if not isinstance(problem.objective, QuadraticForm):
        return problem
    return problem._with(objective=jax.tree_util.Partial(operator.call, problem.objective))


def _residual(x: Array, data: tuple[Problem, Array, Array, Array]) -> Array:
    problem, _, M, _ = data
    return x - problem.ask("nearest_in_metric", x - problem.evaluate(x).g / M, M)


def _solvers(solver: Any, x: Array, data: tuple[Problem, Array, Array, Array]) -> tuple[Any, Any]:
    problem, D, M, solved = data
    g, hessian = jax.linearize(lambda x: problem.evaluate(x).g, x)
    v, scale = x - g / M, lax.rsqrt(M)

    def project(v: Array) -> Array:
        return problem.ask("nearest_in_metric", v, M)

    nearest, jacobian = jax.linearize(project, v)
    is_flat, weighs = problem.region._has_flat_faces, problem.region._weighs_entries
    face = face_at(problem, v, nearest, jacobian, M if weighs else D, M)

    def H(u: Array) -> Array:
        return scale * hessian(scale * u)

    def J(u: Array) -> Array:
        return jacobian(scale * u) / scale

    def is_on_edge() -> Array:
        """Whether rounding decides if the set binds, as it does for a multiplier that is tiny."""
        probe, ulps = varying_like(random_probe(v, 0), v), 4 * epsilon(v)
        inner, outer = (jax.jvp(project, (v * s,), (probe,))[1] for s in (1 - ulps, 1 + ulps))
        return norm2(outer - inner) > _TRUSTED * norm2(probe)

    def is_doubtful(S: LinearMap, b: Array, u: Array) -> Array:
        """Whether u, which solves Su = b, may be off though refinement does not show it."""
        doubtful = face.unresolved
        if not weighs:  # beside much stiffer entries, a soft direction may be taken for a flat one
            own = jnp.sqrt(M / D)
            missed = norm2(own * (S(u) - b)) > _TRUSTED * norm2(own * b)
            doubtful |= (missed | (not is_flat and is_on_edge())) & (norm_inf(own) > _UNLIKE)
            if from_float32.value:
                doubtful |= problem.projects_roughly(x) & (norm_inf(own) > _UNLIKE**2)
        if not is_flat:  # the set's curvature comes from g, and is no surer than x is stationary
            error = safe_divide(norm2((x - nearest) / scale), norm2(x / scale)) + epsilon(x)
            # With a tiny multiplier, the softest directions have little curvature but the set's.
            is_tiny = norm2((v - nearest) / scale) < _TINY * norm2(x / scale)
            margin = jnp.where(is_tiny, 64 * error, 4 * error)
            doubtful |= face.binds & (margin * norm2(u) > _TRUSTED * norm2(b))
        return doubtful

    def middle(S: LinearMap, b: Array) -> Array:
        b, W = J(b), 1 if weighs or is_flat else jnp.sqrt(M / face.D)
        u = W * solver(lambda u: W * S(W * u), W * b, solved)
        return jnp.where(solved & is_doubtful(S, b, u), jnp.nan, J(u))

    return inverses(H, J, scale, is_flat, middle)


def inverses(H: LinearMap, J: LinearMap, scale: Array, is_flat: bool, middle: Any) -> Any:
    """The inverse and its transpose, from H and J in units of `scale`, and J S^+ J as `middle`."""

    def S(u: Array) -> Array:
        Ju = J(u)
        # On a flat face J - J^2 is only rounding, and would pass for curvature. (I - J)^2 does not.
        return (u - Ju) + J(H(Ju) - (u - Ju)) if is_flat else (Ju - J(Ju)) + J(H(Ju))

    def solve(b: Array) -> Array:
        return b + scale * middle(S, b / scale - H(b / scale))

    def transposed(b: Array) -> Array:
        u = middle(S, scale * b)
        return b + (u - H(u)) / scale

    return solve, transposed
