"""Each solver and its gradient, on a batch of QPs over the simplex whose answers are known.

The answers are chosen first, and their gradients come from NumPy's solve of the KKT equations.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxcon as jc
from bench.device.measures import judged

BATCH, N, FREE = 16, 8, 5
_rng = np.random.default_rng(0)
_ROOT = np.linalg.qr(_rng.standard_normal((N, N)))[0] * np.linspace(1, 2, N)[:, None]
_P, _WEIGHTS = _ROOT.T @ _ROOT, _rng.standard_normal(N)
_X = np.pad(_rng.dirichlet(np.full(FREE, 9), BATCH), ((0, 0), (0, N - FREE)))
_Q = (_X == 0) * _rng.uniform(0.5, 1, (BATCH, N)) - _X @ _P + 0.5
_FACE = np.vstack([np.ones(N), np.eye(N)[FREE:]])
_KKT = np.block([[_P, _FACE.T], [_FACE, np.zeros((len(_FACE),) * 2)]])
_GRADIENT = -np.linalg.solve(_KKT, np.pad(_WEIGHTS, (0, len(_FACE))))[:N]

P, ROOT, FACE, WEIGHTS, Q = (a.astype("f4") for a in (_P, _ROOT, _FACE, _WEIGHTS, _Q))
TO_TARGET = np.linalg.inv(-_ROOT).astype("f4")  # from q to the b of |ROOT x - b|^2 / 2
START, ONES, SIMPLEX = np.full(N, 1 / N, "f4"), np.ones((1, N), "f4"), jc.sets.Simplex()
WITHOUT_GRADIENT = ("Bundle",)
# These stop on the objective's error, so that x has about half as many digits.
ROUGH = ("Bundle", "Bisection", "DualAscent")


def product(a: Any, b: Any) -> Any:
    return jnp.matmul(a, b, precision="highest")


def cost(x: Any, q: Any) -> Any:
    return jnp.sum(x * (product(P, x) / 2 + q))


def budget(x: Any, q: Any) -> Any:
    return jnp.sum(x) - 1


def as_qp(q: Any, P: Any = P, A: Any = ONES, **soft: float) -> jc.QP:
    return jc.QP(P, q, A=A, lower=1, upper=1, x_lower=0, **soft)


def on_face(q: Any) -> jc.Solution:
    sums = np.eye(len(FACE), dtype="f4")[0]
    return jc.solve_qp(jc.QP(P, q, A=FACE, lower=sums, upper=sums), jc.Direct())


def in_cones(q: Any, method: Any = None) -> jc.Solution:
    """With a ball and an exponential cone that do not bind."""
    eye, zero = np.eye(N, dtype="f4"), 0 * ONES
    A = np.vstack([ONES, -eye, zero, -eye, -eye[:1], zero, zero])
    b = np.concatenate([[1], np.zeros(N), [2], np.zeros(N), [0, 1, 9]]).astype("f4")
    return jc.solve_conic(P, q, A, b, jc.Cones(1, N, second_order=(N + 1,), exponential=1), method)


class Descent(jc.CustomMethod):
    def update(self, at: Any, memory: Any) -> Any:
        return SIMPLEX.project(at.x - at.gradient / 4), memory


def over_simplex(method: Any) -> Callable[[Any], jc.Solution]:
    return lambda q: jc.minimize(cost, START, SIMPLEX, (q,), method)


def under_budget(method: Any) -> Callable[[Any], jc.Solution]:
    return lambda q: jc.minimize(cost, START, jc.sets.Box(0, 1), (q,), method, eq=budget)


def by_qp(method: Any, **form: Any) -> Callable[[Any], jc.Solution]:
    return lambda q: jc.solve_qp(as_qp(q, **form), method)


def by_working_sets(q: Any) -> jc.Solution:
    """With many more variables, which are too dear to use."""
    extra = 1000
    fit = jc.objectives.Quadratic(
        scipy.linalg.block_diag(P, np.eye(extra, dtype="f4")),
        jnp.append(q, np.full(extra, 9, "f4")),
    )
    found = jc.minimize(fit, np.zeros(N + extra, "f4"), SIMPLEX)
    return found.replace(x=found.x[:N])


def by_consensus(q: Any) -> jc.Solution:
    blocks = ROOT.reshape(2, -1, N), product(q, TO_TARGET).reshape(2, -1)
    return jc.consensus(jc.prox.LeastSquares, START, blocks, SIMPLEX)


SOLVERS: dict[str, Callable[[Any], jc.Solution]] = {
    "solve_qp": by_qp(None),
    "solve_qp, soft": by_qp(None, penalty=9.0, quadratic_penalty=1.0),
    "prepare_qp": lambda q: jc.solve_qp(jc.prepare_qp(as_qp(Q[0])).replace(q=q)),
    "ActiveSet, primal": by_qp(jc.ActiveSet(primal=True)),
    "InteriorPoint": by_qp(jc.InteriorPoint()),
    "ADMM": by_qp(jc.ADMM()),
    "ADMM, linearised": by_qp(jc.ADMM(linearized=True), P=scipy.sparse.csr_array(P)),
    "Direct": on_face,
    "solve_conic": in_cones,
    "solve_conic, ADMM": functools.partial(in_cones, method=jc.ADMM()),
    "ProjectedGradient": over_simplex(None),
    "ProjectedGradient, accelerated": over_simplex(jc.ProjectedGradient(accelerated=True)),
    "FrankWolfe": over_simplex(jc.FrankWolfe()),
    "MirrorDescent": over_simplex(jc.MirrorDescent()),
    "CustomMethod": over_simplex(Descent()),
    "minimize, ADMM": over_simplex(jc.ADMM()),
    "working sets": by_working_sets,
    "SQP": under_budget(jc.SQP()),
    "AugmentedLagrangian": under_budget(jc.AugmentedLagrangian()),
    "Barrier": under_budget(jc.Barrier()),
    "Rosen": under_budget(jc.Rosen()),
    "Bundle": under_budget(jc.Bundle()),
    "DualAscent": under_budget(jc.DualAscent()),
    "Bisection": over_simplex(jc.Bisection(sublevel=lambda x, t, q: cost(x, q) - t)),
    "minimize_sum": lambda q: jc.minimize_sum(
        jc.prox.LeastSquares(ROOT, product(q, TO_TARGET)), SIMPLEX, START
    ),
    "consensus": by_consensus,
}


def batch_of(name: str) -> Callable[[Any], Any]:
    def loss(q: Any) -> Any:
        found = SOLVERS[name](q)
        return jnp.sum(found.x * WEIGHTS), (found.x, found.ok)

    return jax.vmap(loss if name in WITHOUT_GRADIENT else jax.grad(loss, has_aux=True))


def check(name: str) -> dict[str, Any]:
    slope, (x, ok) = jax.jit(batch_of(name))(Q)
    pairs = {"status": (ok, np.ones(BATCH), 0), "answer": (x, _X, 3e-2 if name in ROUGH else 1e-3)}
    if name not in WITHOUT_GRADIENT:
        pairs["gradient"] = slope, np.tile(_GRADIENT, (BATCH, 1)), 1e-3
    return judged(**pairs)


def check_sdp() -> dict[str, Any]:
    """The least t with tI - S positive semidefinite is the largest eigenvalue of S."""
    eye = np.eye(N, dtype="f4")[None]
    t, slope = jax.value_and_grad(lambda S: jc.solve_sdp(ONES[0, :1], -S, eye).objective)(P)
    values, vectors = np.linalg.eigh(_P)
    top = np.outer(vectors[:, -1], vectors[:, -1])
    return judged(answer=(t, values[-1], 1e-3), gradient=(slope, top, 1e-2))


def check_completion() -> dict[str, Any]:
    """With all entries seen, the answer is a soft threshold of the singular values."""
    fit = jc.objectives.ObservedEntries(scipy.sparse.coo_array(Q))
    U, s, Vt = np.linalg.svd(_Q, full_matrices=False)
    found = jc.minimize(fit, jc.Factored.zeros(Q.shape, N), jc.prox.NuclearNorm(s[2:4].mean()))
    right = U * np.maximum(s - s[2:4].mean(), 0) @ Vt
    return judged(status=(found.ok, np.ones(()), 0), answer=(found.x.todense(), right, 1e-3))


def check_stream() -> dict[str, Any]:
    data = {"P": P, "q": Q, "A": ONES, "lower": 1, "upper": 1, "x_lower": 0}
    return judged(answer=(jc.stream_qp(data, piece_size=6, progress=False).x, _X, 1e-3))


def check_report() -> dict[str, Any]:
    x = _X[0].astype("f4")
    both = [jc.check_kkt(cost, a, SIMPLEX, (Q[0],)).ok for a in (x, np.roll(x, 1))]
    return judged(status=(both, np.array([1.0, 0]), 0))


def cases() -> dict[str, Any]:
    checks = {name: functools.partial(check, name) for name in SOLVERS}
    checks |= {"solve_sdp": check_sdp, "stream_qp": check_stream, "check_kkt": check_report}
    checks |= {"Factored": check_completion}
    return {name: lambda run=run: run for name, run in checks.items()}
