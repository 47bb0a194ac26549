"""Wrong types, shapes and options raise before anything is compiled, and name their cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from jaxcon.qp.setup.prepared import empty_solution

X, BLOCKS = np.ones(3), jc.DualAscent(blocks=True)
BY_LMO = jc.sets.Custom(lmo=lambda g: -g)


def run(*given, **options):
    return jc.minimize(jnp.sum, X, *given, **options)


ERRORS = {
    "eq must be a function": lambda: run(eq=X),
    "ineq must return real floating values": lambda: run(ineq=lambda x: x <= 1),
    "eq must return real floating values": lambda: run(eq=lambda x: None),
    "args must be a tuple": lambda: run(args=X, eq=jnp.sum),
    "cannot take eq or ineq": lambda: run(method=jc.ProjectedGradient(), eq=jnp.sum),
    "SQP needs a set with smooth constraints": lambda: run(jc.sets.L1Ball(), method=jc.SQP()),
    "AugmentedLagrangian needs a projection": lambda: run(BY_LMO, eq=jnp.sum),
    "check_kkt needs a projection": lambda: jc.check_kkt(jnp.sum, X, BY_LMO),
    "scale must be positive": lambda: jc.check_kkt(jnp.sum, X, scale=0),
    "Rosen needs linear constraints": lambda: run(jc.sets.L2Ball(), method=jc.Rosen()),
    "SQP's dense matrices": lambda: jc.minimize(jnp.sum, np.ones(10**6), method=jc.SQP()),
    "warm_start.dual has shape": lambda: run(eq=jnp.sum, warm_start=empty_solution(3, 1, X.dtype)),
    "hessian must be one of": lambda: jc.SQP(hessian="newton"),
    "multipliers must be True or False": lambda: jc.AugmentedLagrangian(multipliers=0),
    "size must be at least 2": lambda: jc.Bundle(size=1),
    "step_size must be one of": lambda: jc.DualAscent(step_size="fixed"),
    "argmin must give shape": lambda: run(method=jc.DualAscent(argmin=lambda y: 0.0), eq=jnp.sum),
    "one common leading axis": lambda: run(None, (np.ones(2),), BLOCKS),
    "sublevel must be a function": lambda: jc.Bisection(sublevel=None),
    "inner must be": lambda: jc.Bisection(sublevel=max, inner=jc.Rosen()),
    "must have shapes": lambda: jc.solve_sdp(X, np.eye(2), np.ones((2, 2, 2))),
    "F0 must hold real numbers": lambda: jc.solve_sdp(X, 1j * np.eye(2), np.ones((3, 2, 2))),
}


@pytest.mark.parametrize("message", ERRORS)
def test_message(message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        ERRORS[message]()


@pytest.mark.slow
def test_a_bundles_answer_has_no_derivative():
    def answer(a):
        return jc.minimize(lambda x: jnp.abs(x - a), 0.0, method=jc.Bundle()).x

    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(jax.grad(answer), 1.0)
