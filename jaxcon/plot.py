"""Pictures of solves. They need matplotlib, and each returns the axes that it drew on.

Examples:
    >>> import numpy as np
    >>> import jaxcon as jc
    >>> solution = jc.solve_qp(jc.QP(np.eye(2), [[-1, 2], [1, 0]], x_lower=0))
    >>> jc.plot.batch(solution).get_xlabel()
    'steps'
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcon.core.options import check_choice
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.sets.base import Set

__all__ = ["batch", "history", "iterates"]

# A solution with a history, or the solutions of a loop of one's own; or several such, by label.
Run = Solution | Sequence[Solution]
Runs = Run | Mapping[str, Run]

_FIELDS = ("dual_residual", "primal_residual", "gap", "objective")
_MOST_LINES = 100
_GRID, _DIRECTIONS = 201, 360
_SET_COLOR, _SET_EDGE = "#e8edf2", "#8494a3"


def history(runs: Runs, field: str = "dual_residual", *, ax: Any = None) -> Any:
    """Draw how a field changed from step to step, on a log scale unless it is the objective.

    A log scale has no zero, so a value of exactly zero is drawn a decade below all the others.

    Args:
        runs: A solution from `minimize(..., history=True)`, or a list of the solutions after each
            `step` of any method. A dict of those draws one labelled line for each. Of a batch,
            the first 100 problems are drawn.
        field: "dual_residual", "gap", "objective", or for a list also "primal_residual".
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> ball, method = jc.sets.L1Ball(), jc.FrankWolfe()
        >>> run = jc.minimize(jnp.sum, jnp.zeros(2), ball, method=method, history="x")
        >>> jc.plot.history({"Frank-Wolfe": run}, "gap").get_yscale()
        'log'
    """
    check_choice("field", field, *_FIELDS)
    courses = {label: _course(run, field, 0) for label, run in _labelled(runs).items()}
    is_log, ax = field != "objective", _axes(ax, 5.5, 3.2)
    # A log scale has no zero, so an exact answer is drawn below all the rest.
    every = np.concatenate([values for lines in courses.values() for _, values in lines])
    floor = np.min(every, where=(every > 0) & (every < np.inf), initial=1) / 10
    for label, lines in courses.items():
        style = {"label": label, "alpha": 1 if len(lines) == 1 else 0.4}
        for steps, values in lines:
            shown, values = np.isfinite(values), np.maximum(values, floor if is_log else -np.inf)
            marker = "." if np.count_nonzero(shown) < 30 else None
            (line,) = ax.plot(steps[shown], values[shown], marker=marker, **style)
            style |= {"label": None, "color": line.get_color()}
    ax.set(xlabel="step", ylabel=field.replace("_", " "), yscale="log" if is_log else "linear")
    return _finished(ax, runs)


def iterates(
    runs: Runs,
    constraint: Set | None = None,
    fun: Callable[[Any], Any] | None = None,
    *,
    ax: Any = None,
) -> Any:
    """Draw the path of a solve in two variables, from a ring at its start to a star at its end.

    Args:
        runs: As in `history`, but from `minimize(..., history="x")`.
        constraint: A set to shade.
        fun: A function of x alone, whose contours are drawn.
        ax: The matplotlib axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> ball, method = jc.sets.L1Ball(), jc.FrankWolfe()
        >>> run = jc.minimize(jnp.sum, jnp.zeros(2), ball, method=method, history="x")
        >>> jc.plot.iterates(run, ball, jnp.sum).get_xlabel()
        'x[0]'
    """
    if not isinstance(constraint, Set | None):
        raise TypeError(f"constraint must be one set from jaxcon.sets, got {constraint!r}.")
    paths = {label: _course(run, "x", 1) for label, run in _labelled(runs).items()}
    points = np.concatenate([x for lines in paths.values() for _, x in lines])
    if points.shape[1] != 2:
        raise ValueError(f"iterates draws an x of shape (2,), got {points.shape[1:]}.")
    outline = _outline(constraint)
    grid, ax = _grid(np.concatenate([points, outline])), _axes(ax, 4.5, 4.5)
    if len(outline):
        ax.fill(*outline.T, facecolor=_SET_COLOR, edgecolor=_SET_EDGE, zorder=0)
    elif constraint is not None:
        _shade(ax, constraint, grid)
    if fun is not None:
        heights = _on_grid(fun, grid)
        levels = np.unique(np.nanquantile(heights, np.linspace(0.08, 0.95, 12) ** 2))
        ax.contour(*grid, heights, levels, colors="0.7", linewidths=0.6, linestyles="solid")
    for label, lines in paths.items():
        style = {"label": label}
        for _, x in lines:
            (line,) = ax.plot(*x.T, ".-", linewidth=1, markersize=4, **style)
            style = {"label": None, "color": line.get_color()}
            ax.plot(*x[0], "o", markerfacecolor="white", **style)
            ax.plot(*x[-1], "*", markersize=11, **style)
    ax.set(xlabel="x[0]", ylabel="x[1]", aspect="equal")
    ax.set(xlim=(grid[0].min(), grid[0].max()), ylim=(grid[1].min(), grid[1].max()))
    return _finished(ax, runs)


def batch(solution: Solution, *, ax: Any = None) -> Any:
    """Draw a histogram of the steps that a batch's problems took, coloured by their status.

    Args:
        solution: That of a batch.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> solution = jc.solve_qp(jc.QP(np.eye(2), [[-1, 2], [np.nan, 0]], x_lower=0))
        >>> jc.plot.batch(solution).get_legend_handles_labels()[1]
        ['SOLVED: 1', 'INVALID_INPUT: 1']
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, got {type(solution).__name__}.")
    status, steps = np.ravel(solution.status), np.ravel(solution.steps)
    if not status.size:
        raise ValueError("The batch has no problems to draw.")
    width = math.ceil((np.ptp(steps) + 1) / 60)
    edges = np.arange(steps.min() - 0.5, steps.max() + width, width)
    codes, counts = np.unique(status, return_counts=True)
    ax = _axes(ax, 5.5, 3.2)
    ax.hist(
        [steps[status == code] for code in codes],
        edges,
        stacked=True,
        color=[f"C{code}" for code in codes],
        label=[f"{Status(c).name}: {n:,}" for c, n in zip(codes, counts, strict=True)],
    )
    ax.set(xlabel="steps", ylabel="problems")
    for axis in (ax.xaxis, ax.yaxis):
        axis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False)
    return ax


