"""Why an input was refused."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcon.core.status import ADVICE, RUNNING, Status

_STATUS_BITS = 4


class Cause(enum.IntEnum):
    """Files keep these numbers, so add new ones at the end."""

    NONE = 0
    P_NOT_FINITE = 1
    P_NOT_SYMMETRIC = 2
    NOT_A_LINEAR_MAP = 3
    A_NOT_FINITE = 4
    Q_NOT_FINITE = 5
    OFFSET_NOT_FINITE = 6
    ROW_BOUNDS = 7
    X_BOUNDS = 8
    NOT_EQUALITIES = 9
    START = 10
    SET = 11
    VALUE = 12
    GRADIENT = 13
    OPTION = 14
    CONSTRAINTS = 15
    NOT_LINEAR = 16
    TERM = 17
    SDP_NOT_FINITE = 18
    SDP_NOT_SYMMETRIC = 19
    EMPTY = 20
    PENALTY = 21
    WEIGHTS = 22
    B = 23


_TEXTS = {
    Cause.P_NOT_FINITE: "P holds a NaN or an infinity.",
    Cause.P_NOT_SYMMETRIC: "P is not symmetric. Give both triangles.",
    Cause.NOT_A_LINEAR_MAP: "a function given for P or A is not linear, or not finite.",
    Cause.A_NOT_FINITE: "A holds a NaN or an infinity.",
    Cause.Q_NOT_FINITE: "q holds a NaN or an infinity.",
    Cause.OFFSET_NOT_FINITE: "offset is not finite.",
    Cause.ROW_BOUNDS: "lower and upper leave a row no value: they cross, or one is NaN.",
    Cause.X_BOUNDS: "x_lower and x_upper leave a variable no value: they cross, or one is NaN.",
    Cause.NOT_EQUALITIES: "Direct takes only equalities. Use method=None.",
    Cause.START: "x0 holds a NaN.",
    Cause.SET: "the set gave no finite point. It is empty or unbounded, or a parameter is invalid.",
    Cause.VALUE: "fun is not finite at the start. Check its data, or start inside its domain.",
    Cause.GRADIENT: "the gradient of fun is not finite at the start. Start away from that point.",
    Cause.OPTION: "an option of the method is NaN, or out of its range.",
    Cause.CONSTRAINTS: "eq or ineq, or their gradient, is not finite at the start.",
    Cause.NOT_LINEAR: "Rosen and Bundle take only linear constraints. Use SQP().",
    Cause.TERM: "the first step gave NaN. A term's data or parameters, or A, B or c, are invalid.",
    Cause.SDP_NOT_FINITE: "c, F0 or F holds a NaN or an infinity.",
    Cause.SDP_NOT_SYMMETRIC: "F0 or F is not symmetric. Give both triangles.",
    Cause.EMPTY: "this came from Solution.empty, and nothing has been solved yet.",
    Cause.PENALTY: "a term is not finite at the start, or its weight is negative or NaN.",
    Cause.WEIGHTS: "penalty or quadratic_penalty is negative or NaN.",
    Cause.B: "b holds a NaN, or an infinity other than +inf in a nonnegative row.",
}


def invalid_input(*cases: tuple[ArrayLike, Cause], otherwise: Any = RUNNING) -> Array:
    """INVALID_INPUT with the first cause that holds, as one code for `decode`, or `otherwise`."""
    code = jnp.int32(otherwise)
    for condition, cause in reversed(cases):
        code = jnp.where(condition, jnp.int32(Status.INVALID_INPUT + (cause << _STATUS_BITS)), code)
    return code


def is_invalid(code: Array) -> Array:
    return code % 2**_STATUS_BITS == Status.INVALID_INPUT


def decode(code: Array) -> dict[str, Array]:
    """The status and the cause in a code, as fields of a Solution."""
    return {"status": code % 2**_STATUS_BITS, "cause": code >> _STATUS_BITS}


def advice(status: np.ndarray, cause: Any) -> list[tuple[Status, np.ndarray, str]]:
    """For each way in which some problems failed: its status, where, and what to do."""
    causes = np.where(status == Status.INVALID_INPUT, Cause.NONE if cause is None else cause, 0)
    ways = sorted(set(zip(status.ravel().tolist(), causes.ravel().tolist(), strict=True)))
    failed = [(Status(s), c) for s, c in ways if s != Status.SOLVED]
    return [(s, (status == s) & (causes == c), _TEXTS.get(c) or ADVICE[s]) for s, c in failed]
