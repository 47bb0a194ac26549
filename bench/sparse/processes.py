"""The random sparse QP in float64, solved by one process and by two that share it out."""

import argparse
import multiprocessing
import socket
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench.qp.measure import apart, peak_bytes
from bench.sparse import problems
from bench.sparse.solvers import on_one_core
from bench.timing import describe

TOL = 1e-4
_SMALL = 10**4  # variables, at which all of a process's memory is JAX's own


class Part(NamedTuple):
    x: np.ndarray
    dual: np.ndarray
    solved: bool
    steps: int
    seconds: float
    peak: float


def store(n: int, folder: Path) -> None:
    """As plain arrays of even length, of which a process can read its half."""
    problem = problems.random_qp(n)
    arrays = {name: problem[name] for name in ("q", "lower", "upper")}
    for name in "PA":
        matrix = problem[name].tocoo()
        spare = matrix.nnz % 2
        arrays[name] = np.pad(matrix.data, (0, spare))
        arrays[f"{name} indices"] = np.pad(np.stack(matrix.coords, 1), [(0, spare), (0, 0)], "edge")
    for name, array in arrays.items():
        np.save(folder / name, array)


def solve(folder: Path, address: str, count: int, index: int) -> Part:
    import jax
    from jax.experimental.sparse import BCOO

    import jaxcon as jc

    on_one_core(index)
    local: Any = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
    jax.distributed.initialize(address, count, index, **local)
    mesh = jax.make_mesh((count,), ("hosts",), (jax.sharding.AxisType.Auto,))
    split = jax.NamedSharding(mesh, jax.P("hosts"))

    def read(name: str) -> jax.Array:
        stored = np.load(folder / f"{name}.npy", mmap_mode="r")
        return jax.make_array_from_callback(stored.shape, split, lambda own: np.array(stored[own]))

    def matrix(name: str, *shape: int) -> BCOO:
        return BCOO((read(name), read(f"{name} indices")), shape=shape)

    q, lower, upper = map(read, ("q", "lower", "upper"))
    n, m = len(q), len(lower)
    qp = jc.QP(matrix("P", n, n), q, A=matrix("A", m, n), lower=lower, upper=upper)
    compiled = jax.jit(lambda qp: jc.solve_qp(qp, tol=TOL)).lower(qp).compile()
    start = time.perf_counter()
    found = jax.block_until_ready(compiled(qp))
    seconds, peak = time.perf_counter() - start, peak_bytes()
    x, dual = (
        np.asarray(jax.device_put(a, split).addressable_data(0)) for a in (found.x, found.dual)
    )
    return Part(x, dual, bool(found.ok), int(found.steps), seconds, peak)


def together(n: int, count: int) -> list[Part]:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as folder:
        apart(store, n, Path(folder))  # a child's peak memory starts at its parent's
        with multiprocessing.get_context("spawn").Pool(count) as pool:
            return pool.starmap(solve, [(Path(folder), address, count, i) for i in range(count)], 1)


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench processes", description=__doc__)
    parser.add_argument("--variables", type=int, default=10**6, help="a multiple of 4")
    n = parser.parse_args(arguments).variables
    print(apart(describe))
    runs = [(together(_SMALL, count), together(n, count)) for count in (1, 2)]
    problem, answers, memory = problems.random_qp(n), [], []
    for small, parts in runs:
        own, peak = (max(part.peak for part in run) for run in (small, parts))
        x, y = np.hstack([part.x for part in parts]), np.hstack([part.dual for part in parts])
        answers.append(x)
        memory.append(peak - own)
        status = "solved" if parts[0].solved else "not solved"
        solve = f"{status} in {parts[0].steps} steps and {parts[0].seconds:.0f} s"
        held = f"{memory[-1] / 1e9:.2f} GB a process beyond JAX's own {own / 1e9:.2f}"
        print(f"{len(parts)}: {solve}, error {problems.kkt_error(problem, x, y):.0e}, {held}")
    difference = np.abs(answers[0] - answers[1]).max()
    print(f"x differs by {difference:.0e}, with {memory[1] / memory[0]:.0%} of the memory")
