"""The unit in which a method sees each variable, so that the user's units do not matter.

The units equilibrate the matrix [[H, J'], [J, 0]] at the start, for the objective's Hessian H and
the rows' Jacobian J. A variable gets a large unit only if it is small in both.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.linalg import inverse, scattered, top
from jaxcon.first_order.curvature import equilibrated, hessian_product
from jaxcon.nonlinear.optimality import linearized, transposed
from jaxcon.nonlinear.program import Program

_ALIKE = 3  # units within 2 to this power of the typical one are left as they are


def with_units(program: Program, x: Array) -> Program:
    """The program with a unit for each variable. They are powers of 2, so they round nothing."""
    x, n = program.onto(x), len(x)
    hessian = hessian_product(lambda x: program.evaluate(x).g, x, program.onto)
    rows, pull = linearized(program, x)
    push = transposed(rows, pull)
    # Neither the objective's scale nor a row's may count.
    probe = scattered(x, 0)
    per_H, per_row = inverse(top(hessian(probe))), inverse(jnp.abs(push(probe)))

    def product(v: Array) -> Array:
        dx, dy = v[:n], per_row * v[n:]
        return jnp.append(per_H * hessian(dx) + pull(dy), per_row * push(dx))

    zeros = jnp.zeros_like(jnp.append(x, rows.c))
    D, _ = equilibrated(product, zeros, zeros, zeros + 1, jnp.bool_(True))
    D = D[:n] if program.is_boxed else jnp.maximum(program.ask("metric", D[:n]), D[:n])
    power = -jnp.log2(D) / 2
    power = jnp.round(power - jnp.mean(power)).astype(jnp.int32)
    power = jnp.where(top(power) > _ALIKE, power, 0)
    return program._with(unit=lax.stop_gradient(jnp.ldexp(jnp.ones_like(x), power)))
