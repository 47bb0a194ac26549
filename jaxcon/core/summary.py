"""A solution in a few lines of text."""

from typing import Any

import jax
import numpy as np

from jaxcon.core.causes import advice
from jaxcon.core.status import Status

_NAMED_PROBLEMS = 8
_SHOWN_ENTRIES = 6


def summary(solution: Any) -> str:
    """For one problem or a batch. A solution that is traced, or holds no arrays, shows types."""
    names = ("status", "steps", "objective", "primal_residual", "dual_residual", "gap")
    given = {name: getattr(solution, name) for name in names}
    if not _is_readable(given["status"]) or not np.isin(given["status"], list(Status)).all():
        return f"Solution(x={_type(solution.x)}, status={_type(given['status'])})"
    status = np.asarray(given.pop("status"))
    values = {k: np.asarray(a) for k, a in given.items() if _is_readable(a)}
    values = {k: a for k, a in values.items() if a.shape == status.shape}
    cause = solution.cause if _is_readable(solution.cause) else None
    title, rows = _of_batch(status, values) if status.ndim else _of_one(status, cause, values)
    rows["x"] = _type(solution.x) + (_entries(solution.x) if status.ndim == 0 else "")
    width = max(map(len, rows))
    return "\n".join([title, *(f"  {name:<{width}}  {text}" for name, text in rows.items())])


def positions(mask: np.ndarray) -> str:
    """The first few places in a batch at which `mask` holds."""
    found = np.argwhere(mask)
    named = [str(tuple(i) if mask.ndim > 1 else i[0]) for i in found[:_NAMED_PROBLEMS].tolist()]
    more = f" and {len(found) - len(named)} more" if len(found) > len(named) else ""
    return ", ".join(named) + more


def _of_one(
    status: np.ndarray, cause: Any, values: dict[str, np.ndarray]
) -> tuple[str, dict[str, str]]:
    rows = {name: _number(name, a) for name, a in values.items()}
    if status == Status.INVALID_INPUT:
        rows = {"cause": advice(status, cause)[0][2]} | rows
    return f"Solution: {Status(int(status)).name}", rows


def _of_batch(status: np.ndarray, values: dict[str, np.ndarray]) -> tuple[str, dict[str, str]]:
    rows, ok = {}, status == Status.SOLVED
    for code, count in zip(*np.unique(status, return_counts=True), strict=True):
        where = f", at {positions(status == code)}" if code != Status.SOLVED else ""
        rows[Status(code).name] = f"{count:,}{where}"
    among = "" if ok.all() else ", of those solved"
    for name, a in values.items():
        if name == "steps" and a.size:
            rows[name] = f"{a.min():,} to {a.max():,}, median {np.median(a):,.0f}"
        elif name == "objective" and ok.any():
            rows[name] = f"{_number(name, a[ok].min())} to {_number(name, a[ok].max())}{among}"
        elif ok.any():
            rows[name] = f"at most {_number(name, a[ok].max())}{among}"
    shape = " x ".join(f"{size:,}" for size in status.shape)
    return f"Solution of {shape} problem{'s' * (status.size != 1)}", rows


def _number(name: str, value: Any) -> str:
    if name == "steps":
        return f"{int(value):,}"
    digits = 10 if value.dtype.itemsize == 8 else 6
    return format(float(value), f".{digits}g" if name == "objective" else ".1e")


def _type(tree: Any) -> str:
    if hasattr(tree, "dtype") and hasattr(tree, "shape"):
        return f"{tree.dtype}{list(tree.shape)}"
    count = len(jax.tree.leaves(tree))
    if jax.tree_util.all_leaves([tree]) or not count:
        return repr(tree)
    return f"{type(tree).__name__} of {count} array{'s' * (count != 1)}"


def _entries(x: Any) -> str:
    if not _is_readable(x):
        return ""
    first = np.asarray(x).ravel()[:_SHOWN_ENTRIES].astype(float)
    return ": " + " ".join(f"{entry + 0:.6g}" for entry in first) + " ..." * (x.size > len(first))


def _is_readable(value: Any) -> bool:
    """Whether this process can see the array's values now."""
    if isinstance(value, jax.core.Tracer):
        return False
    if isinstance(value, jax.Array):
        return not value.is_deleted() and (value.is_fully_addressable or value.is_fully_replicated)
    return isinstance(value, np.ndarray | np.generic)
