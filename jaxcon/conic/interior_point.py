"""What `InteriorPoint` runs on a cone program: the C++ kernel, or its own steps among cones."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.lockstep import batch_max, cond_any, select
from jaxcon.conic.geometry import InCones
from jaxcon.core.status import RUNNING
from jaxcon.engine.driver import running
from jaxcon.linalg.operators import Matrix
from jaxcon.qp.interior_point.geometry import Progress
from jaxcon.qp.interior_point.method import InteriorPoint, InteriorPointState
from jaxcon.qp.method import QPMethod
from jaxcon.qp.native import suits_kernel
from jaxcon.qp.problem import QP
from jaxcon.qp.setup.matrices import Matrices
from jaxcon.qp.setup.prepared import Prepared

# Up to these n + m, the kernel beats the libraries' blocked products, and an LU is cheap in JAX.
_MOST_FOR_KERNEL, _MOST_FOR_RETRY = 1024, 512
_FIRST_ATTEMPT = 150  # steps


class ConicInteriorPoint(InteriorPoint):
    """A small problem that stalls gets a second attempt, with an LU in place of Cholesky."""

    _geometry: ClassVar = InCones
    _is_exact: ClassVar = True

    def _step(self, state: InteriorPointState) -> InteriorPointState:
        """The two kinds of step share little work. So in a batch, guesses wait for each other."""
        all_guess = ~batch_max(running(state) & ~state.is_guessing)
        return select(state.is_guessing == all_guess, self._step_from(state, all_guess), state)

    def _test(self, state: InteriorPointState, rows: Any, step: Any, progress: Progress) -> Any:
        """It takes several projections, and so is left out while it could decide nothing."""
        (_, new, guessing), test = step, super()._test
        is_due = guessing | progress.is_near | jnp.any(progress.dy != 0)
        is_due |= state.best.steps + 1 >= state.limits.max_steps
        progress = progress._replace(dx=jnp.where(state.seeks_ray & guessing, new.x, progress.dx))
        untested = new, state.problem.unsolved().replace(status=jnp.int32(RUNNING)), state.ray
        return cond_any(
            is_due & running(state), lambda: test(state, rows, step, progress), untested
        )

    def _for(self, qp: QP) -> QPMethod[Any]:
        return self

    def _attempts(self, n: int, m: int) -> int:
        return 1 + (n + m <= _MOST_FOR_RETRY)

    def _prepare(self, P: Matrix, A: Matrix, has_bounds: bool, retry: Array) -> Matrices:
        matrices = super()._prepare(P, A, has_bounds, retry)
        return matrices._replace(retry=retry if self._attempts(*A.shape[::-1]) > 1 else None)

    def _patience(self, problem: Prepared) -> Any:
        return super()._patience(problem) if problem.matrices.retry is None else _FIRST_ATTEMPT

    def _default_steps(self, n: int, m: int) -> int:
        return 2 * _FIRST_ATTEMPT

    def _own_entries(self, n: int, m: int) -> int:
        return 3 * n * (n + m) + 2 * (n + m) ** 2 * (self._attempts(n, m) - 1)

    def _cones_for_kernel(self, qp: QP, cones: Any) -> np.ndarray | None:
        """As kernels/cones/product.h reads them."""
        c = cones.cones
        if c.psd or not suits_kernel(qp.P, qp.A, qp.n, False) or qp.n + qp.m > _MOST_FOR_KERNEL:
            return None
        counts = c.zero, c.nonnegative, len(c.second_order), c.exponential, len(c.power)
        exponents = np.array(c.power, np.float64).view(np.int32)
        return np.append(np.array([*counts, *c.second_order], np.int32), exponents)
