"""How a door's answers and gradients are judged."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcon as jc
from bench.stress import problems
from bench.stress.doors import DOORS, Door
from bench.stress.exact import gradient_in_y
from bench.stress.problems import N
from jaxcon.backend.versions import enable_x64

WRONG = 0.01  # of the objective's own size, or of the gradient's
_ROUNDING = 100  # units in the last place, which an answer may be off where the least value is zero


class Tally(NamedTuple):
    problems: int
    solved: int
    wrong: int  # SOLVED but too high or infeasible, or said to have no solution
    gradients: int  # those that could be compared
    flagged: int  # NaN
    silent: int  # finite, and off


@functools.cache
def _compiled(name: str, with_gradient: bool) -> Any:
    """A batch's solutions, and the gradients of w'x in the linear term, or in y."""
    door = DOORS[name]

    def weighted(varied: Any, data: Any, w: Any) -> Any:
        found = door.solve(data | {"q": varied} if door.is_qp else data._replace(y=varied))
        return w @ found.x, found

    def one(data: Any, w: Any) -> Any:
        varied = data["q"] if door.is_qp else data.y
        if with_gradient:
            return jax.grad(weighted, has_aux=True)(varied, data, w)
        return None, weighted(varied, data, w)[1]

    if door.in_step:
        return jax.jit(jax.vmap(one))
    return jax.jit(lambda *batch: jax.lax.map(lambda each: one(*each), batch))


class _Judged(NamedTuple):
    """One problem in a common form: x'Px/2 + q'x, or a fit, under Ax = b."""

    value: Callable[[np.ndarray], float]
    P: np.ndarray
    A: np.ndarray
    b: np.ndarray
    bounds: np.ndarray  # (2, N) or the kinks of an L1 term
    pull: np.ndarray  # the derivative of the gradient in what is varied
    rounding: Callable[[np.ndarray, float], float]


def _common_form(door: Door, p: Any) -> _Judged:
    if door.is_qp:
        P, q, bounds = p["P"], p["q"], np.stack([p["x_lower"], p["x_upper"]])

        def rounding(x: np.ndarray, eps: float) -> float:
            return eps * (np.abs(x) @ np.abs(P) @ np.abs(x) + eps * np.trace(P) * (x @ x))

        value = lambda x: x @ P @ x / 2 + q @ x  # noqa: E731
        return _Judged(value, P, p["A"], p["upper"], bounds, np.eye(N), rounding)
    return _Judged(
        lambda x: problems.loss(x, p) + p.weight * np.abs(x).sum(),
        p.X.T @ p.X,
        p.A,
        p.b,
        np.zeros((2, N)) if p.weight else np.stack([p.lower, p.upper]),
        -p.X.T,
        lambda x, eps: np.sum((eps * np.abs(p.X) @ np.abs(x)) ** 2),
    )


def _true_gradient(
    form: _Judged, best: np.ndarray, x: np.ndarray, w: np.ndarray, is_exact: bool
) -> Any:
    """By the optimality conditions on the answer's face. None if the face or x is in doubt.

    An active-set method's `best` `is_exact`: it holds only the entries that equal their bounds.
    """
    size = np.sqrt(np.diag(form.P))
    distance = np.abs(best - form.bounds).min(axis=0) * size / (np.abs(best * size).max() + 1e-300)
    free = distance > (0 if is_exact else 1e-7)
    away = np.abs(x - form.bounds).min(axis=0) * size > 1e-5 * np.abs(best * size).max()
    if not size.all() or np.any(free != away):
        return None
    A = form.A[form.A.any(axis=1)][:, free] / size[free]
    A /= np.linalg.norm(A, axis=1, keepdims=True) + 1e-300
    P = (form.P / np.outer(size, size))[np.ix_(free, free)]
    K = np.block([[P, A.T], [A, np.zeros((len(A), len(A)))]])
    if free.sum() <= len(A) or distance[free].min() < 1e-4 or np.linalg.cond(K) > 3e6:
        return None
    u = np.linalg.solve(K, np.append((w / size)[free], np.zeros(len(A))))[: free.sum()]
    return -(u / size[free]) @ form.pull[free]


def judge(name: str, kind: str, dtype: str, count: int, seed: int, gradients: bool = True) -> Tally:
    """Solve this many problems of one kind as a batch, and count how they went."""
    door, rng = DOORS[name], np.random.default_rng([seed, problems.QP_KINDS.index(kind)])
    each = [door.stated(kind, rng) for _ in range(count)]
    forms = [_common_form(door, p) for p in each]
    w = np.stack([rng.standard_normal(N) * np.sqrt(np.diag(form.P)) for form in forms])
    batch = jax.tree.map(lambda *arrays: np.stack(arrays).astype(dtype), *each)
    with enable_x64(dtype == "float64"):
        run = _compiled(name, gradients and door.has_gradient)
        slopes, found = jax.device_get(run(batch, w.astype(dtype)))

    tally, is_lopsided = np.zeros(len(Tally._fields), int), kind in problems.LOPSIDED
    eps = np.finfo("float32").eps if is_lopsided else _ROUNDING * np.finfo(dtype).eps
    for i, (p, form) in enumerate(zip(each, forms, strict=True)):
        best, x = problems.minimizer(p, kind), found.x[i].astype(float)
        if best is None:
            continue
        is_zero = np.abs(best).max() <= 1e-12 * (kind == "zero")  # but for the reference's rounding
        size = np.ones(N) if is_zero else np.abs(best)  # zero is met against the data's size
        least, terms = form.value(best), np.abs(form.A) @ (np.abs(x) + size)
        # Where the answer is not unique, x may be larger than `best`, and so may its last place.
        rounding = form.rounding(size, eps) + form.rounding(x, np.finfo(dtype).eps)
        too_high = form.value(x) - least > WRONG * abs(least) + rounding
        if is_lopsided:  # its objective may be nearly all level, or rounding
            too_high |= np.any(
                np.abs(x - best) > WRONG * np.maximum(size, 1) + 4 * eps * size.max()
            )
        outside = np.any(np.abs(form.A @ x - form.b) > 1e-3 * (terms + eps * terms.max(initial=0)))
        is_solved = found.status[i] == jc.Status.SOLVED
        is_denied = found.status[i] in (jc.Status.INFEASIBLE, jc.Status.UNBOUNDED)
        tally[:3] += 1, is_solved, is_denied or (is_solved and (too_high or outside))
        # At a bound with no multiplier, the derivative differs from side to side.
        if is_solved and slopes is not None and kind != "degenerate":
            if is_lopsided and not door.is_qp:
                true = gradient_in_y(best, w[i], *p)
            else:
                true = _true_gradient(form, best, found.x[i], w[i], is_lopsided)
            if true is not None:
                # Each entry of q is in the units of its variable.
                unit = np.sqrt(np.diag(form.P)) if door.is_qp else 1
                error = np.linalg.norm((slopes[i] - true) * unit) / np.linalg.norm(true * unit)
                tally[3:] += 1, np.isnan(error), error > WRONG
    return Tally(*tally.tolist())
