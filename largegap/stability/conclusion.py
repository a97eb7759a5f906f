"""Turn the discs that a search has exempted, and the cells that it has left, into findings."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from largegap.budget import out_of_time
from largegap.solvers.errors import SolveError
from largegap.solvers.interface import Array
from largegap.stability.cells import Cells
from largegap.stability.findings import Findings, Pole
from largegap.stability.proof import Disc
from largegap.stability.settling import Zone, settle
from largegap.stability.subspaces import Ports
from largegap.stability.views import View, Views

# So many poles beside the axis, and so many mere suspects, may get a factorization each.
_MOST_SETTLED, _MOST_SUSPECTS = 100, 4


class Conclusion:
    """The poles so far, the zones in which all are known, and the cells that are still left."""

    def __init__(self, left: Sequence[Cells], ports: Ports | None) -> None:
        self._left, self._ports = [cells for cells in left if cells.number], ports
        self._poles: list[Pole] = []
        self._zones: list[Zone] = []

    def take_discs(self, discs: Sequence[tuple[Disc, View]], every: bool) -> None:
        """Settle each disc that is not clearly unstable, or ``every`` one."""
        chances = _MOST_SETTLED
        for disc, view in sorted(discs, key=lambda pair: (pair[0].clear, pair[0].radius)):
            radius = disc.radius if every or not disc.clear else 0
            if any(zone.holds(disc.centre, radius) for zone in self._zones):
                continue
            wanted = every if disc.clear else chances > 0
            chances -= not disc.clear
            if not (wanted and self._settle(view, disc)):
                real = abs(disc.centre.imag) <= disc.radius
                value = complex(disc.centre.real) if real else disc.centre
                pole = Pole(value, disc.radius, multiplicity=0, settled=disc.clear)
                self._add([pole], Zone(disc.centre, disc.radius))

    def try_the_rest(self, views: Views, ritz_values: Array) -> None:
        """Settling has less rounding error than a search, so it may decide what that could not."""
        for disc in islice(self._suspects(ritz_values), _MOST_SUSPECTS):
            if not any(pole.grows for pole in self._poles):
                self._settle(views.near(disc.centre), disc)

    def _suspects(self, ritz_values: Array) -> Iterator[Disc]:
        for cells in sorted(self._left, key=lambda cells: cells.enclosure()[1])[:2]:
            yield Disc(*cells.enclosure(), gap=0.0)
        for value in ritz_values[ritz_values.real > 0][::-1]:
            if any(cells.distances(np.array([value])).min() == 0 for cells in self._left):
                yield Disc(complex(value), value.real / 16, value.real)

    def _settle(self, view: View, disc: Disc) -> bool:
        if out_of_time():
            return False
        zone = Zone.around(disc)
        try:
            found = view.pencil.at_each([zone.shift], lambda _: settle(view, zone, self._ports), [])
        except SolveError:  # An iterative solver may fail so near a pole.
            return False
        if found[0] is None:
            return False
        self._add(found[0], zone)
        left = (cells.outside(*zone) for cells in self._left)
        self._left = [cells for cells in left if cells.number]
        return True

    def _add(self, poles: list[Pole], zone: Zone) -> None:
        self._poles += [p for p in poles if not any(old.holds(p.value) for old in self._zones)]
        self._zones.append(zone)

    def findings(self, real: bool) -> Findings:
        """The poles of a ``real`` pencil are given without their conjugates."""
        poles = tuple(pole for pole in self._poles if pole.value.imag >= 0 or not real)
        window = min((abs(cells.corners).min() for cells in self._left), default=np.inf)
        growth = max((cells.far_corners.real.max() for cells in self._left), default=0.0)
        return Findings(poles, float(window), float(growth))
