"""The column scale: the unit in which a method sees each variable, whatever the user's units.

The units equilibrate the matrix [[H, J'], [J, 0]] at the start, for the objective's Hessian H and
the rows' Jacobian J. A variable gets a large unit only if it is small in both.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.linalg.vectors import norm_inf, random_probe, reciprocal
from jaxcon.nonlinear.optimality import linearized, transposed
from jaxcon.nonlinear.program import Program
from jaxcon.objectives.curvature import equilibrated, hessian_product

_ALIKE = 3  # units within 2 to this power of the typical one are left as they are


def with_column_scale(program: Program, x: Array) -> Program:
    """The program with a unit for each variable. They are powers of 2, so they round nothing."""
    x, n = program.onto(x), len(x)
    hessian = hessian_product(lambda x: program.evaluate(x).g, x, program.onto)
    rows, pull = linearized(program, x)
    push = transposed(rows, pull)
    # Neither the objective's scale nor a row's may count.
    probe = random_probe(x, 0)
    per_H, per_row = reciprocal(norm_inf(hessian(probe))), reciprocal(jnp.abs(push(probe)))

    def product(v: Array) -> Array:
        dx, dy = v[:n], per_row * v[n:]
        return jnp.append(per_H * hessian(dx) + pull(dy), per_row * push(dx))

    zeros = jnp.zeros_like(jnp.append(x, rows.c))
    D, _ = equilibrated(product, zeros, zeros, zeros + 1, jnp.bool_(True))
    D = D[:n] if program.is_boxed else jnp.maximum(program.ask("metric", D[:n]), D[:n])
    power = -jnp.log2(D) / 2
    power = jnp.round(power - jnp.mean(power)).astype(jnp.int32)
    power = jnp.where(norm_inf(power) > _ALIKE, power, 0)
    return program._with(column_scale=lax.stop_gradient(jnp.ldexp(jnp.ones_like(x), power)))
