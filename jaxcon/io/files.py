"""Opening a file of any kind, and writing one whole or not at all."""

import contextlib
import functools
import gzip
import os
import shutil
import tempfile
import uuid
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxcon.core.solution import Solution
from jaxcon.io import archive, conventions, mps, native
from jaxcon.io.errors import SPARE_DATA, SPARE_TEXT, FileError, check_size
from jaxcon.io.matlab import read_mat
from jaxcon.qp.problem import QP

PathLike = str | os.PathLike[str]

_GZIP, _ZIP, _MATLAB, _NPY = b"\x1f\x8b", b"PK", b"MATLAB", b"\x93NUMPY"


def save(path: PathLike, value: QP | Solution) -> None:
    """Write a problem or a solution, batched or not, to a versioned .npz file.

    The file appears whole or not at all, and holds no pickle.

    Args:
        path: The file's exact name. No suffix is added.
        value: A `QP` or a `Solution`.

    Raises:
        TypeError: for a part that is not data, such as a matrix given as a function.

    Examples:
        >>> import numpy as np
        >>> import tempfile
        >>> import jaxcon as jc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jc.io.save(f"{folder}/lp.npz", jc.QP(None, [1.0, 2.0], x_lower=0))
        ...     with np.load(f"{folder}/lp.npz") as arrays:
        ...         print(arrays["q"])
        [1. 2.]
    """
    if not isinstance(value, QP | Solution):
        raise TypeError(f"save takes a path, then a QP or a Solution; got {type(value).__name__}.")
    arrays = native.encode(value)
    with _replacing(Path(path)) as file:
        np.savez(file, **arrays)


def load(path: PathLike, dtype: DTypeLike | None = None) -> Any:
    """Read a problem or a solution. The kind of file is told from its content.

    Args:
        path: A file from `save`, a plain .npz with the arguments of `QP`, a .mat in OSQP's
            convention, or MPS or QPS text. Any of them may be gzipped.
        dtype: "float32" or "float64", for a problem. By default it is the file's, with a warning
            if JAX has to round float64 data.

    Returns:
        A `QP`, or a `Solution` of NumPy arrays. A maximization comes back negated, with a warning;
        `read_mps` tells the sense instead.

    Raises:
        FileError: if the file is damaged, too large, or no continuous QP.

    Examples:
        >>> import numpy as np
        >>> import tempfile
        >>> import jaxcon as jc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.savez(f"{folder}/qp.npz", P=np.eye(2), q=np.ones(2), lb=np.zeros(2))
        ...     print(jc.io.load(f"{folder}/qp.npz", "float32"))
        QP(P=float32[2, 2], q=float32[2], x_lower=float32[2])
    """
    found = read(path, dtype)
    if isinstance(found, Solution):
        return found
    if found.maximize:
        warnings.warn(f"{path} maximizes, so the QP has the negated objective.", stacklevel=2)
    return found.qp


def read_mps(path: PathLike, dtype: DTypeLike | None = None) -> mps.Model:
    r"""Read MPS or QPS text, as `load` does, but keep its sense and its names.

    Args:
        path: The file, which may be gzipped.
        dtype: As in `load`.

    Returns:
        A `Model`.

    Raises:
        FileError: if the file is damaged, or no continuous QP in that format.

    Examples:
        >>> import tempfile
        >>> import jaxcon as jc
        >>> lines = ["ROWS", " N cost", " L cap", "COLUMNS", " x cost -1 cap 1", "ENDATA"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     with open(f"{folder}/lp.mps", "w") as file:
        ...         print(*lines, sep="\n", file=file)
        ...     model = jc.io.read_mps(f"{folder}/lp.mps", "float32")
        >>> print(*model.columns, *model.rows, model.qp.q)
        x cap [-1.]
    """
    found = read(path, dtype)
    if isinstance(found, Solution) or not found.columns:
        raise FileError(f"{path}: this is not MPS or QPS text; use load.")
    return found


