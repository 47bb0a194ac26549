"""Constrained least squares by a primal active-set method on QR factors, which never forms X'X.

minimize |Xx - y|^2 / 2 + weight |x|_1 subject to Ax = b and lower <= x <= upper. A weight comes
with no constraints.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

_MOST_STEPS = 300


def by_active_set(X: Any, y: Any, lower: Any, upper: Any, A: Any, b: Any, weight: Any) -> Any:
    """The minimizer, or None if it is not found."""
    n = X.shape[1]
    if weight:  # x is the difference of two vectors that are not negative
        sides, none = (np.zeros(2 * n), np.full(2 * n, np.inf)), np.zeros((0, 2 * n))
        found = _descend(np.hstack([X, -X]), y, float(weight), *sides, none, sides[0].copy())
        return None if found is None else found[:n] - found[n:]
    x = np.clip(0, lower, upper)
    if len(A):
        x = scipy.optimize.linprog(0 * x, A_eq=A, b_eq=b, bounds=np.column_stack([lower, upper])).x
    return None if x is None else _descend(X, y, 0.0, lower, upper, A, np.clip(x, lower, upper))


def _descend(X: Any, y: Any, cost: float, lower: Any, upper: Any, A: Any, x: Any) -> Any:
    free = ((lower < x) & (x < upper)) | bool(len(A))
    for _ in range(_MOST_STEPS):
        Z, Q, R = _on_face(X, A, free)
        pull = (y - X @ x) @ Q - np.linalg.solve(R.T, cost * Z.sum(axis=0))
        d = Z @ np.linalg.solve(R, pull)
        with np.errstate(all="ignore"):
            room = np.where(d != 0, (np.where(d > 0, upper, lower) - x) / d, np.inf)
        if room.min() < 1:
            i = room.argmin()
            x, free[i] = np.clip(x + room[i] * d, lower, upper), False
            x[i] = upper[i] if d[i] > 0 else lower[i]
            continue
        x = x + d
        slope = _reduced_gradient(X, y, cost, A, x, free)
        gain = np.where(free, 0, np.where(x == lower, -slope, slope))
        if gain.max() <= 1e-9:
            return x
        free[gain.argmax()] = True
    return None


def _on_face(X: Any, A: Any, free: Any) -> tuple[Any, Any, Any]:
    """A basis Z of the moves that the face allows, and the factors of XZ."""
    Z = np.eye(len(free))[:, free]
    Z = Z @ scipy.linalg.null_space(A @ Z) if len(A) and free.any() else Z
    return Z, *np.linalg.qr(X @ Z)


def _reduced_gradient(X: Any, y: Any, cost: Any, A: Any, x: Any, free: Any) -> Any:
    """At the face's minimum, where the residual's part along XZ is known without cancellation."""
    Z, Q, R = _on_face(X, A, free)
    r = X @ x - y
    r -= Q @ (r @ Q + np.linalg.solve(R.T, (cost * np.ones(len(x))) @ Z))
    g = r @ X + cost
    return g - np.linalg.lstsq(A[:, free].T, g[free])[0] @ A if len(A) else g


def gradient_in_y(
    x: Any, w: Any, X: Any, y: Any, lower: Any, upper: Any, A: Any, b: Any, weight: Any
) -> Any:
    """That of w'x at the minimizer, or None if a slack or a multiplier is nearly zero."""
    slack = np.abs(x) if weight else np.minimum(x - lower, upper - x)
    free = slack > 0
    slope = np.abs(_reduced_gradient(X, y, weight * np.sign(x), A, x, free))
    if free.sum() <= len(A) or np.where(free, slack, np.abs(slope - weight)).min() < 1e-3:
        return None
    Z, Q, R = _on_face(X, A, free)
    return Q @ np.linalg.solve(R.T, w @ Z)
