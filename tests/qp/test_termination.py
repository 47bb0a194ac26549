"""The tests behind SOLVED, INFEASIBLE and UNBOUNDED must refuse what is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from jaxcon.qp.termination.certificates import farkas, ray_from
from jaxcon.qp.termination.residuals import kkt_residuals, origin

pytestmark = pytest.mark.x64


def prepared(**data):
    return jc.ActiveSet().init(jc.QP(**data)).problem


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(
    ("x", "y", "failing"),
    [
        ([1, 1], [2, 0], None),
        ([1.001, 1.001], [1.999, 0], "primal_residual"),
        ([1.001, 0.999], [2, 0], "dual_residual"),
        ([0.5, 0.5], [2.5, 0], "gap"),
    ],
)
def test_each_residual_catches_its_fault_at_any_scale(scale, x, y, failing):
    problem = prepared(P=scale * np.eye(2), q=[-3 * scale] * 2, A=[[1, 1], [1, -1]], upper=[2, 5])
    solution, _ = jax.jit(kkt_residuals)(
        problem, jnp.array(x, float), scale * jnp.array(y, float), 1e-6
    )
    assert solution.ok == (failing is None)
    assert failing is None or getattr(solution, failing) > 1e-4


@pytest.mark.parametrize(
    ("upper", "y", "holds"),
    [([0, -1], [1, 1], True), ([0, -1], [1, 2], False), ([1, -1], [1, 1], False)],
)
def test_a_conflict_must_cancel_and_be_strict(upper, y, holds):
    problem = prepared(P=np.eye(2), q=[1, 1], A=[[1, 1], [-1, -1]], upper=upper)
    assert jax.jit(farkas)(problem, origin(problem), jnp.array(y, float)).holds == holds


@pytest.mark.parametrize(
    ("curvature", "slope", "row", "endless"),
    [(0, -1, -1, True), (1e-12, -1, -1, False), (0, 1, -1, False), (0, -1, 1e-9, False)],
)
def test_a_ray_must_be_flat_falling_and_free(curvature, slope, row, endless):
    problem = prepared(P=np.diag([1, curvature]), q=[1, slope], A=[[1, row], [1, 0]], upper=[1, 1])
    assert jax.jit(ray_from)(problem, origin(problem), jnp.array([0.0, 1.0])).endless == endless
