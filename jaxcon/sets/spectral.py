"""Sets of matrices that constrain only the eigenvalues or the singular values."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.lapack import one_at_a_time
from jaxcon.backend.lockstep import cond_any
from jaxcon.core.options import check_choice
from jaxcon.core.precision import epsilon
from jaxcon.engine.implicit import as_if
from jaxcon.linalg.decompositions import eigh, singular_values
from jaxcon.linalg.lanczos import LEAST_SIZE, top_eigenvector
from jaxcon.linalg.vectors import Pair, norm_inf, normalize, one_hot
from jaxcon.sets.balls import onto_l1_ball
from jaxcon.sets.base import PER_SLICE, between, excess
from jaxcon.sets.centred import Centred
from jaxcon.sets.matrix_functions import map_eigenvalues, map_singular_values, normalised, symmetric
from jaxcon.sets.newton_schulz import capped, orthonormalised, vertex
from jaxcon.sets.simplex_projection import onto_simplex
from jaxcon.sets.slices import MatrixSet

_LARGEST_FULL = LEAST_SIZE  # beyond this size, the oracles avoid a full SVD
BY_PRODUCTS = "newton-schulz"
_ALGORITHMS = None, "svd", BY_PRODUCTS


class PSDCone(MatrixSet):
    """Symmetric matrices with no negative eigenvalue.

    The projection sets the negative eigenvalues of x's symmetric part to zero.

    Args:
        axes: Those of the rows and those of the columns. By default they are the last two.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> print(np.array(jc.sets.PSDCone().project([[1, 3], [3, 1]])).round(3))
        [[2. 2.]
         [2. 2.]]
    """

    _is_square = True

    def _project(self, X: Array) -> Array:
        return map_eigenvalues(_positive_part, X, ())

    def _violation(self, X: Array) -> Array:
        return _semidefinite_violation(X)


class Spectraplex(MatrixSet):
    """Positive semidefinite matrices with a given trace.

    The projection puts the eigenvalues on a simplex. The lmo needs only the lowest eigenvector.

    Args:
        trace: One number, or one for each matrix of a stack.
        axes: Those of the rows and those of the columns. By default they are the last two.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> print(np.array(jc.sets.Spectraplex().lmo([[0, -1], [-1, 0]])).round(3))
        [[0.5 0.5]
         [0.5 0.5]]
    """

    trace: Any = 1.0

    _parameters: ClassVar = {"trace": PER_SLICE}
    _is_square = True
    _sizes = ("trace",)

    def _project(self, X: Array) -> Array:
        return map_eigenvalues(_onto_simplex, X, self.trace)

    def _violation(self, X: Array) -> Array:
        return excess(_semidefinite_violation(X), jnp.abs(jnp.trace(X) - self.trace))

    def _lmo(self, G: Array) -> Array:
        S = -normalised(symmetric(G))
        small = len(S) <= _LARGEST_FULL
        _, v = normalize(eigh(S)[1][:, -1] if small else top_eigenvector(lambda v: v @ S, S[0]))
        return self.trace * jnp.outer(v, v)


class _Ball(Centred, MatrixSet):
    radius: Any = 1.0

    _parameters: ClassVar = {"radius": PER_SLICE}

    def _rules(self) -> dict[str, Any]:
        return {"radius must not be negative": self.radius >= 0}


class NuclearBall(_Ball):
    """Matrices whose singular values add up to at most `radius`.

    The projection soft-thresholds the singular values. The lmo needs only the top singular pair.

    Args:
        radius: One number, or one for each matrix of a stack.
        axes: Those of the rows and those of the columns. By default they are the last two.
        center: A number, or an array or pytree that broadcasts to x. By default the origin.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> print(np.array(jc.sets.NuclearBall(2).project([[3, 1], [1, 3]])).round(3))
        [[1. 1.]
         [1. 1.]]
    """

    def _project(self, X: Array) -> Array:
        return _onto_nuclear_ball(X, self.radius)

    def _violation(self, X: Array) -> Array:
        values = singular_values(normalised(X))
        return excess(jnp.sum(values) * norm_inf(X) - self.radius)

    def _lmo(self, G: Array) -> Array:
        u, _, v = _top_singular_triple(G)
        return -self.radius * jnp.outer(u, v)


class SpectralBall(_Ball):
    """Matrices with no singular value above `radius`.

    The projection caps the singular values. The lmo of G = USV' is -radius UV'.

    Args:
        radius: One number, or one for each matrix of a stack.
        algorithm: "svd", or "newton-schulz" for matrix products alone, to about 0.1%. By default
            it is the first, except in `optim.scion`.
        axes: Those of the rows and those of the columns. By default they are the last two.
        center: A number, or an array or pytree that broadcasts to x. By default the origin.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> print(np.array(jc.sets.SpectralBall(3).project([[3, 1], [1, 3]])).round(3))
        [[2.5 0.5]
         [0.5 2.5]]
    """

    algorithm: str | None = None

    def _check_options(self) -> None:
        check_choice("algorithm", self.algorithm, *_ALGORITHMS)

    def _project(self, X: Array) -> Array:
        if self.algorithm == BY_PRODUCTS:
            return capped(X, self.radius)
        return self._nearest(X)

    def _nearest(self, X: Array) -> Array:
        return map_singular_values(_capped, X, self.radius)

    def _violation(self, X: Array) -> Array:
        return excess(_top_singular_triple(X)[1] - self.radius)

    def _lmo(self, G: Array) -> Array:
        """The polar factor. It needs all singular vectors, so for a large G it comes from QDWH."""
        if self.algorithm == BY_PRODUCTS:
            return -self.radius * vertex(G)
        if min(G.shape) <= _LARGEST_FULL:
            return -self.radius * map_singular_values(_ones, G, ())
        tall = normalised(G if len(G) >= G.shape[1] else G.T)
        tall = jnp.where(norm_inf(G) == 0, jnp.eye(len(tall), tall.shape[1], dtype=G.dtype), tall)
        factor = one_at_a_time(lambda X: lax.linalg.qdwh(X))(tall)[0]
        return -self.radius * (factor if len(G) >= G.shape[1] else factor.T)


class Orthonormal(MatrixSet):
    """Matrices with `X'X = I`, or `XX' = I` if they are wide: a Stiefel manifold. It is not convex.

    The projection of X = USV' is UV'.

    Args:
        algorithm: "svd", or "newton-schulz" for matrix products alone, to about 0.1%.
        axes: Those of the rows and those of the columns. By default they are the last two.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> print(np.array(jc.sets.Orthonormal().project([[3, -4], [4, 3]])).round(3))
        [[ 0.6 -0.8]
         [ 0.8  0.6]]
    """

    algorithm: str | None = None

    _is_convex = False

    def _check_options(self) -> None:
        check_choice("algorithm", self.algorithm, *_ALGORITHMS)

    def _project(self, X: Array) -> Array:
        if self.algorithm == BY_PRODUCTS:
            return orthonormalised(X)
        return self._nearest(X)

    def _nearest(self, X: Array) -> Array:
        return map_singular_values(_ones, X, ())

    def _violation(self, X: Array) -> Array:
        return norm_inf(_gram_error(X))

    def _constraints(self, X: Array) -> Array:
        return between(_gram_error(X)[np.triu_indices(min(X.shape))], 0, 0)

    def _lmo(self, G: Array) -> Array:
        return self._project(-G)


def with_exact_oracles(sets: Any) -> Any:
    """A pytree of sets, with exact oracles throughout. A test of optimality relies on those."""

    def has_choice(node: Any) -> bool:
        return isinstance(node, SpectralBall | Orthonormal)

    def exact(node: Any) -> Any:
        return node._with(algorithm=None) if has_choice(node) else node

    return jax.tree.map(exact, sets, is_leaf=has_choice)


def _gram_error(X: Array) -> Array:
    return (X.T @ X if len(X) >= X.shape[1] else X @ X.T) - jnp.eye(min(X.shape), dtype=X.dtype)


def _positive_part(values: Array, _: Any) -> Pair:
    return jnp.where(values > 0, values, 0), values > 0


def _onto_simplex(values: Array, trace: Array) -> Pair:
    wanted = onto_simplex(values, trace)
    return wanted, wanted > 0


def _onto_l1_ball(values: Array, radius: Array) -> Pair:
    wanted = onto_l1_ball(values, radius)
    return wanted, (wanted > 0) | (jnp.sum(values) < radius)


def _capped(values: Array, radius: Array) -> Pair:
    return jnp.where(values < radius, values, radius), values < radius


def _ones(values: Array, _: Any) -> Pair:
    return jnp.ones_like(values), jnp.zeros_like(values, bool)


def _onto_nuclear_ball(X: Array, radius: Array) -> Array:
    def by_svd(data: Pair, _: Any = None) -> Array:
        return map_singular_values(_onto_l1_ball, *data)

    if min(X.shape) <= _LARGEST_FULL:
        return by_svd((X, radius))
    fixed = lax.stop_gradient((X, radius))
    shrunk, accurate = _shrunk_by_gram(*fixed)
    return as_if(by_svd, cond_any(~accurate, lambda: by_svd(fixed), shrunk), (X, radius), (), None)


def _shrunk_by_gram(X: Array, radius: Array) -> Pair:
    """The projection onto the nuclear ball from X'X, which is cheaper than an SVD.

    Squaring blurs the small singular values, so it is accurate only if all those are cut to zero.
    """
    if len(X) < X.shape[1]:
        shrunk, accurate = _shrunk_by_gram(X.T, radius)
        return shrunk.T, accurate
    Y, scale = normalised(X), lax.stop_gradient(norm_inf(X))
    squares, V = eigh(Y.T @ Y)
    values = jnp.sqrt(jnp.maximum(squares, epsilon(X) * squares[-1]))
    wanted = onto_l1_ball(values * scale, radius)
    # The error is eps / cut, against the largest singular value.
    cut = 1 - wanted[-1] / (values[-1] * scale)
    return Y @ (V * (wanted / values) @ V.T), cut > epsilon(X) ** (1 / 7)


def _semidefinite_violation(X: Array) -> Array:
    return excess(X - X.T, -eigh(normalised(X))[0][0] * norm_inf(X))


def _top_singular_triple(X: Array) -> tuple[Array, Array, Array]:
    """u, s and v with Xv = su, for the largest singular value s."""
    if len(X) < X.shape[1]:
        v, value, u = _top_singular_triple(X.T)
        return u, value, v
    Y = normalised(X)
    if X.shape[1] <= _LARGEST_FULL:
        v = eigh(Y.T @ Y)[1][:, -1]
    else:
        v = top_eigenvector(lambda v: (Y @ v) @ Y, Y[0])
    v = normalize(v)[1]
    value, u = normalize(Y @ v)
    return jnp.where(value == 0, one_hot(u, 0, 1.0), u), value * norm_inf(X), v
