"""`minimize_path`: one solve for each value of a parameter, each from the answer before it."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxcon.admm import ADMM
from jaxcon.backend.layout import working_shapes
from jaxcon.backend.sharding import with_fixed_types
from jaxcon.core.arrays import Tree, as_floating, as_real
from jaxcon.core.solution import Constrained, Solution
from jaxcon.first_order.method import FirstOrder
from jaxcon.first_order.problem import Statement
from jaxcon.minimize import prepared
from jaxcon.prox.penalty import as_region
from jaxcon.sets.base import Set


def minimize_path(
    fun: Callable[..., Any],
    x0: Tree,
    constraint: Callable[[Any], Any],
    values: ArrayLike,
    args: tuple[Any, ...] = (),
    method: FirstOrder[Any] | ADMM | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    *,
    eq: Callable[..., Tree] | None = None,
    ineq: Callable[..., Tree] | None = None,
    has_aux: bool = False,
    warm_start: Solution | None = None,
    history: bool | Literal["x"] = False,
    progress: bool = False,
) -> Solution:
    """`minimize` for each of the values in turn, in one program. Each solve starts from the last.

    Args:
        fun: As in `minimize`.
        x0: The start of the first solve, and of any that follows one whose input was refused.
        constraint: A function from one value to a set, a term, or a pytree of those, such as
            `jaxcon.prox.L1`.
        values: An array with one value in each row. Put the strongest penalty first.
        args: As in `minimize`, like the arguments below.
        method: It is chosen once, for the first value.
        tol: For each solve.
        max_steps: For each solve.
        eq: Constraints that all solves share.
        ineq: Likewise.
        has_aux: Whether `fun` returns `(value, aux)`.
        warm_start: For the first solve.
        history: For each solve.
        progress: Show a bar for each solve.

    Returns:
        A `Solution` with a leading axis for the values.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> fit = jc.objectives.LeastSquares(jnp.eye(2), jnp.array([3.0, 1.5]))
        >>> path = jc.minimize_path(fit, jnp.zeros(2), jc.prox.L1, [4.0, 2.0, 1.0])
        >>> print(np.array(path.x).round(3))
        [[0.  0. ]
         [1.  0. ]
         [2.  0.5]]
    """
    if not callable(constraint):
        raise TypeError(
            "constraint must be a function from a value to a set or a term, such as "
            f"jaxcon.prox.L1; got {type(constraint).__name__}."
        )
    each = as_real("values", values)
    if not np.ndim(each) or not len(each):
        raise ValueError(f"values must have at least one row, got shape {np.shape(each)}.")
    first = as_region(constraint(each[0]))
    given = Statement(fun, x0, first, args, has_aux, Constrained(eq, ineq))
    method, data, options = prepared(given, method, tol, max_steps, warm_start, history, progress)
    shapes = working_shapes(as_floating("x0", x0))

    def region(value: Any) -> Set:
        return as_region(constraint(value))._bound_to(shapes)

    regions = jax.vmap(region)(jnp.asarray(each))
    return _follow(method, data, regions, len(each), options)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _follow(method: Any, data: Any, regions: Set, count: int, options: Any) -> Solution:
    problem, limits, x0, earlier = data
    cold = method._cold(problem, x0, limits.tol.dtype)

    def loop(typed: Any, start: Solution) -> Solution:
        def solve(earlier: Solution, region: Set) -> tuple[Solution, Solution]:
            found = method._solve((problem._with(region=region), limits, x0, earlier), *options)
            return typed(method._earlier(problem, x0, found, limits.tol.dtype)), found

        return lax.scan(solve, start, regions, count)[1]

    start = cold if earlier is None else jax.tree.map(_like, earlier, cold)
    return with_fixed_types(loop, start)


def _like(array: Any, other: Any) -> Any:
    return jnp.asarray(array, other.dtype)
