"""A Newton-like step that is safe from far away, as SQP and the barrier method take it.

Progress is measured by the merit f + penalty |violation / scale|, along the arc x + td + t^2 e. The
correction e is zero until the full step has failed, and then leads back onto the curved rows
(against the Maratos effect).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import cond_any, select
from jaxcon.core.precision import epsilon, precision
from jaxcon.first_order.line_search import Search, backtrack
from jaxcon.linalg.vectors import matvec, norm2, norm_inf, reciprocal
from jaxcon.nonlinear.program import Program
from jaxcon.nonlinear.subproblem import Model, all_rows, convexified, corrected, elastic
from jaxcon.objectives.point import Point, bregman
from jaxcon.qp.active_set.definite import Answer

_MOST_EXCESS = 1e3  # of the penalty; one left from a far start would refuse all but tiny steps
_SHORT = 0.1  # a step below this share of the full one puts the linearised rows in doubt


class Memory(NamedTuple):
    """What one step leaves for the next."""

    scale: Array  # (k,) of each row
    penalty: Array
    cap: Array  # the penalty of an elastic step
    damping: Array  # as in `convexified`
    t: Array  # the last step's length, or 0 if none was found
    elastic: Array  # whether its rows were

    @classmethod
    def first(cls, rows: Array) -> "Memory":
        zero = jnp.zeros((), rows.dtype)
        return cls(jnp.zeros_like(rows), zero, zero, zero + 1, zero + 1, jnp.bool_(False))


class Step(NamedTuple):
    point: Point
    d: Array  # (n,) the full step
    y: Array  # (k,)
    memory: Memory
    progressed: Array  # whether the merit fell by more than rounding


class _Merit(NamedTuple):
    model: Model
    point: Point
    weights: Array  # 1 / scale, for the first rows: those that a step may break
    penalty: Array
    rounding: Array

    def norm(self, rows: Array) -> Array:
        return jnp.linalg.norm(rows[: len(self.weights)] * self.weights)

    def violation(self, c: Array) -> Array:
        return self.norm(self.model.rows._replace(c=c).excess)

    def slope(self, d: Array) -> Array:
        """The change along d that the linearisation predicts."""
        c = self.model.rows.c
        change = self.violation(c + matvec(self.model.C, d)) - self.violation(c)
        return self.point.g @ d + self.penalty * change


class _Trial(NamedTuple):
    e: Array
    point: Point
    change: Array  # in the merit


def newton_step(
    program: Program,
    model: Model,
    evaluate: Any,
    point: Point,
    H: Array,
    memory: Memory,
    busy: Array,
    own: Array | None = None,
) -> Step:
    """A step from `point` for the objective `evaluate`, under the bounds of the model's rows.

    `own` is the gradient of the user's objective, if that differs. It sets the merit's scale.
    """
    x, g, eps, own = point.x, point.g, epsilon(H), point.g if own is None else own
    scale = jnp.maximum(model.row_size + model.rows.distance, memory.scale / 2)
    soft = program.duals.size if program.region._is_polyhedral else len(scale) - len(x)
    merit = _Merit(model, point, reciprocal(scale[:soft]), memory.penalty, memory.penalty)
    before, f_scale = merit.violation(model.rows.c), jnp.abs(own) @ model.size

    T, modified = convexified(H, g, model.size, memory.damping)
    answer = model.solve(T, g, busy)
    d, y = cond_any(busy & modified, lambda: corrected(model, answer, H, g), (answer.d, answer.y))
    needed = norm2((jnp.maximum(jnp.abs(y), jnp.abs(answer.y)) * scale)[:soft])
    kept = jnp.minimum(memory.penalty / 4, _MOST_EXCESS * (needed + f_scale))
    merit = merit._replace(penalty=jnp.maximum(1.5 * needed, kept))
    d, y = select(merit.slope(d) <= merit.slope(answer.d) / 10, (d, y), (answer.d, answer.y))

    # Without an objective, the stand-in for its Hessian sets the scale.
    cap = 10 * jnp.where(f_scale > 0, f_scale, norm_inf(T / model.size) ** -2)
    cap = jnp.maximum(cap, memory.cap)
    softened = (~answer.solved | ((memory.t < _SHORT) & (needed > cap))) & (before > 0)
    if soft:  # these weights make d a descent direction of the merit whose penalty is `cap`
        give = scale[:soft] * jnp.sqrt(before / cap)
        asked = busy & softened
        d, y = cond_any(asked, lambda: elastic(model, T, g, give, asked), (d, y))
    penalty = jnp.where(softened, cap, merit.penalty)
    row_terms = matvec(jnp.abs(model.C), jnp.maximum(jnp.abs(x), jnp.abs(x + d)))
    terms = jnp.abs(own) @ jnp.abs(x) + penalty * merit.norm(row_terms)
    merit = merit._replace(penalty=penalty, rounding=precision(x.dtype).noise * terms)

    search, found = _search(program, merit, evaluate, d, answer, softened, busy)
    t = jnp.where(search.accepted, search.t, 0)
    damping = jnp.clip(jnp.where(t == 1, memory.damping / 4, 4 * memory.damping), eps**0.4, 1)
    cap = jnp.where(softened, jnp.where(cap * eps < f_scale, 10 * cap, cap), cap / 2)
    progressed = search.accepted & (found.change < -10 * merit.rounding - eps * jnp.abs(point.f))
    memory = Memory(scale, penalty, cap, damping, t, softened)
    return Step(select(search.accepted, found.point, point), d, y, memory, progressed)


def _search(
    program: Program, merit: _Merit, evaluate: Any, d: Array, qp: Answer, soft: Array, busy: Array
) -> tuple[Search, _Trial]:
    model, point, slope = merit.model, merit.point, merit.slope(d)
    before = merit.violation(model.rows.c)

    def trial(search: Search, last: _Trial) -> tuple[Search, _Trial]:
        t, e = search.t, last.e
        new = evaluate(program.onto(point.x + t * d + t * t * e))
        s, c = new.x - point.x, all_rows(program, new.x).c
        finite, after = new.is_finite & jnp.isfinite(norm_inf(c)), merit.violation(c)
        change = point.g @ s + bregman(point, new) + merit.penalty * (after - before)
        # Far outside the rows, f may fall faster than any penalty rises.
        slack = jnp.where(after <= 1 + before, merit.rounding, -jnp.inf)
        shortened = search.after(t * slope, jnp.where(finite, change, jnp.nan), slack)

        back = qp.moving(model.rows.c + matvec(model.C, s) - c)
        corrects = ~soft & (search.failures == 0) & (after > 0)
        corrects &= norm_inf(back / model.size) < norm_inf(s / model.size)
        search = shortened._replace(t=jnp.where(corrects, t, shortened.t))
        return search, _Trial(jnp.where(corrects, back, e), new, change)

    return backtrack(trial, jnp.ones_like(slope), _Trial(jnp.zeros_like(d), point, slope), busy)
