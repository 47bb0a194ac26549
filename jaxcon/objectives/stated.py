"""The objectives as users state them. Each checks its data against x, and gives its `Structure`."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.layout import Layout, flat, working_shapes
from jaxcon.core.arrays import Tree, as_floating, widest
from jaxcon.core.precision import full_precision
from jaxcon.core.record import Record
from jaxcon.linalg.matrix_free import as_matrix
from jaxcon.linalg.operators import Matrix
from jaxcon.linalg.packing import packed_once
from jaxcon.objectives.point import Point, trace_objective
from jaxcon.objectives.structure import Composite, HalfSquares, Loss, QuadraticForm, Structure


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
    """`norm(Ax - b)^2 / 2`. It is also a term for `minimize_sum` and `consensus`.

    Args:
        A: A matrix for the flat x, in any form that `QP` takes, or else for each column of a
            matrix x. A function takes x as it is.
        b: An array or a pytree, with as many entries as Ax.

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

    def __post_init__(self) -> None:
        vars(self)["A"] = packed_once("LeastSquares' A", self.A)

    def _data(self, x: Tree) -> tuple[Matrix, Array]:
        A, b = _matrix_for("LeastSquares' A", self.A, x)[0], flat(as_floating("b", self.b))
        if len(b) != len(A):
            raise ValueError(f"LeastSquares' A gives {len(A)} numbers, but b has {len(b)}.")
        return A, b.astype(A.dtype)

    def _structure(self, x: Tree, args: tuple[Any, ...]) -> Structure:
        self._refuse(args)
        A, b = self._data(x)
        return Composite(A, HalfSquares(b))


class LinearModel(Objective):
    """`loss(Ax, *args)`, such as a logistic regression.

    Args:
        loss: A smooth function of Ax with a scalar value. It gets the `args` of `minimize` too.
        A: As in `LeastSquares`.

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

    def __post_init__(self) -> None:
        if not callable(self.loss):
            raise TypeError(
                f"LinearModel's loss must be a function, got {type(self.loss).__name__}."
            )
        vars(self)["A"] = packed_once("LinearModel's A", self.A)

    def __call__(self, x: Tree, *args: Any) -> Any:
        """The loss at Ax, and its `aux` if it gives one."""
        x = as_floating("x", x)
        A, image = _matrix_for("LinearModel's A", self.A, x)
        return self.loss(image.tree(full_precision(operator.matmul)(A, flat(x))), *args)

    def _structure(self, x: Tree, args: tuple[Any, ...]) -> Structure:
        A, image = _matrix_for("LinearModel's A", self.A, x)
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
        n, dtype = Layout.of(x).size, widest(jax.tree.leaves(x))
        P, q = as_matrix("Quadratic's P", self.P, x)[0], flat(as_floating("q", self.q))
        if len(P) != n:
            raise ValueError(f"Quadratic's P must be square, got shape {P.shape}.")
        if len(q) not in (1, n):
            raise ValueError(f"Quadratic's q has {len(q)} entries, but x has {n}.")
        zero = jnp.zeros((), dtype)
        return QuadraticForm(P, Point(zero, zero, jnp.broadcast_to(q.astype(dtype), (n,)), None))


def _matrix_for(name: str, A: Any, x: Tree) -> tuple[Matrix, Layout]:
    """A matrix for the flat x, and the shape of Ax."""
    shape: tuple[int, ...] = getattr(x, "shape", ())
    if len(shape) == 2 and not callable(A) and getattr(A, "shape", np.shape(A))[1:] == shape[:1]:
        column = jax.ShapeDtypeStruct(shape[:1], working_shapes(x).dtype)
        each = as_matrix(name, A, column)[0]
        if shape[1] == 1:
            return each, Layout.of(jax.ShapeDtypeStruct((len(each), 1), each.dtype))
        return as_matrix(name, functools.partial(operator.matmul, each), x, key=type(each))
    return as_matrix(name, A, x)
