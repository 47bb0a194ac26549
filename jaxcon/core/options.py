"""Checks of a method's or a set's options. Each error names the option."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.core.arrays import is_concrete


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}.")


def check_between(name: str, value: Any, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a Python number, got {value!r}.")
    if not low < float(value) < high:
        raise ValueError(f"{name} must lie strictly between {low} and {high}, got {value}.")


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")


def check_choice(name: str, value: Any, *choices: str | None) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_positive(name: str, value: Any) -> None:
    if is_known_number(name, value) and not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}.")


def check_rate(name: str, value: Any) -> None:
    """A schedule, or a number that is not negative."""
    if not callable(value) and is_known_number(name, value) and not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be finite and not negative, got {value}.")


def check_fraction(name: str, value: Any) -> None:
    if is_known_number(name, value) and not 0 <= float(value) < 1:
        raise ValueError(f"{name} must be at least 0 and below 1, got {value}.")


def is_known_number(name: str, value: Any, whole: bool = False) -> bool:
    """Whether an option that may be traced can be inspected now. Raises if it is no number."""
    if type(value) is int or (type(value) is float and not whole):  # the usual case, made quick
        return True
    dtype = jnp.result_type(value) if isinstance(value, numbers.Real | np.ndarray | Array) else bool
    kinds = (jnp.integer,) if whole else (jnp.integer, jnp.floating)
    if not any(jnp.issubdtype(dtype, kind) for kind in kinds) or np.ndim(value):
        raise TypeError(f"{name} must be {'an integer' if whole else 'a number'}, got {value!r}.")
    return is_concrete(value)
