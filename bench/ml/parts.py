"""The comparisons. Each takes the names of the models, and a number of seeds."""

import collections
import functools
import itertools
import re
import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxcon as jc
from bench.ml import text, workloads
from bench.ml.contest import (
    AS_IS,
    ERROR,
    Entry,
    answer,
    both_ways,
    compiled,
    contest,
    loosest,
    ours,
    show,
    specialists,
)
from bench.ml.embeddings import dictionary, embeddings
from bench.qp.measure import apart, peak_bytes
from bench.timing import best_times


def five(models: list[str], seeds: int) -> None:
    """Dense embeddings."""
    cases = itertools.product(workloads.FIVE, models, range(seeds))
    _against_specialists((case, workloads.FIVE[case[0]](*case[1:])) for case in cases)


def three(models: list[str], seeds: int) -> None:
    """Sparse text."""
    cases = itertools.product(text.THREE, range(seeds))
    _against_specialists((case, text.THREE[case[0]](case[1])) for case in cases)


def _against_specialists(cases: Iterable[tuple[Any, workloads.Workload]]) -> None:
    ratios: dict[str, list[float]] = collections.defaultdict(list)
    for case, workload in cases:
        times = contest(", ".join(map(str, case)), ours(workload) | specialists(workload))
        for tol, name in itertools.product(("", AS_IS), (case[0], "all")):
            gain = min(times[peer] for peer in workload.specialists) / times["jaxcon" + tol]
            ratios[f"Speed over the specialist's{tol}: {name}"].append(gain)
    for label, each in sorted(ratios.items()):
        mean = statistics.geometric_mean(each) if min(each) > 0 else 0
        print(f"{label}: geometric mean {mean:.1f}x, from {min(each):.1f}x to {max(each):.1f}x")


def folds(models: list[str], seeds: int, count: int = 5) -> None:
    """Five folds of a path of 20 weights. jaxcon's time includes packing and compiling."""
    A, y = text.labelled(0)
    weights, kept = text.weights_for(A, y), np.arange(len(y)) % count != np.arange(count)[:, None]
    each = [text.path_of(A[rows], y[rows], weights) for rows in kept]

    def worst(answers: Any) -> float:
        return max(workload.error(x) for workload, x in zip(each, answers, strict=True))

    def afresh(tol: float) -> Any:
        jax.clear_caches()

        def path(rows: Any) -> Any:
            fit, x0 = jc.objectives.LeastSquares(A, y, weights=rows), np.zeros(A.shape[1], "f4")
            return answer(jc.minimize_path(fit, x0, jc.prox.L1, weights, tol=tol))

        return jax.vmap(path)(kept).block_until_ready()

    def by_skglm(tol: float) -> Any:
        return [workload.specialists["skglm"](tol) for workload in each]

    entries = {"jaxcon": loosest(afresh, worst, 1), "skglm": loosest(by_skglm, worst)}
    times = contest(f"{count} folds", entries, rounds=2)
    print(f"{times['skglm'] / times['jaxcon']:.1f}x the speed of the loop, which is compiled")


def batch(models: list[str], seeds: int, size: int = 256) -> None:
    """Many lasso targets with one dictionary, against a loop over skglm."""
    for model in models:
        _batch(model, size)


def _batch(model: str, size: int) -> None:
    A, targets = dictionary(model, 0, size)
    each = [workloads.lasso_of(A, b) for b in targets]
    data = jax.device_put((A, targets, np.array([workload.data[2] for workload in each])))

    def worst(answers: Any) -> float:
        return max(workload.error(x) for workload, x in zip(each, answers, strict=True))

    def solve(tol: Any, *data: Any) -> Any:
        return answer(jc.minimize(*each[0].stated(*data), tol=tol))

    entries = both_ways("jaxcon", jax.vmap(solve, (None, None, 0, 0)), data, worst)
    loop = [loosest(workload.specialists["skglm"], workload.error) for workload in each]
    entries["skglm"] = Entry(lambda: [e.run() for e in loop], max(e.error for e in loop))
    times = contest(f"{size} targets, {model}", entries)
    print(f"{times['skglm'] / times['jaxcon']:.1f}x the speed of the loop")


def growth(models: list[str], seeds: int) -> None:
    """A sparse logistic regression with ten times the nonzeros, each in a process of its own."""
    small, large = (apart(_logistic_with, m) for m in (50_000, 500_000))
    print(f"Ten times the nonzeros: {large[0] / small[0]:.1f}x the time of a round, ", end="")
    print(f"and {large[1] / small[1]:.1f}x the memory, which is {large[2]:.2f}x the data.")


def _logistic_with(m: int) -> tuple[float, int, float]:
    """The time of the first round, and the most memory that packing and solving add."""
    A, y = text.generated(m)
    size = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    weight, x0 = np.abs(y @ A).max() / 100, np.zeros(A.shape[1], "f4")

    def solve(model: Any, steps: Any) -> jc.Solution:
        return jc.minimize(model, x0, jc.prox.L1(weight), (y,), max_steps=steps)

    model = jc.objectives.LinearModel(text.logistic_loss, A)
    run, _ = compiled(solve, model, 1)
    del model
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before, model = _resident_bytes(), jc.objectives.LinearModel(text.logistic_loss, A)
    run(model, 10**5).check()
    added = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024
    times = best_times({k: lambda k=k: jax.block_until_ready(run(model, k)) for k in (1, 10**5)}, 2)
    for steps, label in ((1, "one round"), (10**5, "solved")):
        show(f"{A.nnz:,} nonzeros", label, f"{times[steps] * 1e3:,.1f}", "-", "-")
    return times[1], added - before, (added - before) / size


