"""Run one benchmark, or all of them. `python -m bench NAME --help` has its options."""

import importlib
import sys

SUITES = {
    "qp": "bench.qp.race",
    "sweep": "bench.qp.sweep",
    "situations": "bench.qp.situations",
    "roofline": "bench.qp.roofline",
    "maros": "bench.sparse.maros",
    "large": "bench.sparse.large",
    "stress": "bench.stress.run",
    "projections": "bench.projections",
    "minimize": "bench.minimize.race",
    "hs": "bench.nonlinear.hock_schittkowski",
    "nonlinear": "bench.nonlinear.batch",
    "gradients": "bench.gradients",
    "optimizers": "bench.optimizers",
}


def main(arguments: list[str]) -> None:
    if arguments and arguments[0] not in SUITES:
        sys.exit(f"usage: python -m bench [{' | '.join(SUITES)}]\n{__doc__}")
    for name in arguments[:1] or SUITES:
        importlib.import_module(SUITES[name]).main(arguments[1:])
        print()


if __name__ == "__main__":
    main(sys.argv[1:])
