"""SciPy's SLSQP, with exact derivatives."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize


def slsqp(fun: Any, eq: Any, ineq: Any, bounds: Any, tol: float) -> Callable[..., Any]:
    """A function of (x0, *args), for a problem written in JAX."""
    import jax

    def signed(function: Any, sign: int) -> Any:
        compiled = jax.jit(function)
        return lambda *args: sign * np.array(compiled(*args))

    rows = [
        {"type": kind, "fun": signed(c, sign), "jac": signed(jax.jacobian(c), sign)}
        for kind, c, sign in (("eq", eq, 1), ("ineq", ineq, -1))
        if c is not None
    ]
    value, gradient = signed(fun, 1), signed(jax.grad(fun), 1)
    return lambda x0, *args: by_slsqp(value, gradient, rows, bounds, tol, x0, args)


def by_slsqp(fun: Any, jac: Any, rows: Any, bounds: Any, tol: float, x0: Any, args: Any) -> Any:
    return optimize.minimize(
        fun,
        x0,
        args,
        "SLSQP",
        jac,
        bounds=optimize.Bounds(*bounds),
        constraints=[row | {"args": args} for row in rows],
        options={"ftol": tol, "maxiter": 1000},
    )
