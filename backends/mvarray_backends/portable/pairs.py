"""Numbers of about 48 bits, as sums of two float32 arrays.

Dekker (1971), A floating-point technique for extending the available precision. Each step must
round on its own.
"""

from typing import NamedTuple

from mvarray_backends.arrays import Array, cast, namespace


class Pair(NamedTuple):
    high: Array
    low: Array | None = None
    """What rounding took from ``high``, if anything."""

    @classmethod
    def of(cls, wide: Array) -> "Pair":
        high = cast(wide, namespace(wide).float32)
        return cls(high, cast(wide - high, high.dtype))

    def transposed(self) -> "Pair":
        return Pair(self.high.mT, None if self.low is None else self.low.mT)

    def minus(self, other: "Pair") -> "Pair":
        high = self.high - other.high
        taken = self.high - high
        low = (self.high - (high + taken)) + (taken - other.high)
        low = low if self.low is None else low + self.low
        return Pair(high, low if other.low is None else low - other.low)

    def times(self, other: "Pair") -> "Pair":
        """Neither may exceed 2¹¹⁵."""
        first, second = self.high, other.high
        high = first * second
        (a, b), (c, d) = halves(first), halves(second)
        low = a * c - high + a * d + b * c + b * d
        low = low if self.low is None else low + self.low * second
        return Pair(high, low if other.low is None else low + first * other.low)


def halves(values: Array, bits: int = 12) -> tuple[Array, Array]:
    """Two parts whose products are exact. For float64, the lower one takes 27 ``bits``."""
    grown = values * (2**bits + 1)
    upper = grown - (grown - values)
    return upper, values - upper
