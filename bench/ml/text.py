"""Sparse problems on real text: the source of the standard library of the Python that runs this."""

import functools
import sysconfig
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxcon as jc
from bench.ml.workloads import Workload

LINES = 20  # of one sample


def samples() -> tuple[list[str], list[int]]:
    """Runs of lines, and the number of the file that each is from."""
    texts, files = [], []
    for number, path in enumerate(sorted(Path(sysconfig.get_path("stdlib")).rglob("*.py"))):
        if "site-packages" not in path.parts:
            lines = path.read_text(errors="replace").splitlines(keepends=True)
            texts += ["".join(lines[i : i + LINES]) for i in range(0, len(lines), LINES)]
            files += [number] * (len(texts) - len(files))
    return texts, files


@functools.cache
def _features() -> tuple[Any, np.ndarray]:
    """TF-IDF of the words and pairs of words in each sample, and the number of its file."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    texts, files = samples()
    A = TfidfVectorizer(ngram_range=(1, 2), min_df=2, dtype=np.float32).fit_transform(texts)
    has_words = np.diff(A.indptr) > 0
    return A[has_words], np.array(files)[has_words]


def labelled(seed: int) -> tuple[Any, np.ndarray]:
    """Each file falls in one of two classes at random."""
    A, files = _features()
    return A, np.float32(np.sign(np.random.default_rng(seed).normal(size=files.max() + 1))[files])


def logistic_loss(margins: Any, y: Any) -> Any:
    return jnp.sum(jnp.logaddexp(0, -y * margins))


def logistic(seed: int) -> Workload:
    """With an L1 weight of 1% of the least that makes the answer zero."""
    A, y = labelled(seed)
    weight, rows = float(np.abs(y @ A).max()) / 200, A.astype(float)

    def by_liblinear(tol: float) -> np.ndarray:
        from sklearn.linear_model import LogisticRegression

        options = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "max_iter": 1000}
        return LogisticRegression(C=1 / weight, tol=max(tol, 1e-7), **options).fit(rows, y).coef_[0]

    return Workload(
        (jc.objectives.LinearModel(logistic_loss, A), y),
        lambda model, y: (model, jnp.zeros(A.shape[1], y.dtype), jc.prox.L1(weight), (y,)),
        {"LIBLINEAR": by_liblinear},
        lambda x: np.logaddexp(0, -y * (rows @ x)).sum() + weight * np.abs(x).sum(),
        len(y) * np.log(2),
    )


def weights_for(A: Any, y: np.ndarray) -> np.ndarray:
    return np.float32(np.abs(y @ A).max() * np.geomspace(1, 0.01, 20))


def path_of(A: Any, y: np.ndarray, weights: np.ndarray) -> Workload:
    columns, targets = A.astype(float).tocsc(), y.astype(float)

    def by_skglm(tol: float) -> np.ndarray:
        import skglm

        model, found = skglm.Lasso(tol=tol / len(y), fit_intercept=False, warm_start=True), []
        for weight in weights:
            model.alpha = float(weight) / len(y)
            found.append(model.fit(columns, targets).coef_.copy())
        return np.array(found)

    return Workload(
        (jc.objectives.LeastSquares(A, y), weights),
        lambda fit, weights: (fit, jnp.zeros(A.shape[1], y.dtype), jc.prox.L1, weights),
        {"skglm": by_skglm},
        lambda X: np.sum(((columns @ X.T).T - y) ** 2) / 2 + weights @ np.abs(X).sum(axis=1),
        len(weights) * float(y @ y) / 2,
        solver=jc.minimize_path,
    )


def path(seed: int) -> Workload:
    """Twenty lassos, down to 1% of the least weight that makes the answer zero."""
    A, y = labelled(seed)
    return path_of(A, y, weights_for(A, y))


def linear_svm(seed: int) -> Workload:
    """jaxcon solves the dual, and LIBLINEAR gives the primal answer. Both are judged on that."""
    A, y = labelled(seed)
    rows, signed = A.astype(float), scipy.sparse.csr_array(A.multiply(y[:, None]))

    def by_liblinear(tol: float) -> np.ndarray:
        from sklearn.svm import LinearSVC

        options = {"loss": "hinge", "fit_intercept": False, "max_iter": 10**5}
        return LinearSVC(tol=max(tol, 1e-6), **options).fit(rows, y).coef_[0]

    def primal(found: np.ndarray) -> float:
        w = found @ signed if len(found) == len(y) else found
        return w @ w / 2 + np.maximum(1 - signed @ w, 0).sum()

    return Workload(
        (jc.objectives.LeastSquares(signed.T, 0.0, linear=-1.0),),
        lambda dual: (dual, jnp.zeros_like(y), jc.sets.Box(0, 1)),
        {"LIBLINEAR": by_liblinear},
        primal,
        len(y),
    )


def generated(m: int, seed: int = 0) -> tuple[Any, np.ndarray]:
    """Documents of 100 words among 10m, drawn by Zipf's law, with labels from a few of those."""
    rng, n = np.random.default_rng(seed), 10 * m
    words = np.int32(n ** rng.random(100 * m, "float32")) - 1
    starts = 100 * np.arange(m + 1, dtype=np.int32)
    A = scipy.sparse.csr_array((np.ones(len(words), "float32"), words, starts), (m, n))
    A.sum_duplicates()
    A.data = np.float32(np.log1p(np.arange(n)) / 100)[A.indices]
    truth = rng.normal(0, 20, n) * (rng.random(n) < 0.1)
    return A, np.float32(np.sign(A @ truth + rng.logistic(size=m)))


THREE = {f.__name__: f for f in (logistic, path, linear_svm)}
