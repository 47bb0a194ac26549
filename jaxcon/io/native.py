"""jaxcon's own .npz format, which `docs/files.md` specifies.

One member holds JSON: the version, the kind, and for each field a node that says how to build it
from the other members. Nodes name no class of the package, so code can move without a new version.
"""

import dataclasses
import json
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcon.core.arrays import is_concrete
from jaxcon.core.solution import Constrained, History, Solution
from jaxcon.core.status import Status
from jaxcon.first_order.mixtures import Listed
from jaxcon.io.errors import FileError
from jaxcon.linalg.factored import Factored
from jaxcon.linalg.operators import Diagonal, LowRank, Operator, Stacked
from jaxcon.linalg.packing import Entries, outlined, unpacked
from jaxcon.linalg.sparse import Sparse
from jaxcon.qp.problem import QP, RANKS, WEIGHTS

HEADER = "jaxcon"
VERSION = 4
# A file has the lowest version that knows its fields, so that older releases open what they can.
_SINCE_VERSION = dict.fromkeys([*WEIGHTS, "violation", "slack"], 2) | {"cause": 3}
_FACTORED_VERSION = 4
_CAUSE_BITS = 5

_RECORDS: dict[str, Any] = {
    "constrained": Constrained,
    "history": History,
    "atoms": Listed,
    "factored": Factored,
}
_SOLUTION_FIELDS = [field.name for field in dataclasses.fields(Solution)]

Arrays = dict[str, Any]


def encode(value: QP | Solution) -> Arrays:
    if not is_concrete(value):
        raise TypeError("save needs concrete values; call it outside jit, vmap and grad.")
    if isinstance(value, Solution) and not np.any(value.cause):
        value = value.replace(cause=None)
    arrays: Arrays = {}
    fields = {k: _node(a, k, arrays) for k, a in vars(value).items() if a is not None}
    kind = "qp" if isinstance(value, QP) else "solution"
    version = max(_SINCE_VERSION.get(name, 1) for name in fields)
    nodes = jax.tree.leaves(value, lambda node: isinstance(node, Factored))
    version = _FACTORED_VERSION if Factored in map(type, nodes) else version
    header = json.dumps({"version": version, "kind": kind, "fields": fields})
    return {HEADER: np.array(header), **arrays}


def decode(arrays: Arrays, cast: Callable[[Arrays], Arrays]) -> QP | Solution:
    """A solution as it was, or a problem from its arrays after `cast`."""
    try:
        header = json.loads(arrays[HEADER].item())
        if header["version"] not in range(1, VERSION + 1):
            raise FileError(
                f"it has format version {header['version']}, and this jaxcon reads up to "
                f"{VERSION}; upgrade jaxcon."
            )
        known = {"qp": RANKS, "solution": _SOLUTION_FIELDS}[header["kind"]]
        if unknown := sorted(set(header["fields"]) - set(known)):
            raise FileError(f"it has the unknown field {unknown[0]}; upgrade jaxcon.")
        arrays = cast(arrays) if header["kind"] == "qp" else arrays
        fields = {name: _built(node, name, arrays) for name, node in header["fields"].items()}
        fields = dict.fromkeys(known) | fields
        if header["kind"] == "qp":
            return QP(**fields)
        if fields["cause"] is None:
            fields["cause"] = _cause_before_version_3(fields["status"], fields["objective"])
        return Solution(**fields)
    except FileError:
        raise
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise FileError(f"its header and its arrays do not match ({error!r}).") from None


def _cause_before_version_3(status: Any, objective: Any) -> np.ndarray:
    """It is in the objective's NaN, in the bits that follow the one for a quiet NaN."""
    status, objective = np.asarray(status), np.asarray(objective)
    if objective.shape != status.shape or objective.dtype not in (np.float32, np.float64):
        return np.zeros(status.shape, np.int32)
    shift = np.finfo(objective.dtype).nmant - 1 - _CAUSE_BITS
    bits = (objective.view(f"i{objective.itemsize}") >> shift) % 2**_CAUSE_BITS
    is_refused = (status == Status.INVALID_INPUT) & np.isnan(objective)
    return np.where(is_refused, bits, 0).astype(np.int32)


