"""Run one benchmark, or all that time the device JAX has. `NAME --help` lists the options."""

import importlib
import subprocess
import sys

SUITES = {
    "qp": "bench.qp.race",
    "sweep": "bench.qp.sweep",
    "first": "bench.first_call",
    "situations": "bench.qp.situations",
    "control": "bench.qp.control",
    "cones": "bench.cones.run",
    "layers": "bench.cones.layers",
    "roofline": "bench.qp.roofline",
    "maros": "bench.sparse.maros",
    "mpc": "bench.sparse.mpc",
    "structured": "bench.sparse.structured",
    "large": "bench.sparse.large",
    "processes": "bench.sparse.processes",
    "untidy": "bench.qp.untidy",
    "stress": "bench.stress.run",
    "projections": "bench.projections",
    "minimize": "bench.minimize.race",
    "attacks": "bench.minimize.attacks",
    "ml": "bench.ml.run",
    "completion": "bench.ml.completion",
    "hs": "bench.nonlinear.hock_schittkowski",
    "nonlinear": "bench.nonlinear.batch",
    "gradients": "bench.gradients",
    "optimizers": "bench.optimizers",
    "training": "bench.training.run",
    "counts": "bench.counts.run",
    "device": "bench.device.run",
}


def main(arguments: list[str]) -> None:
    if not arguments:
        # A process that has started JAX keeps a TPU, or most of a GPU's memory, from all others.
        timed = [name for name in SUITES if name not in ("counts", "device")]
        failed = [name for name in timed if subprocess.call([sys.executable, "-m", "bench", name])]
        sys.exit(f"These failed: {', '.join(failed)}" if failed else 0)
    if arguments[0] not in SUITES:
        sys.exit(f"usage: python -m bench [{' | '.join(SUITES)}]\n{__doc__}")
    importlib.import_module(SUITES[arguments[0]]).main(arguments[1:])
    print()


if __name__ == "__main__":
    main(sys.argv[1:])
