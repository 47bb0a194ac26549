"""Which cone programs the C++ kernel takes, and how it is told their cones."""

import numpy as np

from jaxcon.conic.cones import Cones

_MOST_UNKNOWNS = 1024  # beyond this n + m, the libraries' blocked products win


def words_of(cones: Cones, n: int) -> np.ndarray | None:
    """As kernels/cones/product.h reads them, or None if it does not take this problem."""
    if cones.psd or n + cones.rows > _MOST_UNKNOWNS:
        return None
    counts = [cones.zero, cones.nonnegative, len(cones.second_order), cones.exponential]
    integers = np.array([*counts, len(cones.power), *cones.second_order], np.int32)
    return np.append(integers, np.array(cones.power, np.float64).view(np.int32))
