"""Frank-Wolfe for a `Factored` X and a loss of its observed entries. Nothing dense is formed.

    1. new atoms join X, and weight moves between all atoms      weights.py
    2. the factors of X descend                                  descent.py
    3. the oracle finds the atoms that are steepest down G       oracle.py
    4. their gap is the verdict                                  gap.py

Frank-Wolfe finds the rank and proves the answer, and the descent makes it converge linearly
(S. Laue, ICML 2012).
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.indexing import indices
from jaxcon.backend.layout import Layout, working_shapes
from jaxcon.backend.lockstep import cond_any, in_loop
from jaxcon.core.arrays import Tree, widest
from jaxcon.core.causes import Cause, invalid_input
from jaxcon.core.precision import full_precision
from jaxcon.core.solution import Solution, unsolved
from jaxcon.core.status import Status, first_that_holds
from jaxcon.engine.driver import Limits, running
from jaxcon.engine.stall import StallMonitor
from jaxcon.engine.warm_start import checked_solution, resume
from jaxcon.first_order.low_rank.descent import descended
from jaxcon.first_order.low_rank.factorization import Atoms, Rectangular, Semidefinite
from jaxcon.first_order.low_rank.gap import Gap
from jaxcon.first_order.low_rank.oracle import steepest_atoms
from jaxcon.first_order.low_rank.problem import Fit, Norm
from jaxcon.first_order.low_rank.weights import joined, reweighted
from jaxcon.first_order.method import FirstOrder
from jaxcon.first_order.problem import Problem, Statement
from jaxcon.linalg.factored import Factored
from jaxcon.linalg.lanczos import KEPT
from jaxcon.linalg.vectors import random_probe, safe_divide
from jaxcon.objectives.observed import ObservedEntries
from jaxcon.objectives.point import Point
from jaxcon.prox.norms import NuclearNorm
from jaxcon.sets.base import Set, is_size
from jaxcon.sets.spectral import NuclearBall, Spectraplex

_PATIENCE = 8
_FIRST_DESCENT, _LONGEST_DESCENT = 6, 300  # steps
_MARGIN, _FIRST_MARGIN = 30, 3  # the oracle's, for a verdict and for the steps before one
_SETTLED = 1e-5  # a step's fall, against the objective, that shows the best X of its rank


class _Iterate(NamedTuple):
    atoms: Atoms
    point: Point
    fall: Array  # of the objective, in the last step


class _Oracle(NamedTuple):
    V: Array  # (columns, KEPT) its last vectors
    useful: Array  # how many of those would lower the objective
    spread: Array  # the scale of the slopes
    is_known: Array


class _State(NamedTuple):
    problem: Problem
    limits: Limits
    solution: Solution
    iterate: _Iterate
    oracle: _Oracle
    stall: StallMonitor
    is_warm: Array


class FactoredFrankWolfe(FirstOrder[_State]):
    """What `minimize` runs for a `Factored` x0."""

    _default_steps = 1000
    _takes_terms = True
    _takes_factors = True
    _is_first: ClassVar[bool] = False  # if so, a solve in float64 follows

    _static = ("_is_first",)

    def _step(self, state: _State) -> _State:
        problem, (tol, _), solution, old, oracle, stall, is_warm = state
        fit, norm = _parts(problem, tol.dtype)
        moves = in_loop(running(state)) & oracle.is_known

        def move() -> _Iterate:
            new = fit.factorization.steepest_with(old.point.g, oracle.V)
            atoms, rank = joined(old.atoms, new, oracle.useful)
            atoms, point, fall = reweighted(fit, norm, atoms, rank, old.point, in_loop(moves))
            most = jnp.minimum(_FIRST_DESCENT * (1 + solution.steps), _LONGEST_DESCENT)
            factors, more = descended(fit, norm, atoms, point, oracle.spread, most * in_loop(moves))
            return _iterate(fit, norm, factors, fall + more)

        atoms, point, _ = iterate = cond_any(moves, move, old)
        M = fit.factorization.spectral(point.g)
        gap = Gap.at(fit, norm, jnp.sum(atoms.s), point, M.mean_slope)
        margin = _FIRST_MARGIN if self._is_first else _MARGIN
        seed = solution.steps + oracle.is_known
        found = steepest_atoms(M, atoms, oracle.V, lambda s: gap.error(s, tol) / tol, margin, seed)

        error, spread = gap.error(found.bound, tol), gap.spread(found.bound)
        stall = stall.after(error, f=gap.objective)
        status = _verdict(iterate, gap, found.slopes[0], error, tol, stall)
        solution = solution.replace(
            x=problem.layout.cast(atoms.as_factored()),
            objective=gap.objective,
            status=status,
            steps=solution.steps + (oracle.is_known | is_warm),
            primal_residual=jnp.zeros_like(error),
            dual_residual=error,
            gap=gap.value(found.bound),
        )
        useful = jnp.sum(found.slopes > gap.level, dtype=jnp.int32)
        oracle = _Oracle(found.V, useful, spread, jnp.bool_(True))
        return state._replace(solution=solution, iterate=iterate, oracle=oracle, stall=stall)

    @jax.jit
    @full_precision
    def _init(self, problem: Problem, limits: Limits, x0: Tree, earlier: Solution | None) -> _State:
        dtype, is_warm = limits.tol.dtype, jnp.bool_(False)
        fit, norm = _parts(problem, dtype)
        if earlier is not None:
            is_warm, x0 = resume(earlier.status, earlier.x, x0)
        x0 = jax.tree.map(lambda a: a.astype(dtype), x0)
        factors = fit.factorization.factors_of(x0)
        has_nan = ~jnp.all(jnp.stack([jnp.all(jnp.isfinite(side)) for side in factors]))
        factors = tuple(jnp.where(has_nan, 0, side) for side in factors)
        if norm.is_equality:  # no multiple of zero has the trace
            any_atom = jnp.outer(random_probe(factors[0][:, 0], 1), indices(x0.s) == 0)
            factors = (jnp.where(jnp.any(factors[0] != 0), factors[0], any_atom),)
        iterate = _iterate(fit, norm, factors, jnp.full((), jnp.inf, dtype))
        atoms, point, _ = iterate
        code = invalid_input(
            (has_nan, Cause.START),
            (~is_size(norm.weight), Cause.PENALTY),
            (norm.radius is not None and ~is_size(norm.radius), Cause.SET),
            (~jnp.isfinite(point.f), Cause.VALUE),
            (~point.is_finite, Cause.GRADIENT),
        )
        objective = point.f + norm.weight * jnp.sum(atoms.s)
        solution = unsolved(problem.layout.cast(atoms.as_factored()), objective, code)
        no_vectors = jnp.zeros((x0.shape[1], KEPT), dtype)
        oracle = _Oracle(no_vectors, jnp.int32(0), jnp.zeros((), dtype), jnp.bool_(False))
        return _State(
            problem, limits, solution, iterate, oracle, StallMonitor.first(objective), is_warm
        )

    def _first(self) -> "FactoredFrankWolfe":
        return self._with(_is_first=True)

    def _with_derivative(self, problem: Any, solution: Solution, more: Any) -> Solution:
        raise TypeError(
            "A solve with a Factored x has no derivative. Use a dense x0, or solve with "
            "jax.lax.stop_gradient on the data. fit(solution.x) then has the gradient of the least "
            "loss in a ball."
        )

    def _checked(
        self, given: Statement, tol: Any, max_steps: Any, warm_start: Solution | None
    ) -> tuple[Problem, Limits, Tree, Solution | None]:
        x0 = given.x0
        if np.ndim(x0.s) != 1:
            raise ValueError(f"x0 must be one matrix, got shape {x0.shape}. Use jax.vmap.")
        k = min(len(x0.s), *x0.shape)
        if len(x0.s) > k:
            raise ValueError(f"x0 has {len(x0.s)} terms, but its shape allows a rank of only {k}.")
        if warm_start is not None:
            x = checked_solution(warm_start).x
            if not isinstance(x, Factored) or x.shape != x0.shape:
                raise ValueError(f"warm_start.x must be a Factored of shape {x0.shape}.")
            warm_start = warm_start.replace(x=x._with_max_rank(k))
        return super()._checked(given, tol, max_steps, warm_start)

    def _check_set(self, region: Set) -> None:
        term = getattr(region, "term", region)
        if not isinstance(term, NuclearBall | Spectraplex | NuclearNorm):
            raise TypeError(
                "A Factored x needs sets.NuclearBall, sets.Spectraplex or prox.NuclearNorm."
            )
        if isinstance(term, NuclearBall | Spectraplex):
            ((name, size),) = ((name, vars(term)[name]) for name in term._parameters)
            if (
                np.ndim(size)
                or term.axes != Spectraplex.axes
                or vars(term).get("center") is not None
            ):
                raise ValueError(
                    f"For a Factored x, {term._name} takes one number as its {name}, and no more."
                )

    def _stated(self, given: Statement) -> Problem:
        fun, x0, region, args, has_aux, functions = given
        if not isinstance(fun, ObservedEntries):
            raise TypeError("A Factored x needs objectives.ObservedEntries as fun; see its loss=.")
        if has_aux or any(function is not None for function in functions):
            raise TypeError("A Factored x takes no has_aux, eq or ineq.")
        fun._check_shape(x0)
        is_square = isinstance(region, Spectraplex)
        if is_square:
            region._check_slice(*fun.shape)  # type: ignore[attr-defined]
        factorization = (Semidefinite if is_square else Rectangular)(
            fun.rows, fun.columns, fun.shape
        )
        fit: Any = Fit(factorization, fun._of_entries(widest(jax.tree.leaves(x0)), args))
        return Problem(fit, region._bound_to(working_shapes(x0)), Layout.of(x0), False, ())


def _parts(problem: Problem, dtype: Any) -> tuple[Fit, Norm]:
    fit: Any = problem.objective
    return fit, Norm.of(problem, dtype)


def _iterate(fit: Fit, norm: Norm, factors: Any, fall: Array) -> _Iterate:
    vectors, s = fit.factorization.decomposed(factors)
    s = norm.scaled(s)
    atoms = Atoms(tuple(side * (s > 0) for side in vectors), s)
    return _Iterate(atoms, fit.at_atoms(atoms), fall)


def _verdict(
    iterate: _Iterate, gap: Gap, outside: Array, error: Array, tol: Array, stall: StallMonitor
) -> Array:
    """`outside` is the slope of the steepest atom that is orthogonal to X's own."""
    atoms, point, fall = iterate
    is_full = (atoms.rank == len(atoms.s)) & (len(atoms.s) < min(map(len, atoms.vectors)))
    needs_rank = is_full & (outside > gap.level) & (gap.error(outside, tol) > tol)
    # An error of e in the slopes costs about e^2 of the objective.
    excess = safe_divide(outside - gap.level, gap.spread(outside))
    has_settled = fall <= _SETTLED * gap.size * jnp.minimum(100 * excess**2, 1)
    stalled = stall.stalled(_PATIENCE)
    return first_that_holds(
        (~point.is_finite | jnp.isnan(error), Status.DIVERGED),
        (error <= tol, Status.SOLVED),
        (needs_rank & (has_settled | stalled), Status.MAX_RANK),
        (stalled, Status.STALLED),
    )
