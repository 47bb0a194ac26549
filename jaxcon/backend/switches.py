"""The variables of the environment that turn a kernel on or off."""

import os

_VALUES = {"0": False, "false": False, "off": False, "1": True, "true": True, "on": True}


def switch(name: str) -> bool | None:
    """None if the user has not chosen."""
    choice = os.environ.get(name, "").strip().lower()
    if choice not in ("", *_VALUES):
        raise ValueError(f"{name} must be 0 or 1, got {choice!r}.")
    return _VALUES.get(choice)
