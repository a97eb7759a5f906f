"""The two ways in which a projection's estimated error can bear on a gap."""

import math

from largegap.dense.discrepancy import Size

# Modal projections grow by this factor at a time, from this order on.
_STAGE, _FIRST_STAGE = 1.6, 120


class Proportional:
    """The estimate is from above, so at this share the gap is good to well under 1%."""

    share = Size(0.1, 0.2)

    def tolerance(self, share: float) -> float:
        return share

    def effect(self, error: float, gap: float) -> float:
        return error

    def next_stage(self, order: int) -> float:
        return math.inf

    def in_stages(self) -> "InQuadrature":
        return InQuadrature()


class InQuadrature:
    """The error is mostly high modes, each of which stands for many true ones.

    They inflate the estimate far more than the gap, and are orthogonal to the rest of it.
    """

    share = Size(0.25, 0.5)

    def tolerance(self, share: float) -> float:
        return math.sqrt(2 * share)

    def effect(self, error: float, gap: float) -> float:
        return gap - math.sqrt(gap**2 - error**2) if error < gap else error

    def next_stage(self, order: int) -> float:
        return _STAGE * order if order else _FIRST_STAGE

    def in_stages(self) -> "InQuadrature":
        return self
