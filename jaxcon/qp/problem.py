"""The QP as users state it: conversion, shape checks and the pytree."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.core.arrays import widest
from jaxcon.linalg.operators import Matrix, Operator
from jaxcon.qp.conversion import converted, stacked
from jaxcon.qp.padding import padded_batch

# Each field's number of axes in one problem. Axes before those are batch axes.
RANKS = {"P": 2, "q": 1, "A": 2, "lower": 1, "upper": 1, "x_lower": 1, "x_upper": 1, "offset": 0}
WEIGHTS = ("penalty", "quadratic_penalty")
RANKS |= dict.fromkeys(WEIGHTS, 1)


@jax.tree_util.register_pytree_with_keys_class
class QP:
    """A convex quadratic program, or a batch of them.

        minimize    x'Px/2 + q'x + offset
        subject to  lower <= Ax <= upper,  x_lower <= x <= x_upper

    Any array may carry leading batch axes, which broadcast; one without them is shared. A bound
    may be a scalar, and is absent where it is None, infinite, or 1e20 or more in size.

    Args:
        P: (n, n), symmetric and positive semidefinite, with both triangles. None for an LP. It may
            be an array, a SciPy sparse matrix, a JAX BCOO or BCSR, a `Diagonal`, a `LowRank`, or a
            function `x -> Px`.
        q: (n,).
        A: (m, n), in any of the same forms.
        lower: (m,).
        upper: (m,). A row on which it equals `lower` is an equality.
        x_lower: (n,).
        x_upper: (n,).
        offset: A constant added to the objective.
        penalty: (m,), or a scalar. It makes rows soft: a row may miss its bounds by v, at a cost of
            `penalty * v + quadratic_penalty * v**2 / 2`. A row with an infinite weight stays hard,
            and so do the bounds on x.
        quadratic_penalty: (m,), or a scalar. If only one weight is given, the other is zero.

    Raises:
        TypeError, ValueError: for a wrong type or shape. Wrong values get a status instead.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> qp = jc.QP(np.eye(2), [-1, -2], A=[[1, 1]], upper=1, x_lower=0)
        >>> qp.n, qp.m, qp.batch_shape
        (2, 1, ())
        >>> qp.replace(q=np.zeros((100, 2))).batch_shape
        (100,)
    """

    P: Matrix | None
    q: Array
    A: Matrix | None
    lower: Array | None
    upper: Array | None
    x_lower: Array | None
    x_upper: Array | None
    offset: Array | None
    penalty: Array | None
    quadratic_penalty: Array | None

    def __init__(
        self,
        P: Any,
        q: Any,
        *,
        A: Any = None,
        lower: Any = None,
        upper: Any = None,
        x_lower: Any = None,
        x_upper: Any = None,
        offset: Any = None,
        penalty: Any = None,
        quadratic_penalty: Any = None,
    ) -> None:
        if (A is None) != (lower is None and upper is None):
            raise ValueError(
                "lower and upper bound Ax, so they need A. To bound x, use x_lower and x_upper."
                if A is None
                else "A needs lower, upper or both."
            )
        if A is None and not (penalty is None and quadratic_penalty is None):
            raise ValueError("penalty and quadratic_penalty soften the rows of A, so they need A.")
        given = P, q, A, lower, upper, x_lower, x_upper, offset, penalty, quadratic_penalty
        arrays = converted(dict(zip(RANKS, given, strict=True)))
        n = _check_objective(arrays)
        _check_rows(arrays, n, "A", "lower", "upper", *WEIGHTS)
        _check_bounds(arrays, n, "entry of q", "x_lower", "x_upper")
        batch_shape(arrays, RANKS)
        vars(self).update({name: arrays.get(name) for name in RANKS})

    @classmethod
    def from_standard(
        cls,
        P: Any,
        q: Any,
        *,
        G: Any = None,
        h: Any = None,
        A: Any = None,
        b: Any = None,
        lb: Any = None,
        ub: Any = None,
    ) -> "QP":
        """The QP with `Gx <= h`, `Ax = b` and `lb <= x <= ub`.

        Args:
            P: As in `QP`.
            q: As in `QP`.
            G: (k, n), given together with `h`.
            h: (k,).
            A: (p, n), given together with `b`.
            b: (p,).
            lb: (n,).
            ub: (n,).

        Returns:
            A `QP` whose rows, and so the entries of `Solution.dual`, are those of G and then of A.

        Examples:
            >>> import numpy as np
            >>> import jaxcon as jc
            >>> qp = jc.QP.from_standard(np.eye(2), [0, 0], G=[[1, 0]], h=[3], A=[[1, 1]], b=[1])
            >>> print(qp.lower, qp.upper)
            [-inf   1.] [3. 1.]
        """
        arrays = converted({"P": P, "q": q, "G": G, "h": h, "A": A, "b": b, "lb": lb, "ub": ub})
        n = _check_objective(arrays)
        for matrix, side in ("Gh", "Ab"):
            if (matrix in arrays) != (side in arrays):
                raise ValueError(f"{matrix} and {side} must be given together.")
            _check_rows(arrays, n, matrix, side)
        _check_bounds(arrays, n, "entry of q", "lb", "ub")
        batch_shape(arrays, RANKS | {"G": 2, "h": 1, "b": 1, "lb": 1, "ub": 1})
        get = arrays.get
        no_lower = None if h is None else np.full(arrays["h"].shape[-1], -np.inf, np.float32)
        return cls(
            get("P"),
            arrays["q"],
            A=stacked([get("G"), get("A")], rank=2),
            lower=stacked([no_lower, get("b")], rank=1) if b is not None else None,
            upper=stacked([get("h"), get("b")], rank=1),
            x_lower=get("lb"),
            x_upper=get("ub"),
        )

    @classmethod
    def stack(cls, problems: Iterable["QP"]) -> "QP":
        """One dense batch of problems that may differ in size, and in which fields they have.

        Args:
            problems: Single QPs.

        Returns:
            A `QP` of the largest n and m. Each problem's own variables and rows come first. Those
            that are added have an x and a dual of zero.

        Examples:
            >>> import numpy as np
            >>> import jaxcon as jc
            >>> small, large = jc.QP(np.eye(1), [-1]), jc.QP(np.eye(2), [-1, -3], x_upper=2)
            >>> print(np.array(jc.solve_qp(jc.QP.stack([small, large])).x).round(3) + 0)
            [[1. 0.]
             [1. 2.]]
        """
        problems = [checked_qp(qp) for qp in problems]
        if not problems or any(qp.batch_shape for qp in problems):
            raise ValueError("QP.stack takes one or more single problems, without batch axes.")
        return cls(**padded_batch([vars(qp) for qp in problems]))

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.q.shape[-1]

    @property
    def m(self) -> int:
        """The number of rows of A."""
        return 0 if self.A is None else self.A.shape[-2]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the solution; () for a single problem."""
        return batch_shape({k: a for k, a in vars(self).items() if a is not None}, RANKS)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the solve: the widest among the data, and at least float32."""
        return widest(a for a in vars(self).values() if a is not None)

    def replace(self, **changes: Any) -> "QP":
        """A copy with some fields changed."""
        return QP(**vars(self) | changes)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A QP is immutable; use qp.replace({name}=...).")

    def __repr__(self) -> str:
        fields = (f"{k}={_summary(a)}" for k, a in vars(self).items() if a is not None)
        return f"QP({', '.join(fields)})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return tuple(vars(self).values()), None

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in RANKS], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Iterable[Any]) -> "QP":
        # JAX rebuilds pytrees around placeholders, so the checks must not run again.
        qp = object.__new__(cls)
        vars(qp).update(zip(RANKS, leaves, strict=True))
        return qp


def checked_qp(qp: Any) -> QP:
    if not isinstance(qp, QP):
        raise TypeError(f"qp must be a jaxcon.QP, got {type(qp).__name__}.")
    return qp


def has_operators(qp: QP) -> bool:
    """Whether P or A was given as something other than an array."""
    return isinstance(qp.P, Operator) or isinstance(qp.A, Operator)


def has_soft_rows(qp: QP) -> bool:
    return qp.penalty is not None or qp.quadratic_penalty is not None


def batch_shape(arrays: dict[str, Any], ranks: dict[str, int]) -> tuple[int, ...]:
    """The shape to which the arrays' batch axes broadcast."""
    shapes = {name: a.shape[: a.ndim - ranks[name]] for name, a in arrays.items()}
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"The batch axes do not broadcast: {listed}.") from None


