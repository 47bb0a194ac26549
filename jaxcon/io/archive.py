"""The arrays of an .npz file, read without trusting it."""

import math
import tokenize
import zipfile
import zlib
from typing import IO

import numpy as np
from numpy.lib import format as npy

from jaxcon.io.errors import SPARE_ARRAYS, FileError, check_size

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,  # these two from an array's header
    SyntaxError,
    EOFError,
    OSError,
    RuntimeError,  # encrypted, or packed by an unknown method
    TypeError,
    ValueError,
)


def read_npz(file: IO[bytes], stored: int) -> dict[str, np.ndarray]:
    """NumPy allocates what a header declares, so all headers are checked first."""
    try:
        with zipfile.ZipFile(file) as archive:
            members = {m.filename[:-4]: m for m in archive.infolist() if m.filename[-4:] == ".npy"}
            if not members:
                raise FileError("this zip file holds no NumPy arrays; unpack it first.")
            size = sum(_declared(archive, name, member) for name, member in members.items())
            check_size("its arrays", size, stored, SPARE_ARRAYS)
            return {name: _array(archive, member) for name, member in members.items()}
    except FileError:
        raise
    except _DAMAGE as error:
        raise FileError(f"the .npz file is truncated or damaged ({error}).") from None


def _declared(archive: zipfile.ZipFile, name: str, member: zipfile.ZipInfo) -> int:
    with archive.open(member) as stream:
        is_first = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(
            stream
        )
        held = member.file_size - stream.tell()
    if dtype.hasobject:
        raise FileError(
            f"{name} is a pickled object, which is never loaded. Store plain arrays and leave out "
            "None; for a sparse matrix, use jaxcon.io.save."
        )
    size = math.prod(shape) * dtype.itemsize
    if size != held or (shape and not dtype.itemsize):
        raise FileError(f"{name} declares shape {shape} of {dtype}, but holds {held:,} bytes.")
    return size


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as stream:
        array = npy.read_array(stream, allow_pickle=False)
    return array.astype(array.dtype.newbyteorder("="), copy=False)
