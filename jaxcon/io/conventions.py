"""From the arrays in a file, under the names that people give them, to a `QP`."""

from typing import Any

import jax
import numpy as np

from jaxcon.io.errors import FileError
from jaxcon.linalg.packing import is_sparse
from jaxcon.qp.problem import QP, RANKS, WEIGHTS

_OSQP = {"l": "lower", "u": "upper", "r": "offset"}
_STANDARD = ("G", "h", "b", "lb", "ub")
_COMMON = ("P", "q", "A")
_SIZES = ("n", "m")
NAMES = (*RANKS, *_OSQP, *_STANDARD)  # of all the arrays that a problem may use
_INFINITE = 9e19  # some files write infinity as just under 1e20


def as_arguments(arrays: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """The arguments of `QP` or `QP.from_standard`, from those or from OSQP's P, q, r, A, l, u."""
    if "q" not in arrays:
        held = ", ".join(list(arrays)[:10]) or "nothing"
        raise FileError(f"a problem needs an array named q, but this file holds {held}.")
    own = [name for name in RANKS if name not in _COMMON + WEIGHTS]
    used = [[name for name in names if name in arrays] for names in (own, _OSQP, _STANDARD)]
    if sum(map(bool, used)) > 1:
        mixed = " and ".join(names[0] for names in used if names)
        raise FileError(f"{mixed} belong to different ways to state a QP; use one.")
    known = [*_COMMON, *own, *_OSQP, *_STANDARD, *(() if used[2] else WEIGHTS)]
    if ignored := [name for name in arrays if name not in [*known, *_SIZES]]:
        notes.append(f"ignored {', '.join(ignored)}, as a QP has no such part.")
    data = {_OSQP.get(k, k): a for k, a in arrays.items() if k in known and not _is_absent(k, a)}
    if data["q"].dtype.kind in "biu":  # so that there is always a dtype to choose
        data["q"] = data["q"].astype(jax.dtypes.canonicalize_dtype(float))
    if used[1]:
        data = {name: _from_osqp(name, a) for name, a in data.items()}
    return data


def in_precision(
    arrays: dict[str, Any], dtype: np.dtype | None, notes: list[str]
) -> dict[str, Any]:
    """With the floating arrays in this dtype, or as they are if it is None."""
    floating = {name: a for name, a in arrays.items() if a.dtype.kind == "f"}
    if dtype is not None:
        with np.errstate(over="ignore"):  # a bound of 1e300 becomes infinite, as meant
            return arrays | {name: a.astype(dtype) for name, a in floating.items()}
    if any(jax.dtypes.canonicalize_dtype(a.dtype) != a.dtype for a in floating.values()):
        notes.append(
            "its float64 data was rounded to float32. Set jax_enable_x64 to keep it, or pass "
            "dtype='float32'."
        )
    return arrays


def build(data: dict[str, Any]) -> QP:
    make = QP.from_standard if set(data) & set(_STANDARD) else QP
    try:
        _check_sparse_shapes(data)
        return make(**{"P": None} | data)
    except (TypeError, ValueError) as error:
        raise FileError(str(error)) from None


def _is_absent(name: str, value: Any) -> bool:
    """MATLAB's users write [] for a part that they do not need."""
    return name != "q" and 0 in value.shape[-2:]


def _from_osqp(name: str, a: Any) -> Any:
    if name in ("lower", "upper") and a.dtype.kind == "f":
        return np.where(np.abs(a) >= _INFINITE, np.copysign(np.inf, a), a)
    if name == "P" and a.ndim == 2 and a.shape[0] == a.shape[1] and a.dtype.kind in "fiu":
        import scipy.sparse

        entries = scipy.sparse.coo_array(a)
        if not scipy.sparse.tril(entries, -1).count_nonzero():  # OSQP stores the upper triangle
            below = scipy.sparse.triu(entries, 1).T
            return a + (below if is_sparse(a) else below.toarray())
    return a


def _check_sparse_shapes(data: dict[str, Any]) -> None:
    """A sparse matrix can declare any size for free, so it must match data that is really there."""
    lengths = {a.shape[-1] for a in data.values() if isinstance(a, np.ndarray) and a.ndim}
    for name, matrix in data.items():
        if is_sparse(matrix) and max(matrix.shape[-2:]) > max(*lengths, 0, matrix.data.size, 1):
            raise ValueError(f"{name} declares shape {matrix.shape}, which no vector matches.")
