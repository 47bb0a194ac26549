"""Problems side by side get what each would get alone."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcon.backend.indexing import pick, put
from jaxcon.backend.kernel import as_one_kernel
from jaxcon.backend.lanes import over_lanes
from jaxcon.backend.lockstep import while_each
from jaxcon.backend.reductions import fused_reduce, largest, total
from jaxcon.backend.tuning import LANES


def every_rule(X, i, shared):
    def halved(carry):
        return carry[1] / 2, carry[0] * X[0, 0] / (1 + abs(X[0, 0]))

    return {
        "products": (X @ shared, X.T @ X[:, 0], shared.T @ shared[:, 0], X[:, :0] @ X[0, :0]),
        "sums": (X.sum(), X.max(0), (X > 2).any(1), (X < 2).all(), X[:0].sum(0)),
        "fused": fused_reduce(total(X[0]), largest(X[1])),
        "picked": (pick(X, i), pick(X, i, axis=1), pick(shared, i)),
        "moved": (jnp.pad(X, 1)[::2].ravel(), jnp.vstack([X, shared.T]), jnp.split(X, [1])),
        "by vmap": (put(X, i, shared[:, 0]), jnp.exp(X)),
        # Only a second turn shows that the first of the two differs between the lanes.
        "looped": while_each(lambda c: abs(c[0]) + abs(c[1]) > 0.1, halved, (jnp.ones(()),) * 2),
    }


@pytest.mark.parametrize("n", [3, 9])
def test_every_rule_against_one_problem_at_a_time(n):
    rng = np.random.default_rng(n)
    data = rng.standard_normal((LANES, 3, n)), rng.integers(3, size=LANES, dtype=np.int32)
    data += (rng.standard_normal((n, 2)),)

    def side_by_side(data):
        return over_lanes(every_rule, (True, True, False), *data)

    found = jax.jit(lambda data: as_one_kernel(side_by_side, data))(data)
    alone = jax.lax.map(lambda own: every_rule(*own, data[2]), data[:2])
    chex.assert_trees_all_close(found, alone, rtol=1e-12, atol=1e-14)