def read(path: PathLike, dtype: DTypeLike | None) -> mps.Model | Solution:
    """Whatever the file holds. A problem that is not from MPS text has no names."""
    wanted = _checked_dtype(dtype)
    notes: list[str] = []
    try:
        with _unpacked(Path(path)) as (file, stored):
            found = _read(file, stored, Path(path), wanted, notes)
    except FileError as error:
        raise FileError(f"{path}: {' '.join(str(error).split())}") from None
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=3)
    return found


def _read(
    file: IO[bytes], stored: int, path: Path, dtype: Any, notes: list[str]
) -> mps.Model | Solution:
    start, suffixes = file.read(8), [suffix.lower() for suffix in path.suffixes[-2:]]
    file.seek(0)
    if not start:
        raise FileError("the file is empty.")
    if start.startswith(_NPY):
        raise FileError("this is one array in .npy form, not a problem; use np.savez.")
    cast = functools.partial(conventions.in_precision, dtype=dtype, notes=notes)
    if start.startswith(_ZIP):
        arrays = archive.read_npz(file, stored)
    elif start.startswith(_MATLAB) or (".mat" in suffixes and b"\0" in start):  # version 4
        arrays = read_mat(file, stored)
    else:
        data, maximize, columns, rows = mps.read_text(file, notes)
        return mps.Model(conventions.build(cast(data)), maximize, columns, rows)
    if native.HEADER in arrays:
        found = native.decode(arrays, cast)
    else:
        found = conventions.build(cast(conventions.as_arguments(arrays, notes)))
    return found if isinstance(found, Solution) else mps.Model(found, False, (), ())


def _checked_dtype(dtype: Any) -> np.dtype | None:
    if dtype is None:
        return None
    with contextlib.suppress(TypeError):
        dtype = np.dtype(dtype)
    if dtype not in (np.float32, np.float64):
        raise ValueError(f"dtype must be None, float32 or float64; got {dtype}.")
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError("dtype=float64 needs jax.config.update('jax_enable_x64', True).")
    return dtype


@contextlib.contextmanager
def _unpacked(path: Path) -> Iterator[tuple[IO[bytes], int]]:
    """The file's bytes, seekable, and how many it stores.

    Those of a gzip file or a pipe go through a temporary file.
    """
    with contextlib.ExitStack() as stack:
        given: Any = stack.enter_context(path.open("rb"))
        if not path.is_file():
            given = _copied(stack, given, lambda size: check_size("the file", size, size, 0))
        stored = os.fstat(given.fileno()).st_size
        check_size("the file", stored, stored, 0)
        if not given.peek(2).startswith(_GZIP):
            yield given, stored
            return
        try:
            source = stack.enter_context(gzip.GzipFile(fileobj=given))
            spare = SPARE_DATA if source.peek(8).startswith((_ZIP, _MATLAB)) else SPARE_TEXT
            copy = _copied(
                stack,
                source,
                lambda size: check_size("the unpacked file", size, given.tell(), spare),
            )
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise FileError(f"the gzip data is truncated or damaged ({error}).") from None
        yield copy, stored


def _copied(stack: contextlib.ExitStack, source: Any, check: Callable[[int], None]) -> IO[bytes]:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while block := source.read(2**22):
        check(copy.tell() + len(block))
        copy.write(block)
    copy.flush()
    copy.seek(0)
    return copy


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` only once it is whole and on the disk."""
    check_writable(path)
    path = path.resolve()  # a link stays a link
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: Path) -> None:
    """Raise, naming this path, if `save` is bound to fail there."""
    folder = path.resolve().parent
    if not folder.is_dir():
        raise FileNotFoundError(f"{path}: there is no such folder to write to.")
    if path.exists() and not path.is_file():
        raise OSError(f"{path}: this is a folder or a device; name a file to write.")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"{path}: the folder cannot be written to.")
