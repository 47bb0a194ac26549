"""Three kinds of problem, each well and ill conditioned. All are generated, in float64."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import linalg, signal, special

from jaxcon.objectives import LeastSquares, LinearModel


class Instance(NamedTuple):
    kind: str  # of set: "simplex", "l1" or "nuclear"
    radius: float
    x0: np.ndarray  # a vertex or the origin, as copt needs
    data: tuple[np.ndarray, ...]
    fun: Callable[..., Any]  # of (x, *data), in JAX
    value_and_grad: Callable[[np.ndarray], tuple[float, np.ndarray]]  # in NumPy
    lipschitz: float
    structured: Callable[..., Any] | None = None  # from the data to one of jaxcon.objectives

    def gap(self, x: Any, g: Any = None, xp: Any = np) -> Any:
        """The Frank-Wolfe gap, computed by none of the solvers, in NumPy or in JAX."""
        x = xp.asarray(x).reshape(self.x0.shape)
        g = self.value_and_grad(x)[1] if g is None else g
        if self.kind == "simplex":
            return xp.vdot(g, x) - g.min()
        norm = xp.abs(g).max() if self.kind == "l1" else xp.linalg.norm(g, 2)
        return xp.vdot(g, x) + self.radius * norm


def simplex_least_squares(ill: bool) -> Instance:
    rng = np.random.default_rng(0)
    A = _features(rng, 500, 2000, ill)
    truth = np.zeros(2000)
    truth[rng.choice(2000, 50, replace=False)] = rng.dirichlet(np.ones(50))
    b = A @ truth + 0.05 * rng.standard_normal(500)

    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = A @ x - b
        return residual @ residual / 2, residual @ A

    def fun(x: Any, A: Any, b: Any) -> Any:
        return jnp.sum((A @ x - b) ** 2) / 2

    x0, lipschitz = np.eye(1, 2000)[0], linalg.svdvals(A)[0] ** 2
    return Instance("simplex", 1.0, x0, (A, b), fun, value_and_grad, lipschitz, LeastSquares)


def l1_logistic(ill: bool) -> Instance:
    rng = np.random.default_rng(1)
    A = _features(rng, 1000, 500, ill)
    truth = np.zeros(500)
    truth[rng.choice(500, 20, replace=False)] = rng.standard_normal(20)
    A *= np.where(rng.random(1000) < special.expit(A @ truth), 1, -1)[:, None]
    radius = np.abs(truth).sum() / 2

    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        margins = A @ x
        return np.logaddexp(0, -margins).sum(), -special.expit(-margins) @ A

    def loss(margins: Any) -> Any:
        return jnp.logaddexp(0, -margins).sum()

    def fun(x: Any, A: Any) -> Any:
        return loss(A @ x)

    x0, lipschitz = radius * np.eye(1, 500)[0], linalg.svdvals(A)[0] ** 2 / 4
    model = functools.partial(LinearModel, loss)
    return Instance("l1", radius, x0, (A,), fun, value_and_grad, lipschitz, model)


def matrix_completion(ill: bool) -> Instance:
    """The ill-conditioned one has singular values 100 apart, and rows seen unevenly."""
    rng, (m, n), rank = np.random.default_rng(2), (200, 150), 5
    values = np.geomspace(1, 0.01 if ill else 1, rank)
    truth = rng.standard_normal((m, rank)) * values @ rng.standard_normal((rank, n))
    chance = np.geomspace(0.03, 1, m)[:, None] if ill else 0.3
    seen = (rng.random((m, n)) < chance).astype(float)
    M = truth + 0.01 * rng.standard_normal((m, n))

    def value_and_grad(X: np.ndarray) -> tuple[float, np.ndarray]:
        residual = seen * (X - M)
        return np.vdot(residual, residual) / 2, residual

    def fun(X: Any, seen: Any, M: Any) -> Any:
        return jnp.sum((seen * (X - M)) ** 2) / 2

    radius = 0.9 * linalg.svdvals(truth).sum()
    return Instance("nuclear", radius, np.zeros((m, n)), (seen, M), fun, value_and_grad, 1.0)


def _features(rng: np.random.Generator, m: int, n: int, ill: bool) -> np.ndarray:
    """Unit-variance columns; if `ill`, each has a correlation of 0.99 with the next."""
    rho = 0.99 * ill
    noise = rng.standard_normal((m, n))
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return np.ascontiguousarray(signal.lfilter([1], [1, -rho], noise))


KINDS = {f.__name__: f for f in (simplex_least_squares, l1_logistic, matrix_completion)}
