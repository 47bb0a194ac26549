"""The analysis of a pattern for the kernel for sparse QPs, whose source is in sparse_qp/."""

import ctypes
from typing import Any, NamedTuple

import numpy as np

from jaxcon.kernels.library import file_of

_WORDS = ctypes.POINTER(ctypes.c_int)
_TAKE = ctypes.CFUNCTYPE(None, _WORDS, ctypes.c_int, ctypes.c_double, ctypes.c_double)


class Pattern(NamedTuple):
    words: np.ndarray  # as in sparse_qp/pattern.h
    entries: float  # of the factor
    work: float  # the sum of the squares of its columns' lengths


def analysed(n: int, m: int, P: Any, A: Any, most_work: float) -> Pattern | None:
    """For the rows and the columns of each matrix's entries; or None if the factor is too large."""
    found = []

    def take(words: Any, count: int, entries: float, work: float) -> None:
        found.append(Pattern(np.ctypeslib.as_array(words, (count,)).copy(), entries, work))

    tables = [np.array(lists, np.intc) for lists in (P, A)]
    lists = [a for table in tables for a in (table.ctypes.data_as(_WORDS), table.shape[1])]
    analyse = ctypes.CDLL(str(file_of("cpu"))).jaxcon_analyse
    analyse(n, m, *lists, ctypes.c_double(most_work), _TAKE(take))
    return found[0] if found else None
