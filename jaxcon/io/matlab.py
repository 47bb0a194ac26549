"""The variables of a MATLAB file."""

import math
from typing import IO, Any

import numpy as np

from jaxcon.io.conventions import NAMES
from jaxcon.io.errors import LONGEST_AXIS, SPARE_ARRAYS, FileError, check_size

_MATRICES = ("P", "A", "G")


def read_mat(file: IO[bytes], stored: int) -> dict[str, Any]:
    """Numeric variables as vectors, scalars and matrices. Any other one is only named."""
    import scipy.io  # here, as it is slow to import

    try:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            raise FileError("this is a version 7.3 .mat file; save it again with -v7.")
        listed = scipy.io.whosmat(file)
        numeric = [v for v in listed if v[2] not in ("cell", "struct", "object", "char")]
        numeric = [v for v in numeric if v[0] in NAMES]
        check_size("its arrays", sum(_declared(*v) for v in numeric), stored, SPARE_ARRAYS)
        found = scipy.io.loadmat(file, variable_names=[v[0] for v in numeric], spmatrix=False)
        return {name: _natural(name, found.get(name, np.array(kind))) for name, _, kind in listed}
    except FileError:
        raise
    except Exception as error:  # SciPy's reader raises a dozen kinds
        raise FileError(f"the .mat file is truncated or damaged ({error}).") from None


def _declared(name: str, shape: tuple[int, ...], kind: str) -> int:
    """Bytes. A sparse matrix has a pointer for each column, and any other is made dense."""
    is_made_dense = kind == "sparse" and name not in _MATRICES
    if max(*shape, math.prod(shape) * is_made_dense) > LONGEST_AXIS:
        raise FileError(
            f"{name} declares shape {shape}, and the limit is {LONGEST_AXIS:,} entries."
        )
    return 8 * (shape[-1] if kind == "sparse" and not is_made_dense else math.prod(shape))


def _natural(name: str, value: Any) -> Any:
    """MATLAB has only matrices, and stores whole numbers in the smallest type that fits."""
    if hasattr(value, "tocsc"):
        value = value.tocsc()
        value.check_format()
        if name not in _MATRICES:
            value = value.toarray()
    if value.dtype.kind in "biu":
        value = value.astype(float)
    if name in _MATRICES:
        if value.ndim > 2:
            raise FileError(f"{name} has shape {value.shape}, but a .mat file holds one problem.")
        return value
    if sum(size > 1 for size in value.shape) > 1 and name in ("q", "l", "u"):
        raise FileError(f"{name} must be a vector, but has shape {value.shape}.")
    return value.squeeze() if name != "q" else value.ravel()
