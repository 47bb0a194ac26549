"""Projections of each row of an array, beside optax's."""

import functools
from typing import Any

import jax

from bench.counts.calls import PROJECTIONS
from bench.device.measures import compiled, from_limit, judged, seconds, shape
from bench.timing import on_accelerator


def case(name: str, sizes: tuple[int, int]) -> Any:
    region, theirs = PROJECTIONS[name]
    ours, optax = compiled(region.project, shape(*sizes)), compiled(jax.vmap(theirs), shape(*sizes))

    def measure() -> dict[str, Any]:
        x = jax.random.normal(jax.random.key(0), sizes)
        best = seconds(ours=lambda: ours(x), optax=lambda: optax(x))
        row = {"jaxcon, us": best["ours"] * 1e6, "optax, us": best["optax"] * 1e6}
        row |= {"speed over optax": best["optax"] / best["ours"]}
        return (
            row | from_limit(best["ours"], 2 * x.nbytes) | judged(error=(ours(x), optax(x), 1e-3))
        )

    return measure


def cases() -> dict[str, Any]:
    entries = 2**24 if on_accelerator() else 2**16
    return {
        f"{name}, {entries // n:,} x {n:,}": functools.partial(case, name, (entries // n, n))
        for name in PROJECTIONS
        for n in (16, 256, 8192, entries)
    }