def _node(value: Any, path: str, arrays: Arrays) -> Any:
    """The description of a value, whose arrays go into `arrays` under names that start `path`."""

    def parts(**named: Any) -> dict[str, Any]:
        return {name: _node(part, f"{path}.{name}", arrays) for name, part in named.items()}

    if value is None:
        return None
    if isinstance(value, Operator):
        kind, named, plain = _parts_of_matrix(value, path)
        return {"type": kind, "parts": parts(**named), **plain}
    if kind := next((k for k, record in _RECORDS.items() if type(value) is record), ""):
        return {
            "type": kind,
            "parts": parts(**vars(value) if kind == "factored" else value._asdict()),
        }
    if type(value) in (list, tuple):
        items = [_node(item, f"{path}.{i}", arrays) for i, item in enumerate(value)]
        return {"type": type(value).__name__, "items": items}
    if type(value) is dict and all(isinstance(key, str | int) for key in value):
        items = [_node(item, f"{path}.{i}", arrays) for i, item in enumerate(value.values())]
        return {"type": "dict", "keys": list(value), "items": items}
    array = _as_array(value, path)
    if array.dtype.isbuiltin != 2:
        arrays[path] = array
        return {"type": "array", "name": path}
    # NumPy's format has no name for bfloat16 and its like, so their bits are stored.
    arrays[path] = array.view(f"u{array.itemsize}")
    return {"type": "array", "name": path, "view": array.dtype.name}


def _as_array(value: Any, path: str) -> np.ndarray:
    if isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
        dtype = getattr(value, "dtype", type(value))
        if jnp.issubdtype(dtype, jnp.number) or dtype == np.dtype(bool):
            return np.asarray(value)
    raise TypeError(
        f"{path} is a {type(value).__name__} that cannot be saved. Only numbers can, in dicts, "
        "lists and tuples; replace that field, with its jax.tree.leaves for example."
    )


def _parts_of_matrix(matrix: Operator, path: str) -> tuple[str, Arrays, dict[str, Any]]:
    if isinstance(matrix, Sparse):
        values, rows, columns, size = unpacked(matrix)
        return "sparse", {"values": values, "rows": rows, "columns": columns}, {"shape": size}
    if isinstance(matrix, Diagonal):
        return "diagonal", {"entries": matrix.entries}, {}
    if isinstance(matrix, LowRank):
        return "low-rank", {"factor": matrix.factor, "diagonal": matrix.added}, {}
    if isinstance(matrix, Stacked):
        return "stacked", {"above": matrix.above, "below": matrix.below}, {}
    raise TypeError(f"{path} is a function, which cannot be saved; give it as a matrix.")


def _built(node: Any, field: str, arrays: Arrays) -> Any:
    if node is None:
        return None
    kind = node["type"]
    if kind == "array":
        array = arrays[node["name"]]
        return array.view(jnp.dtype(node["view"])) if "view" in node else array
    if kind in ("list", "tuple", "dict"):
        items = [_built(item, field, arrays) for item in node["items"]]
        if kind == "dict":
            return dict(zip(node["keys"], items, strict=True))
        return items if kind == "list" else tuple(items)
    parts = {name: _built(part, field, arrays) for name, part in node["parts"].items()}
    if kind == "sparse":
        return _sparse(Entries(**parts, size=tuple(node["shape"])), field, arrays)
    if kind == "stacked":
        return Stacked(**jax.tree.map(jnp.asarray, parts))
    return (_RECORDS | {"diagonal": Diagonal, "low-rank": LowRank})[kind](**parts)


def _sparse(entries: Entries, field: str, arrays: Arrays) -> Sparse:
    # Its shape costs nothing to declare, but a real one is that of q and of the bounds.
    if max(entries.size) > max(a.shape[-1] for a in arrays.values() if a.ndim):
        raise FileError(f"{field} declares shape {entries.size}, which no vector matches.")
    for index, count in zip((entries.rows, entries.columns), entries.size, strict=True):
        fits = index.shape == entries.values.shape and index.dtype.kind == "i"
        if not fits or np.any((index < 0) | (index >= count)):
            raise FileError(f"the indices of {field} do not fit its shape {entries.size}.")
    return jax.tree.map(jnp.asarray, outlined(entries, symmetric=field == "P"))
