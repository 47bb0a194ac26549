"""What the interior-point method asks of a problem's rows.

Those are the bounds of a QP (`bounds.py`), or cones (`conic/geometry.py`). A point or a direction
is a pytree. A point has an `x` and a `y`, and whatever else its geometry needs.
"""

from typing import Any, ClassVar, NamedTuple, Protocol

from jax import Array

from jaxcon.linalg.vectors import Pair
from jaxcon.qp.setup.prepared import Prepared


class Progress(NamedTuple):
    """What a step shows of the point that it started from."""

    errors: Array  # (3,) of which one must keep falling
    is_near: Array  # whether a guess at the solution is worth a step
    dx: Array  # these two become certificates if there is no solution
    dy: Array
    has_ended: Any = False  # whether the path can go no further
    residual: Any = None  # the larger relative one, if guesses are repeated


class Linearized(Protocol):
    """Newton's equations at one point. An `aim` is their right-hand side."""

    def predictor(self) -> Any:
        """The aim of a step that would end at mu = 0."""

    def corrector(self, d: Any, sigma: Array) -> Any:
        """The aim of a step to sigma mu, which makes up for what the predictor's d leaves out."""

    def direction(self, aim: Any) -> Any: ...

    def blank(self) -> Any:
        """Any direction."""

    def gap_after(self, d: Any) -> Array:
        """The share of the gap that is left after the longest step that stays inside."""

    def stepped(self, d: Any, is_damped: Array) -> Any:
        """The point after a full step, or after one that stays inside."""

    def progress(self, d: Any) -> Progress: ...


class Geometry(Protocol):
    is_curved: ClassVar[bool]  # then a right guess needs several steps to become exact

    def __init__(self, problem: Prepared) -> None: ...

    def first_point(self) -> Any:
        """Where the first step starts. Taken in full, it fits x to the rows by least squares."""

    def moved_inside(self, point: Any) -> Any:
        """After the first step: an interior point with this x."""

    def warm_points(self, x: Array, y: Array, first: Any) -> tuple[Any, Any]:
        """The point with this x and y, and the guess that it makes."""

    def linearized(self, point: Any, guessing: Array, sought: Pair) -> Linearized:
        """`sought` says whether to seek a ray, and whether only a feasible point."""

    def guess(self, old: Any, new: Any, guessing: Array) -> Any:
        """The new point with s and z complementary, as the step from the old one suggests."""