def _summary(leaf: Any) -> str:
    return f"{leaf.dtype}{list(leaf.shape)}" if isinstance(leaf, Array) else repr(leaf)


def _check_objective(arrays: dict[str, Any]) -> int:
    """Check P and q, and return the number of variables."""
    q, P = arrays["q"], arrays.get("P")
    n = q.shape[-1]
    if P is not None and P.shape[-2:] != (n, n):
        raise ValueError(
            f"P must have shape (..., {n}, {n}) as q has shape {q.shape}, got {P.shape}."
        )
    return n


def _check_rows(arrays: dict[str, Any], n: int, matrix: str, *sides: str) -> None:
    if matrix not in arrays:
        return
    shape = arrays[matrix].shape
    if len(shape) < 2 or shape[-1] != n:
        raise ValueError(f"{matrix} must have shape (..., m, {n}) to match q, got {shape}.")
    _check_bounds(arrays, shape[-2], f"row of {matrix}", *sides)


def _check_bounds(arrays: dict[str, Any], count: int, each: str, *names: str) -> None:
    """Check that bounds have `count` entries, and spread a scalar over all."""
    for name in (name for name in names if name in arrays):
        shape = arrays[name].shape
        if shape[-1:] not in ((), (count,)):
            raise ValueError(
                f"{name} must be a scalar or have shape (..., {count}), one entry for each "
                f"{each}, got {shape}."
            )
        if not shape:
            arrays[name] = jnp.broadcast_to(arrays[name], (count,))