def _labelled(runs: Runs) -> Mapping[Any, Run]:
    if isinstance(runs, Mapping) and not runs:
        raise ValueError("runs is empty.")
    return runs if isinstance(runs, Mapping) else {None: runs}


def _course(run: Run, field: str, rank: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each problem, its step counts and the field's values, which have `rank` axes each."""
    if isinstance(run, Solution):
        values = getattr(run.history, field, None)
        if values is None:
            raise ValueError(
                f"This solution has no history of {field}. Pass history={'x' if rank else True!r} "
                "to minimize, or collect state.solution in a loop of your own and pass that list."
            )
        depth = np.ndim(run.steps)
        counts = np.arange(np.shape(run.history.objective)[-1])  # type: ignore[union-attr]
        steps = np.where(counts <= np.asarray(run.steps)[..., None], counts, -1)
    elif isinstance(run, Sequence) and run and all(isinstance(s, Solution) for s in run):
        depth = np.ndim(run[0].steps)
        steps = np.stack([s.steps for s in run], depth)
        values = jax.tree.map(lambda *a: np.stack(a, depth), *(getattr(s, field) for s in run))
    else:
        raise TypeError(f"runs must be a Solution, a list of them, or a dict; got {run!r:.60}.")
    if getattr(values, "ndim", None) != depth + 1 + rank:
        raise ValueError("iterates draws an x that is one array, of shape (2,).")
    steps = steps.reshape(-1, steps.shape[-1])
    values = np.asarray(values, float).reshape(len(steps), *values.shape[depth:])
    return [(s[s >= 0], v[s >= 0]) for s, v in zip(steps[:_MOST_LINES], values, strict=False)]


def _outline(region: Set | None) -> np.ndarray:
    """The boundary of a bounded convex set, traced by its lmo. Of any other set, no points."""
    if region is None or not (region._is_convex and region._offers("lmo")):
        return np.zeros((0, 2))
    angles = (np.arange(_DIRECTIONS) + 0.5) * (2 * np.pi / _DIRECTIONS)
    points = np.asarray(jax.vmap(region.lmo)(jnp.stack([jnp.cos(angles), jnp.sin(angles)], 1)))
    return points if np.isfinite(points).all() else np.zeros((0, 2))


def _grid(points: np.ndarray) -> np.ndarray:
    """A grid of shape (2, rows, columns) around the points."""
    points = points[np.isfinite(points).all(axis=1)]
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.15 * ((high - low).max() or max(np.abs(high).max(), 1))
    return np.stack(np.meshgrid(*np.linspace(low - margin, high + margin, _GRID).T))


def _on_grid(function: Callable[[Any], Any], grid: np.ndarray) -> np.ndarray:
    values = jax.vmap(function)(jnp.asarray(grid.reshape(2, -1).T))
    return np.asarray(values, float).reshape(grid.shape[1:])


def _shade(ax: Any, region: Set, grid: np.ndarray) -> None:
    """Wherever the set is within a cell of the grid, so that a curve shows too."""
    violation = _on_grid(region.violation, grid)
    slope = np.hypot(*np.gradient(violation))
    near = 0.75 * np.nanmedian(slope[violation > 0]) if (violation > 0).any() else 1
    ax.contourf(*grid, violation, [-1, near], colors=_SET_COLOR, zorder=0)
    if (violation > near).any():
        ax.contour(*grid, violation, [near], colors=_SET_EDGE, linewidths=1, zorder=0)


def _axes(ax: Any, width: float, height: float) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("jaxcon.plot needs matplotlib: pip install matplotlib") from None
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def _finished(ax: Any, runs: Runs) -> Any:
    if isinstance(runs, Mapping):
        ax.legend(frameon=False)
    return ax
