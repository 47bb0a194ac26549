"""`minimize_sum` and `consensus`: sums of terms that are each simple on their own, by ADMM."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcon.admm import ADMM, as_splitting
from jaxcon.backend.closure import trace
from jaxcon.backend.layout import Layout, flat, one_block, working_shapes
from jaxcon.backend.progress import Bar
from jaxcon.backend.sharding import automatically, without_mesh
from jaxcon.core.arrays import Tree, as_floating, as_real_tree, widest
from jaxcon.core.options import check_flag
from jaxcon.core.precision import full_precision
from jaxcon.core.solution import Solution
from jaxcon.engine.driver import Limits, checked_limits
from jaxcon.engine.verdict import solved
from jaxcon.engine.warm_start import check_field, checked_solution, resume
from jaxcon.objectives import LeastSquares
from jaxcon.prox.base import Indicator, Proximal
from jaxcon.prox.smooth import Smooth, Squares
from jaxcon.sets.combinators import as_set, refuse_bare_projection
from jaxcon.splitting.admm import SplittingADMM
from jaxcon.splitting.polish import can_polish
from jaxcon.splitting.problem import Multiple, Split, as_coupling
from jaxcon.splitting.solver import SumSolver
from jaxcon.splitting.stacks import Blocks


def minimize_sum(
    f: Any,
    g: Any,
    x0: Tree,
    z0: Tree = None,
    *,
    A: Any = 1,
    B: Any = -1,
    c: Any = 0,
    method: ADMM | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    warm_start: Solution | None = None,
    progress: bool = False,
) -> Solution:
    """Minimize f(x) + g(z) subject to Ax + Bz = c, which by default says that z = x.

    Args:
        f: A term from `jaxcon.prox`, a smooth function, a set or pytree of sets with a projection,
            or None for zero.
        g: The same for z.
        x0: The start, an array or a pytree.
        z0: The same for z. It is needed only for its shape, and only if B is not a number.
        A: A number, a matrix for the flat x in any form that `QP` takes, or a linear function of x.
        B: The same for z.
        c: A number, or shaped like Ax.
        method: An `ADMM`, for its `rho`, `adaptive` and `alpha`.
        tol: The relative error that counts as solved: 1e-4 in float32 and 1e-8 in float64.
        max_steps: The most steps: by default 10,000.
        warm_start: An earlier solution to start from.
        progress: Show a progress bar, under `jit` too.

    Returns:
        A `Solution` with `x`, `z`, and the constraint's multiplier `dual`. Each variable has the
        structure that its own term gives it: exact zeros, say, or a place in a set.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> fit = jc.prox.LeastSquares(jnp.eye(2), jnp.array([3.0, 0.5]))
        >>> lasso = jc.minimize_sum(fit, jc.prox.L1(1.0), jnp.zeros(2))
        >>> print(np.array(lasso.z).round(3))
        [2. 0.]
    """
    check_flag("progress", progress)
    x0, given = as_floating("x0", x0), (A, B, c)
    dtype, (first, image) = widest(jax.tree.leaves(x0)), as_coupling("A", A, x0)
    zeros = image.tree(jnp.zeros(image.size, dtype))
    if z0 is None and (callable(B) or hasattr(B, "todense") or np.ndim(B)):
        raise ValueError("z0 is needed where B is not a number, to give z its shape.")
    z0 = as_floating("z0", zeros if z0 is None else z0)
    if widest(jax.tree.leaves(z0)) != dtype:
        raise TypeError(f"z0 must have the precision of x0, {dtype}.")
    second, other = as_coupling("B", B, z0)
    c = flat(as_real_tree("c", c)).astype(dtype)
    if other.size != image.size or len(c) not in (1, image.size):
        raise ValueError(f"Ax has {image.size} entries, but Bz has {other.size} and c {len(c)}.")

    problem = Split(_as_term("f", f, x0), _as_term("g", g, z0), first, second, c)
    start = _start({"x": x0, "z": z0, "dual": zeros}, warm_start, dtype)
    options = as_splitting(method, "minimize_sum"), checked_limits(tol, max_steps, dtype)
    is_plain = all(isinstance(a, int | float) for a in given) and given == (1, -1, 0)
    if is_plain and can_polish(swapped := problem._replace(f=problem.g, g=problem.f)):
        found = _solve(swapped, *options, [start[1], start[0], -start[2]], progress, True)
        found = found.replace(x=found.z, z=found.x, dual=-found.dual)
    else:
        found = _solve(problem, *options, start, progress, is_plain and can_polish(problem))
    x, z = Layout.of(x0).as_given(found.x), Layout.of(z0).as_given(found.z)
    return found.replace(x=x, z=z, dual=image.tree(found.dual))


def consensus(
    f: Callable[..., Any],
    x0: Tree,
    blocks: tuple[Any, ...],
    g: Any = None,
    *,
    method: ADMM | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    warm_start: Solution | None = None,
    progress: bool = False,
) -> Solution:
    """Minimize the sum over blocks of data of f(x, *block), plus g(x).

    Each block fits its own copy of x, and only those copies are averaged. If the blocks are
    sharded over a mesh, each device works on its own, and the data never moves.

    Args:
        f: A smooth function, or a class from `jaxcon.prox` that takes a block as its arguments.
        x0: The start, an array or a pytree.
        blocks: A tuple of arrays or pytrees, all with one leading axis that counts the blocks.
        g: A term from `jaxcon.prox`, a smooth function, a set, or None for zero.
        method: As in `minimize_sum`.
        tol: As in `minimize_sum`.
        max_steps: As in `minimize_sum`.
        warm_start: An earlier solution to start from.
        progress: Show a progress bar, under `jit` too.

    Returns:
        A `Solution` with the common `x`, and with each block's copy `z` and multiplier `dual`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> points = jnp.array([[0.0, 1.0], [2.0, 3.0], [1.0, 5.0]])
        >>> mean = jc.consensus(lambda x, p: jnp.sum((x - p) ** 2), jnp.zeros(2), (points,))
        >>> print(np.array(mean.x).round(2))
        [1. 3.]
    """
    check_flag("progress", progress)
    x0 = as_floating("x0", x0)
    if not callable(f):
        raise TypeError(f"f must be a function or a class from jaxcon.prox, got {f!r}.")
    if not isinstance(blocks, tuple):
        raise TypeError(f"blocks must be a tuple, such as (X, y); got {type(blocks).__name__}.")
    blocks = jax.tree.map(jnp.asarray, as_real_tree("blocks", blocks))
    counts = {a.shape[:1] for a in jax.tree.leaves(blocks)}
    if len(counts) != 1 or counts & {(), (0,)}:
        shapes = [a.shape for a in jax.tree.leaves(blocks)]
        raise ValueError(f"blocks must hold arrays with one common leading axis, got {shapes}.")

    ((count,),), dtype = counts, widest(jax.tree.leaves(x0))
    copies = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), x0)
    terms, A, B = _as_blocks(f, blocks, x0), Multiple(1), Multiple(-1, count)
    problem = Split(terms, _as_term("g", g, x0), A, B, np.zeros((), dtype))
    given = {"z": copies, "x": x0, "dual": jax.tree.map(jnp.zeros_like, copies)}
    start = _start(given, warm_start, dtype, stacked=("z", "dual"))
    options = as_splitting(method, "consensus"), checked_limits(tol, max_steps, dtype)
    found = _solve(problem, *options, start, progress, can_polish(problem))
    shaped = Layout.of(x0).as_given
    z, dual = jax.vmap(shaped)(found.x), jax.vmap(shaped)(found.dual)
    return found.replace(x=shaped(found.z), z=z, dual=dual)


def _as_term(name: str, term: Any, x: Tree) -> Proximal:
    if isinstance(term, type):
        raise TypeError(f"{name} must be a term such as {term.__name__}(...), not its class.")
    if isinstance(term, LeastSquares) and term.linear is None and term.weights is None:
        fit: Any = term._structure(x, ())
        term = Squares(fit.A, fit.loss.b)
    if not isinstance(term, Proximal):
        refuse_bare_projection(term)
        term = Smooth(term) if callable(term) else Indicator(as_set(term))
    return term._bound_to(x)


def _as_blocks(f: Callable[..., Any], blocks: tuple[Any, ...], x: Tree) -> Blocks:
    if isinstance(f, type):
        return Blocks(jax.vmap(lambda *block: _as_term("f", f(*block), x))(*blocks), {})
    shapes = working_shapes(x), one_block(blocks)
    with without_mesh():  # it will run on one device at a time
        function, value = trace(lambda pair: f(pair[0], *pair[1]), shapes, key=f)
    if getattr(value, "shape", None) != ():
        raise TypeError(f"f must return a real scalar, got {value}.")
    return Blocks(Proximal._bound_to(Smooth(f, (blocks,)), x)._with(fun=None), {"fun": function})


def _start(
    given: dict[str, Tree], earlier: Any, dtype: np.dtype, stacked: tuple[str, ...] = ()
) -> list[Array]:
    """The flat iterates: the earlier solution's if it holds any, and else the given ones."""

    def flats(trees: dict[str, Tree]) -> list[Array]:
        each = ((jax.vmap(flat) if name in stacked else flat)(trees[name]) for name in given)
        return [v.astype(dtype) for v in each]

    if earlier is None:
        return flats(given)
    for name, tree in given.items():
        check_field(name, getattr(checked_solution(earlier), name), Layout.of(tree))
    return resume(earlier.status, flats(vars(earlier)), flats(given))[1]


@functools.partial(jax.jit, static_argnames=("progress", "polish"))
def _solve(
    problem: Split, method: SplittingADMM, limits: Limits, start: Any, progress: bool, polish: bool
) -> Solution:
    solver = SumSolver(method, polish, Bar("ADMM") if progress else None)

    @full_precision
    def run(problem: Split, limits: Limits, start: list[Array]) -> Solution:
        solution = solved(solver, problem, limits, start)
        if solver.bar:
            solver.bar.close(solution)
        return solution

    return automatically(run, problem, limits, start)
