"""A QP together with its scaling and factorisation, for solves that change only its vectors."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.batching import over_batch
from jaxcon.backend.lockstep import cond_any
from jaxcon.core.memory import device_of
from jaxcon.core.precision import full_precision
from jaxcon.core.record import Record
from jaxcon.core.status import Status
from jaxcon.linalg.operators import Matrix, ranks
from jaxcon.qp import native
from jaxcon.qp.active_set.method import is_dual_active_set
from jaxcon.qp.method import QPMethod, resolve_method
from jaxcon.qp.problem import QP, RANKS
from jaxcon.qp.setup.matrices import Matrices
from jaxcon.qp.setup.prepared import has_bounds, matrices_of


class Kept(NamedTuple):
    """Prepared matrices, and the P and A that they came from.

    An optimizer may update P or A within the pytree, so each solve compares them.
    """

    source: tuple[Matrix, Matrix]
    matrices: Matrices

    def ranks(self) -> "Kept":
        depth = max(M.ndim for M in self.source) - 2
        of_source = ranks(self.source[0]), ranks(self.source[1])
        return Kept(of_source, jax.tree.map(lambda a: a.ndim - depth, self.matrices))

    def is_stale(self, P: Matrix, A: Matrix) -> Array:
        pairs = zip(jax.tree.leaves(self.source), jax.tree.leaves((P, A)), strict=True)
        return jnp.stack([jnp.any(old != new) for old, new in pairs]).any()

    def for_attempt(self, method: QPMethod[Any], P: Matrix, A: Matrix, retry: Array) -> Matrices:
        def afresh() -> Matrices:
            return method._prepare(P, A, self.matrices.has_bounds, retry)

        return cond_any(retry | self.is_stale(P, A), afresh, self.matrices)

    def for_fast_path(self, P: Matrix, A: Matrix) -> Matrices:
        """As from `factored_if_definite`, whose status turns away what it cannot take."""
        unfit = self.matrices.singular | self.is_stale(P, A)
        status = jnp.where(unfit, jnp.int32(Status.NONCONVEX), self.matrices.status)
        return self.matrices._replace(status=status)


class PreparedQP(Record):
    """What `prepare_qp` returns: a pytree that `solve_qp` takes, with the fields of its `qp`."""

    qp: QP
    method: Any
    kept: Any  # a `Kept`, the dense kernel's factor, or None
    meets: tuple[bool, ...]  # as from `needs`

    _static = ("meets",)

    def replace(self, **changes: Any) -> "PreparedQP":
        """A copy with some fields changed. It is prepared again only if P or A is among them."""
        qp = self.qp.replace(**changes)
        same_form = has_bounds(qp) == has_bounds(self.qp) and qp.dtype == self.qp.dtype
        if self.kept is None or (same_form and not {"P", "A"} & set(changes)):
            return self._with(qp=qp)
        return prepared_for(qp, self.method)

    def __getattr__(self, name: str) -> Any:
        if name not in (*RANKS, "n", "m", "batch_shape", "dtype"):
            raise AttributeError(f"A prepared QP has no attribute {name!r}.")
        return getattr(self.qp, name)

    def __repr__(self) -> str:
        return f"prepare_qp({self.qp!r})"


def has_kernel(qp: QP, method: QPMethod[Any]) -> bool:
    """Whether the C++ kernel takes this problem, on a platform that has it."""
    has_slacks = qp.quadratic_penalty is not None
    return is_dual_active_set(method) and native.suits_kernel(qp.P, qp.A, qp.n, has_slacks)


def prepared_for(qp: QP, method: QPMethod[Any]) -> PreparedQP:
    chosen = resolve_method(method, qp)
    by_kernel = has_kernel(qp, chosen) and native.is_on(device_of(qp))
    kept = _factor(qp) if by_kernel else _kept(matrices_of(qp), chosen, has_bounds(qp))
    return PreparedQP(qp, method, kept, needs(chosen))


@jax.jit
def _factor(qp: QP) -> Array:
    qp = jax.lax.stop_gradient(qp)
    return native.factor_of(qp, *matrices_of(qp))


def needs(method: QPMethod[Any]) -> tuple[bool, ...]:
    """Methods with the same needs can use the same prepared matrices."""
    return method._factors_P, method._matrix_free, method._takes_plan


@functools.partial(jax.jit, static_argnums=2)
@full_precision
def _kept(source: tuple[Matrix, Matrix], method: QPMethod[Any], bounded: bool) -> Kept:
    def of_one(P: Matrix, A: Matrix) -> Matrices:
        return method._prepare(P, A, bounded, jnp.bool_(False))

    source = jax.lax.stop_gradient(source)
    return Kept(source, over_batch(of_one, source, (ranks(source[0]), ranks(source[1]))))
