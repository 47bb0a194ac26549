"""Whole models, on data that ships with scikit-learn, in float32."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from sklearn import datasets, model_selection

import jaxcon as jc
from jaxcon import optim, sets
from jaxcon.backend.versions import enable_x64
from tests.optim.models import import_nnx

DIGITS, LABELS = datasets.load_digits(return_X_y=True)
X, X_TEST, Y, Y_TEST = model_selection.train_test_split(
    np.float32(DIGITS / 16), LABELS, random_state=0
)
BATCHES = np.random.default_rng(0).integers(len(X), size=(1500, 64))

# Each set, the size that it bounds, and the test accuracy to reach.
ROWS = {
    "norm": (sets.L2Ball(1.0, axis=1), lambda w: jnp.linalg.norm(w, axis=1) - 1, 0.95),
    "simplex": (sets.Simplex(axis=1), lambda w: jnp.maximum(abs(w.sum(1) - 1), -w.min(1)), 0.9),
    "l1": (sets.L1Ball(2.0, axis=1), lambda w: abs(w).sum(1) - 2, 0.9),
}


@pytest.fixture(autouse=True)
def float32():
    with enable_x64(False):
        yield


def cross_entropy(logits, labels):
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def first_params():
    w, v = np.random.default_rng(0).standard_normal((2, 64, 64), np.float32) / 8
    return {"w": w, "b": np.zeros(64, "f4"), "v": v[:, :10]}


def predict(params, x):
    return jax.nn.relu((x - 0.3) @ params["w"] + params["b"]) @ params["v"]


def trainer(optimizer):
    def step(carry, rows):
        params, state = carry
        grads = jax.grad(
            lambda p: cross_entropy(predict(p, jnp.array(X)[rows]), jnp.array(Y)[rows])
        )(params)
        updates, state = optimizer.update(grads, state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params["w"]

    return jax.jit(lambda carry, batches: jax.lax.scan(step, carry, batches))


@pytest.mark.parametrize("kind", ROWS)
def test_a_plain_pytree_on_digits(kind):
    region, excess, accuracy = ROWS[kind]
    constraints = {"w": region, "b": None, "v": None}
    optimizer = optim.projected(optax.adam(1e-2), constraints)
    params = optim.make_feasible(first_params(), constraints)
    (params, _), path = trainer(optimizer)((params, optimizer.init(params)), BATCHES)
    assert -1e-5 < jax.vmap(excess)(path).max() < 1e-5
    assert np.mean(predict(params, X_TEST).argmax(1) == Y_TEST) >= accuracy


@pytest.mark.parametrize("kind", ROWS)
@pytest.mark.slow
def test_an_nnx_model_on_digits(kind):
    region, excess, accuracy = ROWS[kind]
    nnx = import_nnx()
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(64, 64, rngs=rngs), nnx.relu, nnx.Linear(64, 10, rngs=rngs))

    def constraints(path):
        return (
            region if "0.kernel" in jax.tree_util.keystr(path, simple=True, separator=".") else None
        )

    nnx.update(model, optim.make_feasible(nnx.state(model, nnx.Param), constraints))
    optimizer = nnx.Optimizer(model, optim.projected(optax.adam(1e-2), constraints), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer, x, y):
        optimizer.update(model, nnx.grad(lambda model: cross_entropy(model(x - 0.3), y))(model))
        return excess(model.layers[0].kernel[...]).max()

    assert -1e-5 < max(step(model, optimizer, X[rows], Y[rows]) for rows in BATCHES[:600]) < 1e-5
    assert np.mean(model(X_TEST - 0.3).argmax(1) == Y_TEST) >= accuracy


def test_a_restored_run_continues_bit_for_bit(tmp_path):
    constraints = {"w": sets.L2Ball(axis=1), "b": sets.Box(-1, 1), "v": None}
    parts = {
        "w": optim.projected(optax.adam(1e-2), lambda _: constraints["w"], "diagonal"),
        "rest": optim.frank_wolfe(1e-2, constraints),
    }
    inner = optax.partition(parts, {"w": "w", "b": "rest", "v": "rest"})
    optimizer = optim.lagrangian(inner, ineq=lambda p: jnp.abs(p["v"]).mean() - 0.05, decay=0.5)
    train, params = trainer(optimizer), optim.make_feasible(first_params(), constraints)
    start = params, optimizer.init(params)
    halfway, _ = train(start, BATCHES[:20])
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", halfway)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", start)
    assert restored[1].multipliers.ineq > 0
    jax.tree.map(
        np.testing.assert_array_equal,
        train(restored, BATCHES[20:40]),
        train(halfway, BATCHES[20:40]),
    )


def test_a_rate_constrained_classifier():
    features, labels = datasets.load_breast_cancer(return_X_y=True)  # 63% are positive
    features = np.float32(
        np.c_[(features - features.mean(0)) / features.std(0), np.ones(len(labels))]
    )

    def above_rate(w):  # the value of the true rate, and the gradient of a smooth one
        smooth = jax.nn.sigmoid(features @ w).mean()
        return smooth + jax.lax.stop_gradient(jnp.mean(features @ w > 0) - smooth) - 0.5

    optimizer = optim.lagrangian(optax.adam(1e-2), ineq=above_rate, dual_learning_rate=0.05)

    def step(carry, _):
        w, state = carry
        grads = jax.grad(lambda w: optax.sigmoid_binary_cross_entropy(features @ w, labels).mean())(
            w
        )
        updates, state = optimizer.update(grads, state, w)
        return (w + updates, state), None

    (w, _), _ = jax.lax.scan(step, (jnp.zeros(31), optimizer.init(jnp.zeros(31))), length=3000)
    assert abs(np.mean(features @ w > 0) - 0.5) <= 0.01
    assert np.mean((features @ w > 0) == labels) > 0.85  # 0.87 is the most that this rate allows


def sudokus():
    """All 288 solved 4x4 boards, one-hot."""
    rows = list(itertools.permutations(range(4)))
    boards = [[]]
    for _ in range(4):
        boards = [[*b, r] for b in boards for r in rows if all(np.not_equal(r, o).all() for o in b)]
    boards = np.array(boards)
    blocks = np.sort(boards.reshape(-1, 2, 2, 2, 2).swapaxes(2, 3).reshape(-1, 4, 4))
    return np.eye(4, dtype="f4")[boards[(blocks == np.arange(4)).all(axis=(1, 2))]].reshape(-1, 64)


@pytest.mark.slow
def test_a_qp_layer_learns_the_rules_of_sudoku():
    """As in B. Amos and Z. Kolter's OptNet: the equality constraints start random."""
    boards, rng = sudokus(), np.random.default_rng(0)
    answers = boards[rng.integers(len(boards), size=9000)]
    puzzles = answers * (rng.random((len(answers), 16)) < 0.6).repeat(4, axis=1)
    unique = np.sum(puzzles @ boards.T == puzzles.sum(1, keepdims=True), axis=1) == 1
    puzzles, answers = puzzles[unique], answers[unique]

    def loss(A, puzzles, answers):
        b = A.sum(axis=1) / 4  # so that the uniform guess is always feasible
        x = jc.solve_qp(
            jc.QP(np.eye(64, dtype="f4") / 3, -puzzles, A=A, lower=b, upper=b, x_lower=0)
        ).x
        right = x.reshape(-1, 16, 4).argmax(2) == answers.reshape(-1, 16, 4).argmax(2)
        return jnp.mean((x - answers) ** 2), right.all(axis=1).mean()

    optimizer = optax.adam(optax.linear_schedule(0.1, 0.01, 60, 150))

    @jax.jit
    def step(A, state, rows):
        grads, solved = jax.grad(loss, has_aux=True)(
            A, jnp.array(puzzles)[rows], jnp.array(answers)[rows]
        )
        updates, state = optimizer.update(grads, state)
        return A + updates, state, solved

    A = rng.standard_normal((40, 64), np.float32)
    state, solved = optimizer.init(A), []
    for rows in np.arange(210 * 24).reshape(210, 24):  # each puzzle is new when it is scored
        A, state, share = step(A, state, rows)
        solved.append(share)
    assert solved[0] < 0.1 and np.mean(solved[-10:]) > 0.9
