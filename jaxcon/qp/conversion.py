"""From the data that users pass to floating arrays and operators."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcon.backend.sharding import split_of_last_axis
from jaxcon.core.arrays import as_real, is_concrete, is_floating, widest, with_dtype
from jaxcon.core.memory import check_fits
from jaxcon.linalg.distributed import distributed
from jaxcon.linalg.matrix_free import traced
from jaxcon.linalg.operators import Operator, Stacked
from jaxcon.linalg.packing import Entries, entries_of, is_sparse, outlined
from jaxcon.linalg.sparse import Sparse

_MATRICES = ("P", "A", "G")


def converted(given: dict[str, Any]) -> dict[str, Any]:
    """The values that are not None, as floating JAX arrays or operators.

    A floating array keeps its dtype, which tells how finely it was rounded. Lists, scalars,
    integers and functions have no precision of their own, and follow the others.
    """
    if given["q"] is None:
        raise TypeError("q is required; pass zeros if there is no linear term.")
    matrices = {name: given[name] for name in _MATRICES if given.get(name) is not None}
    operators = {name: M for name, M in matrices.items() if isinstance(M, Operator)}
    functions = {name: M for name, M in matrices.items() if callable(M)}
    lists = {name: entries_of(name, M) for name, M in matrices.items() if is_sparse(M)}
    arrays = {
        name: lists[name].values if name in lists else as_real(name, value)
        for name, value in given.items()
        if value is not None and name not in operators | functions
    }
    if arrays["q"].ndim == 0 or arrays["q"].shape[-1] == 0:
        raise ValueError(f"q must have shape (..., n) with n >= 1, got {arrays['q'].shape}.")

    typed = {name: a for name, a in (arrays | operators).items() if _has_precision(given[name])}
    common = widest(typed.values()) if typed else jax.dtypes.canonicalize_dtype(np.float64)
    dtypes = {name: widest([a]) if name in typed else common for name, a in arrays.items()}
    on_host = [name for name, a in arrays.items() if isinstance(a, np.ndarray)]
    check_fits("This QP's data", sum(arrays[k].size * dtypes[k].itemsize for k in on_host))

    result: dict[str, Any] = dict(operators)
    with np.errstate(over="ignore"):  # a bound of 1e300 becomes infinite in float32, as meant
        for name, a in arrays.items():
            if name in lists:
                entries = lists[name]._replace(values=a.astype(dtypes[name], copy=False))
                result[name] = _sparse(entries, name == "P", arrays["q"])
            elif name in matrices and name in on_host:
                with jax.ensure_compile_time_eval():  # so that its zeros are known under jit too
                    result[name] = jnp.asarray(a, dtypes[name])
            else:
                result[name] = with_dtype(a, dtypes[name])
    for name, function in functions.items():
        result[name] = traced(name, function, arrays["q"].shape[-1], common, name == "P")
    return result


def _sparse(entries: Entries, symmetric: bool, q: Any) -> Sparse:
    """It is shared out among the devices if its entries are, or if q's are."""
    split = split_of_last_axis(entries.rows) or split_of_last_axis(q)
    if split and is_concrete(entries.rows) and entries.rows.ndim == 1:
        return distributed(entries, symmetric, split)
    return outlined(entries, symmetric)


def _has_precision(value: Any) -> bool:
    is_scalar = isinstance(value, np.generic) or getattr(value, "weak_type", False)
    return is_floating(value) and not is_scalar


def stacked(blocks: list[Any], rank: int) -> Any:
    """Join the rows of those blocks that are present, broadcasting their batch axes."""
    blocks = [block for block in blocks if block is not None]
    if len(blocks) < 2:
        return blocks[0] if blocks else None
    if any(isinstance(block, Operator) for block in blocks):
        return Stacked(*blocks)
    batch = jnp.broadcast_shapes(*(block.shape[:-rank] for block in blocks))
    return jnp.concatenate([jnp.broadcast_to(a, batch + a.shape[-rank:]) for a in blocks], -rank)