def scaling(models: list[str], seeds: int) -> None:
    """A lasso with ten times the features, each in a process of its own."""
    small, large = (apart(_lasso_with, n) for n in (50_000, 500_000))
    print(f"Ten times the features: {large[0] / small[0]:.1f}x the time, ", end="")
    print(f"and {large[1] / small[1]:.1f}x the memory.")
    print(f"The larger one's peak, beyond JAX's own, is {large[2]:.2f}x its data.")


def _lasso_with(n: int, m: int = 384) -> tuple[float, int, float]:
    """The time, the bytes that XLA plans, and the growth of the process's peak over the data's."""

    def solve(A: Any, b: Any, weight: Any) -> Any:
        return answer(jc.minimize(jc.objectives.LeastSquares(A, b), 0 * A[0], jc.prox.L1(weight)))

    shapes = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((m, n), (m,), ()))
    run, seconds = compiled(solve, *shapes)
    own, rng = _resident_bytes(), np.random.default_rng(0)
    # A row at a time and in place, so that making the data adds nothing to the peak.
    A, fill = jnp.zeros((m, n)), jax.jit(lambda A, i, row: A.at[i].set(row), donate_argnums=0)
    for i in range(m):
        A = fill(A, i, rng.standard_normal(n, "float32")).block_until_ready()
    b = A[:, :20].sum(axis=1) + rng.standard_normal(m, "float32")
    weight = jnp.max(jnp.abs(b @ A)) / 4
    x, peak = run(A, b, weight).block_until_ready(), peak_bytes()
    # The residual, shrunk until it is feasible for the dual problem, bounds the least value.
    r = b - A @ x
    dual = r * jnp.minimum(1, weight / jnp.max(jnp.abs(r @ A)))
    value, bound = r @ r / 2 + weight * jnp.sum(jnp.abs(x)), dual @ (b - dual / 2)
    error = float(jnp.abs(value - bound) / (b @ b / 2 - value))
    entry = Entry(lambda: run(A, b, weight).block_until_ready(), error, seconds)
    time = contest(f"lasso, {m} x {n}", {"jaxcon" + AS_IS: entry})["jaxcon" + AS_IS]
    return time, A.nbytes + run.memory_analysis().temp_size_in_bytes, (peak - own) / A.nbytes


def _resident_bytes() -> int:
    import psutil

    return psutil.Process().memory_info().rss


def design(models: list[str], seeds: int) -> None:
    """The D-optimal design on 20,000 tokens, in their first 20 principal components."""
    points = embeddings(models[0])[:20_000]
    points = points @ np.linalg.svd(points, full_matrices=False)[2][:20].T

    def volume(x: Any, points: Any) -> Any:
        factor = jnp.linalg.cholesky(points.T @ (x[:, None] * points))
        return -2 * jnp.sum(jnp.log(jnp.diagonal(factor)))

    x0 = np.full(len(points), 1 / len(points), "float32")
    _side_by_side("D-optimal design", volume, x0, jc.sets.Simplex(), (points,), 2000, 10_000)


def completion(models: list[str], seeds: int, size: int = 2000, rank: int = 10) -> None:
    """A matrix of low rank from a tenth of its entries, within a nuclear ball."""
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((size, rank)) @ rng.standard_normal((rank, size))
    radius = np.linalg.svd(truth, compute_uv=False).sum() / 2
    data = np.float32(rng.random((size, size)) < 0.1), np.float32(truth)

    def misfit(X: Any, seen: Any, M: Any) -> Any:
        return jnp.sum(seen * (X - M) ** 2) / 2

    ball = jc.sets.NuclearBall(radius)
    _side_by_side("matrix completion", misfit, jnp.zeros((size, size)), ball, data, 30, 200)

    fit = jc.objectives.ObservedEntries(scipy.sparse.coo_array(data[0] * data[1]))
    x0 = jc.Factored.zeros(fit.shape, 48)
    solve, seconds = compiled(lambda fit: jc.minimize(fit, x0, ball, tol=ERROR), fit)
    entry = Entry(lambda: solve(fit).check(), float(solve(fit).dual_residual), seconds)
    contest("matrix completion", {"a Factored x": entry}, rounds=1)


def _side_by_side(label: str, fun: Any, x0: Any, region: Any, data: Any, *most: int) -> None:
    """Projected gradient and Frank-Wolfe, for the steps that reach the error, or for the `most`."""
    data, entries, least = jax.device_put(data), {}, None
    methods = {"projected gradient": jc.ProjectedGradient(), "Frank-Wolfe": jc.FrankWolfe()}
    for (name, method), steps in zip(methods.items(), most, strict=True):
        solve = functools.partial(jc.minimize, fun, x0, region, method=method)
        values = np.asarray(solve(data, max_steps=steps, history=True).history.objective)
        least = least or np.nanmin(values)
        errors = (values - least) / (values[0] - least)
        steps = int(np.argmax(errors <= ERROR)) or steps
        program, seconds = compiled(functools.partial(solve, max_steps=steps), data)
        run = functools.partial(lambda program: program(data).x.block_until_ready(), program)
        entries[f"{name}, {steps}"] = Entry(run, errors[steps], seconds)
    contest(label, entries, rounds=1)


PARTS = {f.__name__: f for f in (five, three, folds, batch, growth, scaling, design, completion)}
