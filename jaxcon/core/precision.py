"""The thresholds that depend on the dtype, and matrix products that are exact to it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Precision(NamedTuple):
    """Relative thresholds for one dtype.

    Attributes:
        tol: The default tolerance, and the loosest at which a certificate is accepted.
        exact: Residuals below which refining gains nothing.
        noise: The rounding error of a short sum, against the size of its terms.
        negligible: The least size that an entry of x counts as, against the largest.
        cancellation: The share of a sum's terms that counts towards its scale. At the default
            tolerance this forgives a few times `noise`, and no more.
        dependence: The sine of the angle below which a row lies in the span of others.
        sweep: The square of that sine, where it is computed from products of rows.
        asymmetry: The most that P may differ from its transpose. A computed inverse is far
            less symmetric than a product.
        shift: The proximal weight for a singular P, and so the most negative eigenvalue that
            counts as rounding.
        softest: The least curvature, against that of single variables, at which `minimize` still
            polishes.
    """

    tol: float
    exact: float
    noise: float
    negligible: float
    cancellation: float
    dependence: float
    sweep: float
    asymmetry: float
    shift: float
    softest: float


_TABLE = {  # in float32, and in float64
    "tol": (1e-4, 1e-8),
    "exact": (5e-6, 1e-11),
    "noise": (2.0**-21, 2.0**-50),
    "negligible": (1e-6, 1e-5),
    "cancellation": (1e-2, 1e-5),
    "dependence": (1e-5, 1e-11),
    "sweep": (1e-5, 1e-12),
    "asymmetry": (1e-4, 1e-8),
    "shift": (3e-5, 1e-8),
    "softest": (1e-6, 1e-8),
}
_SINGLE, _DOUBLE = (Precision(**{k: pair[i] for k, pair in _TABLE.items()}) for i in (0, 1))


def precision(dtype: DTypeLike) -> Precision:
    """The thresholds for float32 or float64."""
    return _DOUBLE if np.dtype(dtype) == np.float64 else _SINGLE


# Code that is traced within `from_float32(True)` computes in float64, on data that were float32.
from_float32 = jax.make_user_context(False)


def given_dtype(dtype: DTypeLike) -> np.dtype:
    """The dtype to which data of this dtype were rounded when they were passed in."""
    return np.dtype(np.float32 if from_float32.value else dtype)


def given_epsilon(array: Any) -> float:
    return float(jnp.finfo(given_dtype(array.dtype)).eps)


def epsilon(array: Any) -> float:
    """The spacing of this array's dtype at 1."""
    return float(jnp.finfo(array.dtype).eps)


# Code that is traced within `for_cpu_alone(True)` is lowered for no other platform.
for_cpu_alone = jax.make_user_context(False)


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make each matrix product in `function` exact to its dtype.

    Accelerators otherwise round the factors to TF32 or bfloat16. A CPU never does, and to ask it
    makes a product with a vector ten times slower in JAX 0.12.2. The function also gets JAX's usual
    rules of promotion, however strict the user's are.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with (
            jax.default_matmul_precision(None if for_cpu_alone.value else "highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return wrapped
