"""Objectives that several tests share, so that each method compiles once for them."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from jaxcon import sets

N = 12
BY_LMO = sets.Custom(lmo=lambda g: jax.nn.one_hot(jnp.argmin(g), len(g)))  # the simplex
CENTRE = np.full(N, 1 / N)


def quadratic(x, P, q, constant):
    return x @ P @ x / 2 + q @ x + constant


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def name(solution):
    return jc.Status(int(solution.status)).name


def hessian(rng, condition):
    Q = np.linalg.qr(rng.standard_normal((N, N)))[0]
    return Q * np.geomspace(1, 1 / condition, N) @ Q.T


def planted(seed, condition=10, support=4):
    """P, q and the minimum over the simplex, which lies inside a face with `support` vertices."""
    rng = np.random.default_rng(seed)
    P, on = hessian(rng, condition), rng.permutation(N) < support
    x = np.where(on, 1 + rng.random(N), 0)
    x /= x.sum()
    return P, np.where(on, 0, 0.05 + rng.random(N)) - P @ x, x


def solve(P, q, region, method=None, x0=CENTRE, dtype=np.float64, constant=0.0, **options):
    x0, *args = (np.asarray(a, dtype) for a in (x0, P, q, constant))
    return jc.minimize(quadratic, x0, region, tuple(args), method, **options)
