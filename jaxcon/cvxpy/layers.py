"""`layer`: a parametrised CVXPY problem as a JAX function.

For a DPP problem, CVXPY's canonical data is an affine function of the parameters (A. Agrawal et
al., "Differentiable convex optimization layers", 2019). CVXPY finds that map once, as sparse
matrices, and JAX applies it in each call.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from jaxcon.conic.cones import Cones
from jaxcon.core.arrays import as_floating, widest
from jaxcon.core.memory import device_of
from jaxcon.core.precision import full_precision
from jaxcon.core.solution import Solution
from jaxcon.cvxpy.duals import dual_reader
from jaxcon.cvxpy.solver import MOST_DENSE_ENTRIES, Solver, cones_of
from jaxcon.linalg.packing import Entries, outlined
from jaxcon.qp import sparse_native
from jaxcon.qp.method import QPMethod
from jaxcon.qp.problem import QP
from jaxcon.solve_conic import solve_conic


def layer(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter],
    variables: Sequence[cp.Variable | cp.Constraint],
    method: QPMethod[Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
) -> Callable[..., tuple[tuple[Array, ...], Solution]]:
    """A function from the values of a problem's parameters to those of its variables.

    Args:
        problem: A convex problem that follows CVXPY's rules for parameters (DPP).
        parameters: All of its parameters, in the order in which the function takes them.
        variables: Those whose values the function returns. A constraint stands for its dual value.
        method: As in `solve_conic`.
        tol: As in `solve_conic`.
        max_steps: As in `solve_conic`.

    Returns:
        `function(*values, warm_start=None) -> (values of the variables, solution)`, which works
        under `jit`, `vmap` and `grad`. Leading axes on any value make a batch. The solution has the
        problem's own objective and status; its other fields are those of the canonical form.

    Examples:
        >>> import cvxpy as cp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> x, target = cp.Variable(2), cp.Parameter(2)
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0])
        >>> (nearest,), solution = jc.cvxpy.layer(problem, [target], [x])([3.0, -1.0])
        >>> print(solution.status_name, np.array(nearest).round(3) + 0)
        SOLVED [3. 0.]
    """
    parameters, variables = list(parameters), list(variables)
    _check(problem, parameters, variables)
    program, readers, renamed = _canonical(problem, variables)
    cones, n = cones_of(program.cone_dims), program.x.size
    order = _order(program, parameters, renamed)
    costs = scipy.sparse.csr_array(program.q if hasattr(program, "q") else program.c)
    rows, m = scipy.sparse.coo_array(program.A), cones.rows
    maps = {
        "P": None if program.P is None else _Affine(program.P, order, (n, n)),
        "q": _Affine(costs, order, (n,)),
        "A": _Affine(-rows, order, (m, n)),
        "b": _Affine(rows, order, (m,), first=m * n),
    }
    offset, sign = (
        _Affine(costs, order, (), n),
        -1 if isinstance(problem.objective, cp.Maximize) else 1,
    )

    @jax.jit
    @full_precision
    def solve(values: list[Array], warm_start: Solution | None) -> Any:
        data: Any = {name: affine and affine(values) for name, affine in maps.items()}
        data = _in_fastest_form(data, cones, method)
        options: Any = {"method": method, "tol": tol, "max_steps": max_steps}
        found = solve_conic(**data, cones=cones, warm_start=warm_start, **options)
        own = sign * (found.objective + offset(values))
        objective = jnp.where(jnp.isnan(found.objective), found.objective, own)
        return tuple(read(found) for read in readers), found.replace(objective=objective)

    def function(*values: ArrayLike, warm_start: Solution | None = None) -> Any:
        return solve(_flat_values(parameters, values), warm_start)

    return function


class _Affine:
    """An array of this shape, from the rows of one of CVXPY's tensors that start at `first`."""

    def __init__(self, tensor: Any, order: Any, shape: tuple[int, ...], first: int = 0) -> None:
        entries, size = scipy.sparse.coo_array(tensor), int(np.prod(shape))
        kept = (entries.row >= first) & (entries.row < first + size) & (entries.data != 0)
        place, factor = entries.row[kept] - first, entries.data[kept]
        if len(shape) == 2:  # CVXPY goes down the columns
            place = np.ravel_multi_index(np.unravel_index(place, shape, "F"), shape)
        owner, source = order[:, entries.col[kept]]
        self.shape, self.size = shape, size
        if len(shape) == 2:
            used, place = np.unique(place, return_inverse=True)
            self.where, self.size = np.unravel_index(used, shape), len(used)
        self.terms = {
            k: (place[owner == k], source[owner == k], factor[owner == k]) for k in set(owner)
        }
        place, _, factor = self.terms.pop(-1, (place[:0], None, factor[:0]))
        self.constant = np.bincount(place, factor, self.size)

    def __call__(self, values: list[Array]) -> Any:
        """With the batch axes of only those parameters on which it depends. A matrix is a list."""
        dtype = values[0].dtype
        total: Any = self.constant.astype(dtype)
        for k, (place, source, factor) in self.terms.items():
            terms = values[k][..., source] * factor.astype(dtype)
            total = total + jnp.zeros((*terms.shape[:-1], self.size), dtype).at[..., place].add(
                terms
            )
        if len(self.shape) == 2:
            return Entries(total, self.where[0], self.where[1], self.shape)
        return total.reshape(total.shape[:-1] + self.shape)


