"""`jaxcon demo`: solve a few thousand control problems as one batch."""

import time

import jax
import numpy as np

from jaxcon import QP, Status, solve_qp
from jaxcon.backend.target import platform_of
from jaxcon.kernels.library import use_on

_HORIZON, _TIME_STEP = 16, 0.2
_TOP_SPEED, _TOP_FORCE = 1.5, 1.0
_SPEED_COST, _FORCE_COST = 0.1, 0.05


def carts(count: int) -> QP:
    """Model predictive control of carts that must park at 0, each from its own position and speed.

    The variables are the forces over the horizon. The states are linear in those, so all carts
    share P and A, and differ in q and in how much room the speed limit leaves them.
    """
    rng = np.random.default_rng(0)
    position, speed = rng.uniform(-4, 4, (count, 1)), rng.uniform(-1.4, 1.4, (count, 1))
    steps = np.arange(1, _HORIZON + 1)
    to_speed = _TIME_STEP * np.tri(_HORIZON)
    to_position = _TIME_STEP * to_speed * (steps[:, None] - steps + 0.5)
    coasting = position + speed * _TIME_STEP * steps
    room = np.full(_HORIZON, _TOP_SPEED)
    P = to_position.T @ to_position + _SPEED_COST * to_speed.T @ to_speed
    return QP(
        P + _FORCE_COST * np.eye(_HORIZON),
        coasting @ to_position + _SPEED_COST * speed * to_speed.sum(axis=0),
        A=to_speed,
        lower=-room - speed,
        upper=room - speed,
        x_lower=-_TOP_FORCE,
        x_upper=_TOP_FORCE,
    )


def main(count: int = 4096) -> None:
    qp = carts(count)
    times = []
    for _ in range(4):
        start = time.perf_counter()
        solution = jax.block_until_ready(solve_qp(qp))
        times.append(time.perf_counter() - start)

    codes, counts = np.unique(solution.status, return_counts=True)
    statuses = ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
    worst = np.max([solution.primal_residual, solution.dual_residual, solution.gap])
    print(f"{count} MPC problems, each with {qp.n} variables and {qp.m} rows, in {qp.dtype}")
    print(f"device            {jax.devices()[0].device_kind}")
    use = use_on(platform_of(jax.devices()[0]))
    print(f"solved by         {'the C++ kernel, ' if use.is_on else 'plain JAX: '}{use.detail}")
    print(f"statuses          {statuses}")
    print(f"worst residual    {worst:.1e}")
    print(f"compile time      {times[0] - min(times):.2f} s")
    print(f"time per problem  {min(times) / count * 1e6:.1f} us")
    solution.check()


if __name__ == "__main__":
    main()
