"""Each set's oracles and the gradient of its projection, against float64 on the CPU."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.device.measures import evaluated, float64_on_cpu, judged
from jaxcon import sets

BATCH, N = 4, 40
VECTOR, TALL, SQUARE = (N,), (N, 8), (8, 8)


def catalogue(dtype: str) -> dict[str, tuple[Any, tuple[int, ...]]]:
    """One of each set, and the shape of its points."""
    rows = np.random.default_rng(0).standard_normal((5, N), "f4").astype(dtype)
    ones = np.ones(N, dtype)
    regions = [
        (sets.AffineSet(rows, ones[:5]), VECTOR),
        (sets.Birkhoff(), SQUARE),
        (sets.Box(-0.5, 1), VECTOR),
        (sets.CappedSimplex(2.0, cap=0.3), VECTOR),
        (sets.ConvexHull(rows), VECTOR),
        (sets.Custom(lambda x: x.clip(-1, 1), lambda g: -jnp.sign(g)), VECTOR),
        (sets.GroupBall(9.0, axis=0), TALL),
        (sets.Halfspace(rows[0], -9.0), VECTOR),
        (sets.Hyperplane(rows[0], 1.0), VECTOR),
        (sets.Intersection(sets.Box(-1, 1), sets.Halfspace(rows[0], -9.0)), VECTOR),
        (sets.KSparsePolytope(4, 0.5), VECTOR),
        (sets.Knapsack(-1, 1, rows[0], 0.3), VECTOR),
        (sets.L1Ball(4.0), VECTOR),
        (sets.L1Sphere(4.0), VECTOR),
        (sets.L2Ball(), VECTOR),
        (sets.L2Sphere(), VECTOR),
        (sets.LinfBall(), VECTOR),
        (sets.Monotone(), VECTOR),
        (sets.NonNegative(), VECTOR),
        (sets.NuclearBall(9.0), TALL),
        (sets.Orthonormal(), TALL),
        (sets.PSDCone(), SQUARE),
        (sets.Permutahedron(rows[0]), VECTOR),
        (sets.Polyhedron(rows, upper=0.2, x_lower=-1, x_upper=1), VECTOR),
        (sets.Product(sets.Simplex(axis=0)), TALL),
        (sets.SecondOrderCone(), VECTOR),
        (sets.Simplex(4.0), VECTOR),
        (sets.Sparse(5), VECTOR),
        (sets.SparseSimplex(3), VECTOR),
        (sets.SpectralBall(6.0), TALL),
        (sets.Spectraplex(4.0), SQUARE),
        (sets.Transport(ones, 5 * ones[:8]), TALL),
    ]
    return {type(region).__name__: (region, shape) for region, shape in regions}


UNBOUNDED = ["AffineSet", "Halfspace", "Hyperplane", "Intersection", "Monotone", "NonNegative"]
UNBOUNDED += ["PSDCone", "SecondOrderCone"]


def oracles(name: str, dtype: str) -> tuple[Any, ...]:
    """A function that asks them all, and its arguments."""
    region, shape = catalogue(dtype)[name]
    x, weights = np.random.default_rng(1).standard_normal((2, BATCH, *shape), "f4").astype(dtype)

    def ask(x: Any, weights: Any) -> dict[str, Any]:
        point, pull_back = jax.vjp(region.project, x)
        found = {"projection": point, "gradient": pull_back(weights)}
        if region._offers("lmo") and name not in UNBOUNDED:
            found["lmo"] = jnp.sum(region.lmo(x) * x)  # the vertex itself may not be unique
        if region._offers("softmax"):
            found["softmax"] = region.softmax(x)
        return found

    return jax.vmap(ask), x, weights


def check(name: str) -> dict[str, Any]:
    found = evaluated(*oracles(name, "float32"))
    with float64_on_cpu():
        right = evaluated(*oracles(name, "float64"))
    return judged(**{key: (found[key], right[key], 1e-4) for key in right})


def cases() -> dict[str, Any]:
    names = [name for name in sets.__all__ if name != "Set"]
    return {name: lambda name=name: functools.partial(check, name) for name in names}
