"""Small files whose answers are known, and the values that `stored/` holds."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxcon as jc
from jaxcon.core.solution import Constrained, History
from jaxcon.first_order.mixtures import Listed
from jaxcon.linalg.operators import dense

# maximize 10 + 3x + 4y - x^2 - xy - y^2  with  2 <= 2x + y <= 2.5,  x - y >= -1,  x >= 0,  y <= 3.
# Both rows are active at (0.5, 1.5), with the multipliers 1/3 and 1/6, and the maximum is 14.25.
MPS = """\
* A comment.
NAME          SAMPLE
OBJSENSE
    MAX
ROWS
 N  GAIN
 L  LIMIT
 G  ORDER
COLUMNS
    X         GAIN               3.0   LIMIT              2.0
    X         ORDER              1.0
    Y         GAIN               4.0   LIMIT              1.0
    Y         ORDER             -1.0
RHS
    RHS       LIMIT              2.5   GAIN             -10.0
    RHS       ORDER             -1.0
RANGES
    RNG       LIMIT              0.5
BOUNDS
 MI BND       Y
 UP BND       Y                  3.0
QUADOBJ
    X         X                 -2.0
    X         Y                 -1.0
    Y         Y                 -2.0
ENDATA
"""
PARTS = {
    "P": np.array([[2.0, 1], [1, 2]]),
    "q": np.array([-3.0, -4]),
    "A": np.array([[2.0, 1], [1, -1]]),
    "lower": np.array([2.0, -1]),
    "upper": np.array([2.5, np.inf]),
    "x_lower": np.array([0, -np.inf]),
    "x_upper": np.array([np.inf, 3]),
    "offset": np.array(-10.0),
}


def as_arrays(qp):
    return {k: np.asarray(dense(a)) for k, a in vars(qp).items() if a is not None}


def assert_holds(qp, parts):
    np.testing.assert_equal(as_arrays(qp), parts)


def stored_values():
    """By file name. Between them they use every kind of node of the format."""
    ramp, q = np.arange(6.0).reshape(3, 2), np.array([1.0, 2, 3])
    solution = jc.Solution(
        x={"w": ramp.astype(jnp.bfloat16), "rest": (q.astype("f4"), [None, np.array(True)])},
        objective=np.array(np.inf),
        status=np.array(3, "i4"),
        steps=np.array(7, "i4"),
        primal_residual=np.array(0.5),
        dual_residual=np.array(np.nan),
        gap=np.array(0.25),
        dual=Constrained(None, {1: q}),
        history=History(q, 2 * q, 3 * q, None),
        active_set=Listed(ramp, q),
        cause=np.array(0, "i4"),
    )
    G, A = sp.csr_array(ramp.T), np.ones((1, 3), "f4")
    return {
        "batch": jc.QP(jc.Diagonal(q), ramp.T, x_lower=0, offset=q[:2]),
        "operators": jc.QP.from_standard(jc.LowRank(ramp, q), q, G=G, h=q[:2], A=A, b=1),
        "solution": solution,
        "soft": jc.QP(None, q, A=ramp.T, upper=1, penalty=q[:2], quadratic_penalty=np.inf),
        "slack": solution.replace(violation=q, slack=2 * q),
        "factored": solution.replace(x=jc.Factored(ramp, q[:2], ramp.T), status=np.array(8, "i4")),
    }
