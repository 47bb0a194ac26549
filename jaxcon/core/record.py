"""Frozen dataclasses that are pytrees, so that their numbers can be traced."""

import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar, Self, dataclass_transform

import jax


@dataclass_transform(frozen_default=True)
class Record:
    """Each subclass is a frozen dataclass and a pytree.

    Strings, plain functions and the fields named in `_static` are part of its structure. The other
    fields are its children.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, kw_only: bool = False) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, kw_only=kw_only)(cls)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _with(self, **changes: Any) -> Self:
        """A copy with some fields changed, and no checks."""
        return self._from(vars(self) | changes)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        fields = dict(sorted(vars(self).items()))
        fixed = {k: v for k, v in fields.items() if k in self._static or _is_code(v)}
        names = tuple(name for name in fields if name not in fixed)
        children = [(jax.tree_util.GetAttrKey(name), fields[name]) for name in names]
        return children, (names, tuple(fixed.items()))

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        names, fixed = structure
        return cls._from(dict(zip(names, children, strict=True)) | dict(fixed))

    @classmethod
    def _from(cls, fields: dict[str, Any]) -> Self:
        # JAX rebuilds pytrees around placeholders, so the checks must not run again.
        record = object.__new__(cls)
        vars(record).update(fields)
        return record


def _is_code(value: Any) -> bool:
    return isinstance(value, str) or (callable(value) and jax.tree_util.all_leaves([value]))
