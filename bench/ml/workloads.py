"""Each problem as jaxcon takes it, with its specialists and a measure of error in NumPy."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special
from jax.scipy.special import xlogy

import jaxcon as jc
from bench.ml.embeddings import dictionary, embeddings

Fit = Callable[[float], np.ndarray]  # from a tolerance to x
EXACT = 1e-9  # the specialist's tolerance for the reference


@dataclasses.dataclass
class Workload:
    data: tuple[Any, ...]
    stated: Callable[..., tuple[Any, ...]]  # from the data to the arguments of `minimize`
    specialists: dict[str, Fit]
    value: Callable[[np.ndarray], float]
    first_value: float
    violation: Callable[[np.ndarray], float] = lambda x: 0.0
    solver: Callable[..., jc.Solution] = jc.minimize

    @functools.cached_property
    def least_value(self) -> float:
        return self.value(next(iter(self.specialists.values()))(EXACT))

    def error(self, x: Any) -> float:
        """The share of the objective's fall that is left, or a larger relative violation."""
        x = np.asarray(x, float)
        left = (self.value(x) - self.least_value) / (self.first_value - self.least_value)
        return float(np.max([left, self.violation(x)])) if np.isfinite(x).all() else np.inf


def _half_squares(A: np.ndarray, b: np.ndarray, x: np.ndarray) -> float:
    used = np.flatnonzero(x)
    return float(np.sum((A[:, used] @ x[used] - b) ** 2)) / 2


def _fit(A: Any, b: Any, region: Any) -> tuple[Any, ...]:
    return jc.objectives.LeastSquares(A, b), jnp.zeros(A.shape[1], A.dtype), region


def lasso_of(A: np.ndarray, b: np.ndarray, share: float = 0.1) -> Workload:
    """The weight is this share of the least that makes the answer zero."""
    weight, m = share * float(np.abs(b @ A).max()), len(b)

    def by_skglm(tol: float) -> np.ndarray:
        import skglm

        data = (A, b) if tol > 1e-7 else (A.astype(float), b.astype(float))
        return skglm.Lasso(weight / m, tol=tol / m, fit_intercept=False).fit(*data).coef_

    def value(x: np.ndarray) -> float:
        return _half_squares(A, b, x) + weight * np.abs(x).sum()

    def stated(A: Any, b: Any, weight: Any) -> tuple[Any, ...]:
        return _fit(A, b, jc.prox.L1(weight))

    return Workload((A, b, np.float32(weight)), stated, {"skglm": by_skglm}, value, b @ b / 2)


def lasso(model: str, seed: int) -> Workload:
    A, (b,) = dictionary(model, seed)
    return lasso_of(A, b)


def l1_ball(model: str, seed: int) -> Workload:
    """The lasso's answer, stated by its L1 norm. The specialist is told the weight."""
    penalised = lasso(model, seed)
    (A, b, _), radius = penalised.data, np.abs(penalised.specialists["skglm"](EXACT)).sum()
    return dataclasses.replace(
        penalised,
        data=(A, b, np.float32(radius)),
        stated=lambda A, b, radius: _fit(A, b, jc.sets.L1Ball(radius)),
        value=functools.partial(_half_squares, A, b),
        violation=lambda x: np.abs(x).sum() / radius - 1,
    )


def hull(model: str, seed: int) -> Workload:
    """The nearest point to one token in the convex hull of the others."""
    A, (b,) = dictionary(model, seed)
    # Nonnegative least squares on these rows gives a multiple of the answer.
    rows, last = np.vstack([A - b[:, None].astype(float), np.ones(A.shape[1])]), np.eye(len(b) + 1)

    def by_nnls(tol: float) -> np.ndarray:
        x = scipy.optimize.nnls(rows, last[-1])[0]
        return x / x.sum()

    return Workload(
        (A, b),
        lambda A, b: _fit(A, b, jc.sets.Simplex()),
        {"nnls": by_nnls},
        functools.partial(_half_squares, A, b),
        0.5,
        lambda x: max(abs(x.sum() - 1), -x.min()),
    )


def svm(model: str, seed: int, size: int = 6000, C: float = 10.0) -> Workload:
    """The dual of a kernel SVM that tells the first half of the vocabulary from the second."""
    table = embeddings(model)
    tokens = np.random.default_rng(seed).choice(len(table), size, replace=False)
    y = np.where(2 * tokens < len(table), 1, -1).astype("float32")
    kernel = np.exp((table[tokens] @ table[tokens].T - 1) / 2)
    precise = kernel.astype(float)  # as LIBSVM needs it

    def by_libsvm(tol: float) -> np.ndarray:
        from sklearn.svm import SVC

        fitted = SVC(C=C, kernel="precomputed", tol=tol).fit(precise, y)
        return np.bincount(fitted.support_, np.abs(fitted.dual_coef_[0]), size)

    def stated(Q: Any, y: Any) -> tuple[Any, ...]:
        return jc.objectives.Quadratic(Q, -1.0), jnp.zeros_like(y), jc.sets.Knapsack(0, C, y, 0)

    return Workload(
        (y[:, None] * kernel * y, y),
        stated,
        {"LIBSVM": by_libsvm},
        lambda x: (y * x) @ precise @ (y * x) / 2 - x.sum(),
        0.0,
        lambda x: max(-x.min() / C, x.max() / C - 1, abs(y @ x) / max(x.sum(), C)),
    )


def transport(model: str, seed: int, size: int = 1000, epsilon: float = 0.01) -> Workload:
    """Entropic transport between two sets of tokens, at the cost of their cosine distance."""
    table = embeddings(model)
    tokens = np.random.default_rng(seed).choice(len(table), 2 * size, replace=False)
    cost, mass = 1 - table[tokens[:size]] @ table[tokens[size:]].T, np.full(size, 1 / size)
    precise = cost.astype(float)  # POT's kernel underflows in float32

    def by_pot(tol: float) -> np.ndarray:
        import ot

        return ot.sinkhorn(mass, mass, precise, epsilon, stopThr=tol / size**0.5, numItermax=10**5)

    def stated(cost: Any, mass: Any) -> tuple[Any, ...]:
        def objective(X: Any) -> Any:
            return jnp.sum(cost * X + epsilon * xlogy(X, X))

        return objective, jnp.outer(mass, mass), jc.sets.Transport(mass, mass)

    def value(X: np.ndarray) -> float:
        return np.sum(precise * X - epsilon * scipy.special.entr(np.maximum(X, 0)))

    def violation(X: np.ndarray) -> float:
        return max(*(np.abs(X.sum(axis) - mass).sum() for axis in (0, 1)), -size * X.min())

    first = value(np.outer(mass, mass))
    return Workload((cost, np.float32(mass)), stated, {"POT": by_pot}, value, first, violation)


FIVE = {f.__name__: f for f in (lasso, l1_ball, hull, svm, transport)}
