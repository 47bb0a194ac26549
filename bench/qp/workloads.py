"""The workloads, their reference answers, and the measure of accuracy."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

Problem = dict[str, np.ndarray]

DATA = Path(os.environ.get("JAXCON_DATA", Path(__file__).parents[3] / "shared" / "qp"))
RANKS = {"P": 2, "q": 1, "A": 2, "lower": 1, "upper": 1, "x_lower": 1, "x_upper": 1}
ACCURATE = 1e-3
ENOUGH_RIGHT = 0.99  # with a smaller share of accurate answers, a solver's time counts in no mean


@dataclass(frozen=True)
class Workload:
    """A batch. `generated` is (variables, equalities, inequalities); without it, it is a file."""

    size: int
    dtype: str
    generated: tuple[int, int, int] | None = None


WORKLOADS = {
    "random_8": Workload(4096, "float32", (8, 2, 12)),
    "random_32": Workload(1024, "float32", (32, 8, 48)),
    "mpc_walk": Workload(1024, "float32"),
    "mpc_balance": Workload(1024, "float64"),
    "ik_arm": Workload(1024, "float32"),
    "ik_dual_arm": Workload(1024, "float64"),
    "ik_humanoid": Workload(1024, "float64"),
    "portfolio_31": Workload(1024, "float32"),
    "portfolio_85": Workload(1024, "float32"),
    "portfolio_225": Workload(256, "float32"),
}


def available() -> list[str]:
    return [name for name, w in WORKLOADS.items() if w.generated or _file(name).exists()]


def load(name: str, size: int | None = None) -> tuple[Problem, np.ndarray | None]:
    """The batch in float64, and the reference x if its file has one."""
    workload = WORKLOADS[name]
    if workload.generated:
        return generate(size or workload.size, *workload.generated), None
    problem, x = stored(name)
    chosen = np.random.default_rng(0).integers(len(x), size=size or workload.size)
    return select(problem, chosen), x[chosen]


def stored(name: str) -> tuple[Problem, np.ndarray]:
    """A file's problems in their own order, and their reference x."""
    with np.load(_file(name)) as file:
        return {k: file[k] for k in RANKS if k in file}, file["x_ref"]


def generate(
    size: int, n: int, equalities: int, inequalities: int, shared: bool = False
) -> Problem:
    """Strictly convex QPs, each built around a feasible point. They may share P and A."""
    rng, own = np.random.default_rng(0), () if shared else (size,)
    factor = rng.standard_normal((*own, n, n))
    A = rng.standard_normal((*own, equalities + inequalities, n))
    values = (A @ rng.standard_normal((size, n, 1)))[..., 0]
    slack = np.pad(rng.random((size, inequalities)), ((0, 0), (equalities, 0)))
    return {
        "P": factor @ factor.mT / n + np.eye(n) / 10,
        "q": 3 * rng.standard_normal((size, n)),
        "A": A,
        "lower": np.where(np.arange(A.shape[-2]) < equalities, values, -np.inf),
        "upper": values + slack,
    }


def is_batched(problem: Problem, key: str) -> bool:
    return problem[key].ndim > RANKS[key]


def batch_size(problem: Problem) -> int:
    return max(len(a) for k, a in problem.items() if is_batched(problem, k))


def select(problem: Problem, index: np.ndarray | slice) -> Problem:
    return {k: a[index] if is_batched(problem, k) else a for k, a in problem.items()}


def errors(x: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Each problem's largest error against the size of its answer, or 1% of the largest answer."""
    size = np.abs(reference).max(axis=1)
    error = (
        np.abs(x - reference[: len(x)]).max(axis=1) / np.maximum(size, size.max() / 100)[: len(x)]
    )
    return np.where(np.isnan(error), np.inf, error)


def share_right(x: np.ndarray, reference: np.ndarray) -> float:
    """The share of the answers that are within `ACCURATE` of the reference."""
    return float(np.mean(errors(np.asarray(x), reference) <= ACCURATE))


def _file(name: str) -> Path:
    return DATA / "batches" / f"{name}.npz"
