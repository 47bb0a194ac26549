"""The objectives as users state them. Each checks its data against x, and gives its `Structure`."""

import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.layout import Layout, flat
from jaxcon.core.arrays import Tree, as_floating, as_real, is_concrete, widest
from jaxcon.core.options import check_flag
from jaxcon.core.precision import full_precision
from jaxcon.core.record import Record
from jaxcon.linalg.matrix_free import as_matrix
from jaxcon.linalg.operators import Matrix
from jaxcon.linalg.packing import packed_once
from jaxcon.objectives.design import Design
from jaxcon.objectives.point import Point, trace_objective
from jaxcon.objectives.structure import Composite, HalfSquares, Loss, QuadraticForm, Structure
from jaxcon.sets.base import is_size


class Objective(Record):
    @full_precision
    def __call__(self, x: Tree, *args: Any) -> Array:
        """The value at x."""
        x = as_floating("x", x)
        return self._structure(x, args)(x)

    def _structure(self, x: Tree, args: tuple[Any, ...]) -> Structure:
        raise NotImplementedError

    def _refuse(self, args: tuple[Any, ...]) -> None:
        if args:
            raise TypeError(f"{type(self).__name__} holds its own data, and takes no args.")


class LeastSquares(Objective):
    """`norm(Ax - b)^2 / 2 + linear'x`. It is also a term for `minimize_sum` and `consensus`.

    Args:
        A: A matrix for the flat x, in any form that `QP` takes, or else for each column of a
            matrix x. A function takes x as it is.
        b: A number, or an array or a pytree with as many entries as Ax.
        linear: A number, or an array or a pytree with as many entries as x.
        weights: A factor on the square of each row of Ax - b. With 0, that sample is left out.
        intercept: If set, x is `{"w": w, "b": c}`, and Ax stands for `Aw + c`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> fit = jc.objectives.LeastSquares(jnp.eye(2), jnp.array([3.0, 0.5]))
        >>> print(np.array(jc.minimize(fit, jnp.zeros(2), jc.prox.L1(0.25)).x).round(3))
        [2.75 0.25]
    """

    A: Any
    b: Any

    _: dataclasses.KW_ONLY
    linear: Any = None
    weights: Any = None
    intercept: bool = False

    _static = ("intercept",)

    def __post_init__(self) -> None:
        check_flag("intercept", self.intercept)
        vars(self)["A"] = packed_once("LeastSquares' A", self.A)
        if self.weights is not None:
            weights = vars(self)["weights"] = as_real("weights", self.weights)
            if is_concrete(weights) and not is_size(np.asarray(weights)).all():
                raise ValueError("LeastSquares' weights must be finite and not negative.")

    def _structure(self, x: Tree, args: tuple[Any, ...]) -> "Composite":
        self._refuse(args)
        A, image = _matrix_for("LeastSquares' A", self.A, x, self.intercept)
        b = flat(as_floating("b", self.b)).astype(A.dtype)
        if len(b) != len(A) and not _is_number(self.b):
            raise ValueError(f"LeastSquares' A gives {len(A)} numbers, but b has {len(b)}.")
        linear = None if self.linear is None else _for_x("LeastSquares' linear", self.linear, x)
        weights = None if self.weights is None else self._weights_for(image).astype(A.dtype)
        return Composite(A, HalfSquares(jnp.broadcast_to(b, len(A)), weights), linear)

    def _weights_for(self, image: Layout) -> Array:
        weights, shape = jnp.asarray(self.weights), image.shapes[0]
        if weights.size != image.size:
            if len(image.shapes) > 1 or weights.shape != shape[:1]:
                raise ValueError(
                    f"LeastSquares' weights must have one entry for each row of Ax, which has "
                    f"shape {image}; got shape {weights.shape}."
                )
            weights = jnp.repeat(weights, image.size // len(weights))
        return jnp.where(is_size(weights), weights, jnp.nan).ravel()


class LinearModel(Objective):
    """`loss(Ax, *args)`, such as a logistic regression.

    Args:
        loss: A smooth function of Ax with a scalar value. It gets the `args` of `minimize` too.
        A: As in `LeastSquares`.
        intercept: Likewise.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> X, y = jnp.array([[1.0, 0.1], [-1.0, 0.1]]), jnp.array([1.0, -1.0])
        >>> logistic = jc.objectives.LinearModel(lambda z: jnp.logaddexp(0, -y * z).sum(), X)
        >>> print(np.array(jc.minimize(logistic, jnp.zeros(2), jc.prox.L1(0.5)).x).round(2))
        [1.1 0. ]
    """

    loss: Callable[..., Any]
    A: Any

    _: dataclasses.KW_ONLY
    intercept: bool = False

    _static = ("intercept",)

    def __post_init__(self) -> None:
        check_flag("intercept", self.intercept)
        if not callable(self.loss):
            raise TypeError(
                f"LinearModel's loss must be a function, got {type(self.loss).__name__}."
            )
        vars(self)["A"] = packed_once("LinearModel's A", self.A)

    def __call__(self, x: Tree, *args: Any) -> Any:
        """The loss at Ax, and its `aux` if it gives one."""
        x = as_floating("x", x)
        A, image = _matrix_for("LinearModel's A", self.A, x, self.intercept)
        return self.loss(image.tree(full_precision(operator.matmul)(A, flat(x))), *args)

    def _structure(self, x: Tree, args: tuple[Any, ...]) -> Structure:
        A, image = _matrix_for("LinearModel's A", self.A, x, self.intercept)
        shapes = jax.eval_shape(image.tree, jax.ShapeDtypeStruct((len(A),), A.dtype))
        return Composite(A, Loss(trace_objective(self.loss, shapes, args, like=(x, A)), image))


class Quadratic(Objective):
    """`x'Px / 2 + q'x`, such as the dual of a kernel SVM.

    Args:
        P: A symmetric matrix for the flat x, in any form that `QP` takes. A function takes x as it
            is.
        q: A number, or an array or a pytree with as many entries as x.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> energy = jc.objectives.Quadratic(jnp.array([[2.0, 1.0], [1.0, 2.0]]), [-4.0, 1.0])
        >>> print(np.array(jc.minimize(energy, jnp.zeros(2), jc.sets.NonNegative()).x).round(3))
        [2. 0.]
    """

    P: Any
    q: Any = 0.0

    def __post_init__(self) -> None:
        vars(self)["P"] = packed_once("Quadratic's P", self.P)

    def _structure(self, x: Tree, args: tuple[Any, ...]) -> Structure:
        self._refuse(args)
        P, q = as_matrix("Quadratic's P", self.P, x)[0], _for_x("Quadratic's q", self.q, x)
        if len(P) != len(q):
            raise ValueError(f"Quadratic's P must be square, got shape {P.shape}.")
        zero = jnp.zeros((), q.dtype)
        return QuadraticForm(P, Point(zero, zero, q, None))


def _is_number(value: Any) -> bool:
    return jax.tree_util.all_leaves([value]) and np.ndim(value) == 0


def _for_x(name: str, value: Any, x: Tree) -> Array:
    """A flat vector like x."""
    n, vector = Layout.of(x).size, flat(as_floating(name, value))
    if len(vector) not in (1, n):
        raise ValueError(f"{name} has {len(vector)} entries, but x has {n}.")
    return jnp.broadcast_to(vector.astype(widest(jax.tree.leaves(x))), (n,))


def _matrix_for(name: str, A: Any, x: Tree, intercept: bool) -> tuple[Matrix, Layout]:
    """A matrix for the flat x, and the shape of Ax."""
    if intercept and not (isinstance(x, dict) and set(x) == {"w", "b"}):
        raise TypeError(
            f'With intercept=True, x must be {{"w": ..., "b": ...}}; got {Layout.of(x)}.'
        )
    if intercept and callable(A):
        return as_matrix(name, lambda x: A(x["w"]) + x["b"], x, key=A)
    w, dtype = x["w"] if intercept else x, widest(jax.tree.leaves(x))
    shape: tuple[int, ...] = getattr(w, "shape", ())
    has_columns = len(shape) == 2 and not callable(A)
    has_columns = has_columns and np.shape(A)[1:] == shape[:1]
    if not intercept and not has_columns:
        return as_matrix(name, A, x)
    outputs = shape[1:] if has_columns else ()
    k = math.prod(outputs)
    if intercept and Layout.of(x["b"]).size != k:
        raise ValueError(
            f'x["b"] must have shape {outputs}, with an intercept for each output; got '
            f"{Layout.of(x['b'])}."
        )
    each = as_matrix(name, A, jax.ShapeDtypeStruct((Layout.of(w).size // k,), dtype))[0]
    matrix = Design(each, k, intercept) if intercept or k > 1 else each
    return matrix, Layout.of(jax.ShapeDtypeStruct((len(each), *outputs), dtype))