def _in_fastest_form(data: dict[str, Any], cones: Cones, method: Any) -> dict[str, Any]:
    """The matrices stay sparse if they are large, or if the kernel for sparse QPs takes them."""
    lists = {name: data[name] for name in "PA" if data[name] is not None}
    sparse = data | {name: outlined(entries, name == "P") for name, entries in lists.items()}
    if cones.rows == cones.zero + cones.nonnegative and device_of(None).platform == "cpu":
        qp = QP(sparse["P"], data["q"], A=sparse["A"], upper=data["b"])
        if sparse_native.takes(qp, method):
            return sparse
    for name, (values, rows, columns, shape) in lists.items():
        if math.prod(shape) <= max(MOST_DENSE_ENTRIES, 4 * len(rows)):
            zeros = jnp.zeros(values.shape[:-1] + shape, values.dtype)
            sparse[name] = zeros.at[..., rows, columns].set(values)
    return sparse


def _check(problem: Any, parameters: list[Any], variables: list[Any]) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, got {type(problem).__name__}.")
    if any(leaf.is_complex() for leaf in (*problem.variables(), *problem.parameters())):
        raise ValueError("A layer's variables and parameters must be real.")
    if not problem.is_dcp():
        raise ValueError("The problem is not convex by CVXPY's rules (DCP).")
    if not parameters or sorted(map(id, parameters)) != sorted(map(id, problem.parameters())):
        wanted = ", ".join(p.name() for p in problem.parameters()) or "it has none"
        raise ValueError(f"parameters must list each parameter of the problem once: {wanted}.")
    if not set(map(id, variables)) <= set(map(id, problem.variables() + problem.constraints)):
        raise ValueError("variables must list only variables of the problem, or its constraints.")


def _canonical(problem: Any, variables: list[Any]) -> tuple[Any, list[Any], dict[int, Any]]:
    """The canonical program, what reads each output, and the ids of replaced parameters."""

    def canonical(constraints: list[Any]) -> Any:
        whole = cp.Problem(problem.objective, problem.constraints + constraints)
        try:
            data, chain, inverse = whole.get_problem_data(
                Solver(), enforce_dpp=True, solver_opts={}
            )
        except cp.error.DPPError:
            raise ValueError(
                "The problem is not DPP: its data must be affine in the parameters."
            ) from None
        return data["param_prob"], chain, inverse

    program, chain, inverse = canonical([])
    # CVXPY replaces a variable that has a structure, so a plain copy of that one is read.
    kept = {v.id: v.shape for v in program.variables}
    outputs = [
        v if isinstance(v, cp.Constraint) or kept.get(v.id) == v.shape else cp.Variable(v.shape)
        for v in variables
    ]
    if copies := [a == b for a, b in zip(outputs, variables, strict=True) if a is not b]:
        program, chain, inverse = canonical(copies)
    readers = [
        dual_reader(v, program, chain, inverse)
        if isinstance(v, cp.Constraint)
        else functools.partial(_unflat, program.var_id_to_col[v.id], v.shape)
        for v in outputs
    ]
    return program, readers, getattr(chain, "compose_param_id_map", dict)()


def _order(program: Any, parameters: list[Any], renamed: dict[int, Any]) -> np.ndarray:
    """For each column of the tensors, its parameter (-1 for the constant) and the entry of that."""
    order = np.full((2, program.total_param_size + 1), -1)
    for k, parameter in enumerate(parameters):
        (new,) = renamed.get(parameter.id, [parameter.id])
        index, size = (
            np.arange(parameter.size).reshape(parameter.shape),
            program.param_id_to_size[new],
        )
        if new != parameter.id and getattr(parameter, "sparse_idx", None) is not None:
            entries = index[tuple(parameter.sparse_idx)]
        elif size == parameter.size:
            entries = index.ravel("F")
        elif parameter.attributes["diag"]:
            entries = np.diag(index)
        elif parameter.is_symmetric() and parameter.ndim == 2:
            entries = index[np.triu_indices(len(index))]
        else:
            raise ValueError(f"A layer cannot take the structure of {parameter.name()}; drop it.")
        first = program.param_id_to_col[new]
        order[0, first : first + size], order[1, first : first + size] = k, entries
    return order


def _flat_values(parameters: list[Any], values: tuple[Any, ...]) -> list[Array]:
    """In one dtype, and each as a vector with any batch axes."""
    if len(values) != len(parameters):
        raise TypeError(f"The layer takes {len(parameters)} values, got {len(values)}.")
    given, flat = as_floating("A layer's value", values), []
    for parameter, value in zip(parameters, given, strict=True):
        batch = value.shape[: max(value.ndim - parameter.ndim, 0)]
        if value.shape != batch + parameter.shape:
            raise ValueError(
                f"{parameter.name()} must have shape (...) + {parameter.shape}, got {value.shape}."
            )
        flat.append(value.astype(widest(given)).reshape(*batch, parameter.size))
    return flat


def _unflat(first: int, shape: tuple[int, ...], found: Solution) -> Array:
    """A variable's part of x, in which CVXPY goes down the columns."""
    return found.x[..., first + np.arange(int(np.prod(shape))).reshape(shape, order="F")]
