"""Counts from the CUDA and TPU compilers, with no accelerator. They are not timings."""

import argparse
import importlib.util

from bench.counts.compilers import BANDWIDTH, GPUS, keep_offline


def main(arguments: list[str]) -> None:
    keep_offline()
    parser = argparse.ArgumentParser(prog="python -m bench counts", description=__doc__)
    parser.add_argument("--target", choices=list(BANDWIDTH), default="T4")
    parser.add_argument("parts", nargs="*", help="the tables to print; by default all")
    options = parser.parse_args(arguments)
    if not importlib.util.find_spec("jax_cuda13_plugin" if options.target in GPUS else "libtpu"):
        parser.error("the compiler is missing: install the extra gpu-compiler, or jax[tpu]")

    from bench.counts import tables  # here, as it starts JAX

    if unknown := set(options.parts) - set(tables.PARTS):
        parser.error(f"{', '.join(unknown)}: choose from {', '.join(tables.PARTS)}")
    print(f"Counts for the {options.target}, from its compiler. Nothing is timed on that device.")
    print(tables.ROW.format("call", "launches", "round trips", "MB moved", "estimate ms", ""))
    for name in options.parts or tables.PARTS:
        tables.PARTS[name](options.target)
