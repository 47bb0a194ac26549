"""Derivatives through steps whose metric depends on what is varied."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxcon import optim, sets
from jaxcon.backend.versions import enable_x64


@pytest.mark.slow
@pytest.mark.parametrize("region", [sets.Simplex, sets.L1Ball, sets.L2Ball])
def test_through_projected_adam_against_finite_differences(region):
    start, target, weights, way = np.random.default_rng(0).normal(size=(4, 5))

    def trained(target):
        optimizer, x = optim.projected(optax.adam(0.1), region()), jnp.asarray(start / 2)
        state = optimizer.init(x)
        for _ in range(2):
            updates, state = optimizer.update(x - target, state, x)
            x += updates
        return x @ weights

    with enable_x64(True):
        both = jax.jit(jax.value_and_grad(trained))
        slope = (both(target + 1e-6 * way)[0] - both(target - 1e-6 * way)[0]) / 2e-6
        assert abs(slope) > 1e-4
        assert float(both(target)[1] @ way) == pytest.approx(float(slope), rel=1e-5)
