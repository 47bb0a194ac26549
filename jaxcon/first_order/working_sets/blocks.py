"""Minimizing a round's model in plain JAX: by projected gradient, on a block of a fixed size."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.indexing import IN_RANGE
from jaxcon.backend.layout import Layout
from jaxcon.core.precision import epsilon, precision
from jaxcon.core.solution import holds_iterate
from jaxcon.engine.driver import Limits
from jaxcon.first_order.method import Start
from jaxcon.first_order.problem import Problem
from jaxcon.first_order.projected_gradient import ProjectedGradient
from jaxcon.first_order.working_sets.entries import is_grouped, is_tie
from jaxcon.first_order.working_sets.model import Columns, Found, Goal, Model
from jaxcon.linalg.vectors import or_one
from jaxcon.objectives.point import Point
from jaxcon.objectives.structure import QuadraticForm
from jaxcon.prox.entrywise import ElasticNet
from jaxcon.prox.penalty import as_penalty, parts_of
from jaxcon.sets.base import Set
from jaxcon.sets.boxes import Box, Knapsack


def suits_blocks(columns: Columns, region: Set) -> bool:
    is_plain = isinstance(columns.matrix, Array) and columns.outputs == 1
    has_others = any(is_grouped(part) or is_tie(part) for part in parts_of(region))
    return is_plain and not columns.has_intercept and (is_tie(region) or not has_others)


def on_block(model: Model, goal: Goal, size: int) -> Found:
    index = jnp.sort(lax.top_k(model.priority.astype(jnp.float32), size)[1])
    (A, _, _, is_gram), entries, dtype = model.columns, model.entries, model.x.dtype
    if is_gram:
        H = A.at[index[:, None], index].get(**IN_RANGE).astype(dtype)  # type: ignore[union-attr]
    else:
        columns = A.at[:, index].get(**IN_RANGE).astype(dtype)  # type: ignore[union-attr]
        H = columns.T @ (columns if model.h is None else model.h.reshape(-1, 1) * columns)
    D = jnp.abs(H.diagonal()) + entries.l2[index]

    cosines = H.diagonal(size // 2) / jnp.sqrt(or_one(D[size // 2 :] * D[: size - size // 2]))
    spread = jnp.maximum(1 - jnp.median(cosines**2), epsilon(D))

    def own(vector: Array, of_slack: Any = 0) -> Array:
        return vector[index] if entries.slack is None else jnp.append(vector[index], of_slack)

    # The variables are x / scale. Powers of two leave the bounds exact.
    scale = jnp.ldexp(jnp.ones_like(D), -jnp.frexp(or_one(jnp.sqrt(D)))[1])
    H = scale * H * scale[:, None]
    if entries.slack is not None:
        H, scale = jnp.pad(H, (0, 1)), jnp.append(scale, jnp.max(scale))
    x = own(model.x, entries.slack) / scale
    bounds = {"lower": own(entries.lower) / scale, "upper": own(entries.upper, jnp.inf) / scale}
    l1, l2 = own(entries.l1) * scale, own(entries.l2) * scale * scale
    if entries.a is None:
        region = as_penalty(ElasticNet()._with(l1=l1, l2=l2))._with(box=Box()._with(**bounds))
    else:
        a = own(entries.a, 1) * scale
        region = Knapsack(0, 1)._with(**bounds, weights=a, total=a @ x)

    # With a value of zero at x, the tolerance is a share of this round's fall.
    origin = Point(x, -(jnp.abs(x) @ l1 + x @ (l2 * x) / 2), own(model.g) * scale, None)
    problem = Problem(QuadraticForm(H, origin), region, Layout.of(x), False, ("project",))
    limits = Limits(jnp.asarray(precision(dtype).tol, dtype), goal.most_steps)
    found = ProjectedGradient()._run(problem, limits, Start.cold(x)).solution
    z = (jnp.where(holds_iterate(found.status), found.x, x) * scale)[:size]
    D = jnp.zeros_like(model.x).at[index].set(D)
    return Found(model.x.at[index].set(z), D, found.steps, jnp.bool_(True), spread)
