"""`Cones`, as users state them."""

from collections.abc import Iterable

from jaxcon.core.options import check_count
from jaxcon.core.record import Record


class Cones(Record):
    """The cones that `b - Ax` must lie in. They take its rows in the order of these arguments.

    Args:
        zero: The number of rows that are zero: equalities.
        nonnegative: The number of rows that are at least zero.
        second_order: The number of rows of each cone `norm(s[1:]) <= s[0]`.
        psd: The side k of each positive semidefinite matrix. Its k (k + 1) / 2 rows hold the upper
            triangle column by column, with the entries off the diagonal times sqrt(2).
        exponential: The number of cones `s[1] * exp(s[0] / s[1]) <= s[2]`, of three rows each.
        power: The exponent a, between 0 and 1, of each cone `abs(s[2]) <= s[0]**a * s[1]**(1 - a)`.

    Examples:
        >>> import jaxcon as jc
        >>> jc.Cones(zero=1, second_order=(3, 3), psd=(2,)).rows
        10
    """

    zero: int = 0
    nonnegative: int = 0
    second_order: tuple[int, ...] = ()
    psd: tuple[int, ...] = ()
    exponential: int = 0
    power: tuple[float, ...] = ()

    _static = ("zero", "nonnegative", "second_order", "psd", "exponential", "power")

    def __post_init__(self) -> None:
        for name in ("zero", "nonnegative", "exponential"):
            check_count(name, getattr(self, name), 0)
            vars(self)[name] = int(getattr(self, name))
        for name in ("second_order", "psd"):
            if not isinstance(sizes := getattr(self, name), Iterable):
                raise TypeError(
                    f"{name} must list a size for each cone, as in (3,); got {sizes!r}."
                )
            for size in (sizes := tuple(sizes)):
                check_count(f"Each size in {name}", size, 1)
            vars(self)[name] = tuple(map(int, sizes))
        if not isinstance(self.power, Iterable):
            raise TypeError(f"power must list an exponent for each cone; got {self.power!r}.")
        vars(self)["power"] = tuple(map(float, self.power))
        if not all(0 < a < 1 for a in self.power):
            raise ValueError(f"Each exponent in power must be between 0 and 1; got {self.power}.")

    @property
    def rows(self) -> int:
        """The number of rows of A that they take."""
        curved = sum(self.second_order) + sum(k * (k + 1) // 2 for k in self.psd)
        return self.zero + self.nonnegative + curved + 3 * (self.exponential + len(self.power))
