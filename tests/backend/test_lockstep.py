"""Loops and branches that a batch takes together, against Python's own."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcon.backend.lockstep import cond_any, while_each


def halvings(x, floor):
    """How often x is halved before it is at most the floor, negated if that is odd."""
    count = while_each(lambda s: s[0] > floor, lambda s: (s[0] / 2, s[1] + 1), (x, 0))[1]
    return cond_any(count % 2 == 1, lambda: -count, count)


def test_each_problem_takes_its_own_steps_alone_and_in_any_nest_of_batches():
    xs, floors = np.array([0.5, 3.0, 100.0]), np.array([1.0, 10.0])
    counts = np.maximum(np.ceil(np.log2(xs[:, None] / floors)), 0)
    wanted = np.where(counts % 2, -counts, counts)
    over_floors = jax.vmap(halvings, (None, 0))

    assert [[jax.jit(halvings)(x, floor) for floor in floors] for x in xs] == wanted.tolist()
    assert np.array_equal(jax.vmap(over_floors, (0, None))(xs, floors), wanted)
    unrelated = jax.vmap(lambda shift: shift + over_floors(xs[2], floors))(jnp.arange(2))
    assert np.array_equal(unrelated, [wanted[2], wanted[2] + 1])
    with jax.disable_jit():
        assert halvings(jnp.asarray(xs[2]), floors[0]) == wanted[2, 0]
