"""Multipliers and constraint qualifications at a given point."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcon.backend.float64 import has_wide_form, rounded, widened
from jaxcon.backend.layout import Layout
from jaxcon.backend.regions import Platform, in_float64, per_platform
from jaxcon.core.precision import full_precision
from jaxcon.engine.driver import DEFAULT_STEPS, Limits
from jaxcon.first_order.problem import Problem
from jaxcon.first_order.projected_gradient import ProjectedGradient
from jaxcon.linalg.decompositions import singular_values
from jaxcon.linalg.vectors import Pair, norm_inf, or_one, reciprocal, safe_divide
from jaxcon.nonlinear.diagnosis.report import KKTReport
from jaxcon.nonlinear.optimality import kkt_test, sizes
from jaxcon.nonlinear.program import Program, Rows
from jaxcon.nonlinear.subproblem import Model, model_at
from jaxcon.qp.active_set.definite import solve_definite_qp
from jaxcon.sets.boxes import Box


@jax.jit
@full_precision
def diagnose(program: Program, tree: Any, tol: Array, length: Array) -> KKTReport:
    """The report, from float64 where that can be had."""

    def on(platform: Platform, *given: Any) -> KKTReport:
        if platform.has_float64 and has_wide_form(given):
            return in_float64(lambda *given: rounded(_report(*widened(given))), *given)
        return _report(*given)

    given = lax.stop_gradient((program, tree, tol, length))
    return _report(*given) if tol.dtype == jnp.float64 else per_platform(on, *given)


def _report(program: Program, tree: Any, tol: Array, length: Array) -> KKTReport:
    """A row counts as active within the root of tol, where interior methods may leave it."""
    x = program.layout.flat(tree).astype(tol.dtype)
    length = jnp.where(length > 0, length, or_one(norm_inf(x)))
    model = model_at(program, x, length)._replace(size=sizes(x, length))
    rows, near, m = model.rows, jnp.sqrt(tol) * model.row_size, program.duals.size
    at_lower, at_upper = rows.reached(near)
    cone, equal = rows.tangent_cone(near), rows.lower == rows.upper

    if program.unfolded:  # the multipliers of the projection of -g onto the tangent cone
        g = program.evaluate(x).g
        y = solve_definite_qp(jnp.diag(model.size), g, model.C, cone.lower, cone.upper, cone.c).y
        y, count = y[: -len(x)], jnp.sum(((at_lower | at_upper) & ~equal)[m:], dtype=jnp.int32)
        licq, mfcq = _qualifications(model, cone, equal, jnp.sqrt(tol))
    else:
        y, count, licq, mfcq = _by_projection(program, model, cone, tol), None, None, None
    kkt = kkt_test(program, x, y, length, tol, jnp.int32(0))
    outside = safe_divide(norm_inf(x - program.onto(x)), length)
    multipliers = program.shaped(kkt.y), program.layout.tree(kkt.bound_dual)
    errors = kkt.stationarity, jnp.maximum(kkt.primal, outside), kkt.complementarity
    return KKTReport(*multipliers, *errors, tol, program.shaped(at_upper).ineq, count, licq, mfcq)


def _qualifications(model: Model, cone: Rows, equal: Array, angle: Array) -> Pair:
    """LICQ and MFCQ. Gradients within this angle of dependence count as dependent."""
    C = model.C * model.size
    C *= reciprocal(jnp.linalg.norm(C, axis=1))[:, None]

    def independent(rows: Array) -> Array:
        return jnp.sum(singular_values(jnp.nan_to_num(C) * rows[:, None]) > angle) == jnp.sum(rows)

    inwards, zero = jnp.where(equal, cone.c, 1), jnp.zeros_like(model.size)
    lower, upper = cone.lower + inwards, cone.upper - inwards
    way = solve_definite_qp(jnp.diag(zero + 1), zero, C, lower, upper, inwards)
    licq = independent(jnp.isfinite(cone.lower) | jnp.isfinite(cone.upper))
    return licq, licq | (independent(equal) & way.solved & (angle * norm_inf(way.d) < 1))


def _by_projection(program: Program, model: Model, cone: Rows, tol: Array) -> Array:
    """The y for which a short projected step along -(g + J'y) gains least."""
    x, m = model.x, program.duals.size
    if m == 0:
        return x[:0]
    g, J = program.evaluate(x).g, model.C[:m]
    unit = norm_inf(g) * reciprocal(jnp.max(jnp.abs(J), axis=1))
    alpha = safe_divide(norm_inf(model.size), 100 * norm_inf(g))
    gain = Partial(_gain, program, x, alpha * g, alpha * unit[:, None] * J)
    lower = jnp.where(cone.lower == 0, -jnp.inf, cone.c)
    allowed = Box(lower[:m], jnp.where(cone.upper == 0, jnp.inf, cone.c)[:m])
    problem = Problem(gain, allowed, Layout.of(unit), False, ("project",))
    limits = Limits(tol / 100, jnp.int32(DEFAULT_STEPS))
    return unit * ProjectedGradient()._minimize(problem, limits, 0 * unit).x


def _gain(program: Program, x: Array, g: Array, J: Array, y: Array) -> Array:
    """The step is a minimizer, so its change has no first-order effect."""
    slope = g + y @ J
    move = program.onto(lax.stop_gradient(x - slope)) - x
    return -(slope + move / 2) @ move
