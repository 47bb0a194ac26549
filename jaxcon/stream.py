"""`stream_qp`: a batch that is too large for memory, solved in pieces."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxcon.core.memory import device_of
from jaxcon.core.options import check_count, check_flag
from jaxcon.core.solution import Solution
from jaxcon.qp.method import QPMethod
from jaxcon.qp.problem import QP, RANKS, batch_shape
from jaxcon.qp.solve import bytes_per_problem, solve_qp

_PIECE_BYTES = 2**27


def stream_qp(
    data: Mapping[str, Any],
    method: QPMethod[Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    *,
    piece_size: int | None = None,
    out: Mapping[str, np.ndarray | None] | None = None,
    progress: bool = True,
) -> Solution:
    """Solve a batch of QPs a piece at a time, reading only that piece of each array.

    Args:
        data: The arguments of `QP`, by name. Those with batch axes are NumPy or memory-mapped
            arrays. The batch is cut along its first axis.
        method: As in `solve_qp`.
        tol: As in `solve_qp`.
        max_steps: As in `solve_qp`.
        piece_size: The length of a piece along that axis. By default a piece takes about 128 MB.
        out: For fields of the solution, such as "x", an array to write it to, or None to drop it.
        progress: Show a progress bar.

    Returns:
        A `Solution` of NumPy arrays, as `solve_qp` would give for the whole batch.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> data = {"P": np.eye(2), "q": np.tile([-1.0, 2.0], (6, 1)), "x_lower": 0}
        >>> solution = jc.stream_qp(data, piece_size=2, progress=False)
        >>> print(solution.x.shape, solution.x[5])
        (6, 2) [1. 0.]
    """
    from tqdm.auto import tqdm  # here, as it is slow to import

    check_flag("progress", progress)
    shape, long = _batched(data)
    first = QP(**{"P": None, **data, **{name: a[:1] for name, a in long.items()}})
    if piece_size is None:
        read = sum(a.nbytes // len(a) for a in long.values() if len(a))
        working = bytes_per_problem(first, method, device_of(first)) * int(np.prod(shape[1:]))
        piece_size = max(_PIECE_BYTES // max(read + working, 1), 1)
    check_count("piece_size", piece_size, 1)
    size = min(piece_size, shape[0])

    def solve(start: int) -> Solution:
        # The last piece overlaps the one before, so that it needs no code of its own.
        piece = {name: np.asarray(a[start : start + size]) for name, a in long.items()}
        return solve_qp(first.replace(**piece), method, tol, max_steps)

    found = solve(0)
    fields = _storage(found, shape[0], out or {})
    starts = [min(start, shape[0] - size) for start in range(0, shape[0], max(size, 1))]
    with tqdm(total=shape[0], unit="QP", unit_scale=True, disable=not progress) as bar:
        for start, following in zip(starts, [*starts[1:], None], strict=False):
            # The device works on one piece while the next is read.
            done, found = found, found if following is None else solve(following)
            for name, array in fields.items():
                if array is not None:
                    array[start : start + size] = getattr(done, name)
            bar.update(start + size - bar.n)
    return Solution(**fields)


def _batched(data: Any) -> tuple[tuple[int, ...], dict[str, Any]]:
    """The shape of the batch, and the arrays that run along its first axis."""
    if not isinstance(data, Mapping):
        raise TypeError(f"data must be a dict of QP's arguments, got {type(data).__name__}.")
    if unknown := sorted(set(data) - set(RANKS)) or ["q"] * ("q" not in data):
        raise ValueError(f"data needs q, and may have {', '.join(RANKS)}; check {unknown}.")
    arrays = {k: a for k, a in data.items() if len(getattr(a, "shape", ())) > RANKS[k]}
    shape = batch_shape(arrays, RANKS)
    if not shape:
        raise ValueError("No array in data has a batch axis. For one problem, use solve_qp.")
    long = {k: a for k, a in arrays.items() if a.ndim - RANKS[k] == len(shape)}
    long = {k: a for k, a in long.items() if a.shape[0] == shape[0]}
    for name, array in long.items():
        if hasattr(array, "todense"):
            raise TypeError(f"{name} has a batch axis, so it must be an array to be streamed.")
    return shape, long


def _storage(piece: Solution, count: int, out: Mapping[str, Any]) -> dict[str, Any]:
    """An array, or None, for each field of the whole batch's solution."""
    fields = {field.name: getattr(piece, field.name) for field in dataclasses.fields(piece)}
    shapes = {k: (count, *a.shape[1:]) for k, a in fields.items() if isinstance(a, jax.Array)}
    for name, array in out.items():
        if name not in shapes or (name == "status" and array is None):
            raise ValueError(f"out may name {', '.join(shapes)}, and must keep status; got {name}.")
        wanted = f"{fields[name].dtype}{list(shapes[name])}"
        if array is not None and f"{array.dtype}{list(array.shape)}" != wanted:
            raise ValueError(
                f"out[{name!r}] must be {wanted}, got {array.dtype}{list(array.shape)}."
            )
    return {k: out[k] if k in out else np.empty(s, fields[k].dtype) for k, s in shapes.items()}
