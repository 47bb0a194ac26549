"""The line search of `away_steps.py`, along  d = alpha e_i + beta e_j + c x  for a block's x.

Its image is that of x and two columns, so no trial reads the matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.indexing import pick
from jaxcon.first_order.step_rules import Line, secant
from jaxcon.linalg.operators import Matrix
from jaxcon.linalg.vectors import matvec, one_hot, safe_divide
from jaxcon.objectives.structure import Composite, QuadraticForm, Structure


class Direction(NamedTuple):
    i: Array
    alpha: Array
    j: Array
    beta: Array
    c: Array

    def image(self, transpose: Matrix, of_x: Array) -> Array:
        if isinstance(transpose, Array):
            columns = self.alpha * pick(transpose, self.i) + self.beta * pick(transpose, self.j)
            return columns + self.c * of_x
        like = jnp.zeros(transpose.shape[1], of_x.dtype)  # a sparse block is not transposed
        ends = one_hot(like, self.i, self.alpha) + one_hot(like, self.j, self.beta)
        return transpose @ ends + self.c * of_x


class Kept(NamedTuple):
    """What the steps keep up to date."""

    image: Array  # of the block's x alone
    g: Array  # (k,)
    curvature: Array  # of the loss, along the last line


class QuadraticLines(NamedTuple):
    form: QuadraticForm

    def start(self, x: Array) -> Kept:
        return Kept(matvec(self.form.P, x), self.form.origin.g, jnp.zeros_like(x[0]))

    def search(
        self, old: Kept, x: Array, d: Direction, slope: Array, most: Array
    ) -> tuple[Array, Kept]:
        Pd = d.image(self.form.P, old.image)
        curvature = d.alpha * pick(Pd, d.i) + d.beta * pick(Pd, d.j) + d.c * (x @ Pd)
        gamma = jnp.clip(safe_divide(-slope, curvature), 0, most)
        return gamma, old._replace(image=old.image + gamma * Pd, g=old.g + gamma * Pd)


class CompositeLines(NamedTuple):
    objective: Composite
    transpose: Matrix
    rest: Array  # the image of the other entries

    def start(self, x: Array) -> Kept:
        return Kept(
            self.objective.base - self.rest, self.objective.evaluate(x).g, jnp.zeros_like(x[0])
        )

    def search(
        self, old: Kept, x: Array, d: Direction, slope: Array, most: Array
    ) -> tuple[Array, Kept]:
        Ad, at = d.image(self.transpose, old.image), self.objective.of_image
        origin = at(self.rest + old.image)
        line = Line(origin, Ad, most, lambda gamma: at(origin.x + gamma * Ad), most > 0)
        gamma, point, curvature = secant(line, old.curvature)
        is_dense = isinstance(self.transpose, Array)
        g = self.transpose @ point.g if is_dense else point.g @ self.transpose
        return gamma, Kept(old.image + gamma * Ad, g, curvature)


def lines_of(objective: Structure) -> QuadraticLines | CompositeLines:
    if isinstance(objective, QuadraticForm):
        return QuadraticLines(objective)
    assert isinstance(objective, Composite)
    A = objective.A
    return CompositeLines(
        objective, A.T if isinstance(A, Array) else A, objective.base - A @ objective.centre
    )
