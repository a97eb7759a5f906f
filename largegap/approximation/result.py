"""What ``approximate`` returns."""

from dataclasses import dataclass, field

from largegap.dense.statespace import StateSpace
from largegap.model.system import System
from largegap.reduction.result import Stats
from largegap.shortfall import Shortfall
from largegap.solvers.interface import Array


@dataclass(frozen=True, eq=False)
class Structure:
    """``M q'' + D q' + K q = B u``, ``y = C q + Cv q' + feedthrough u``.

    The unknowns are modes of unit mass. The feedthrough is the flexibility of those left out.
    """

    M: Array
    D: Array
    K: Array
    B: Array
    C: Array
    Cv: Array
    feedthrough: Array
    input_names: tuple[str, ...] | None = None
    output_names: tuple[str, ...] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Approximation:
    """A small model for simulation, and how far to trust it.

    Attributes
    ----------
    rom
        The small model: real NumPy arrays, and no E. A structure has the states ``[q; q']``.
    error
        The largest error of any channel, relative to that channel's gain: at each frequency of the
        ``band``, or at its peak if there is none.
    structure
        The same model as M, D and K, if the full one is of second order.
    unstable_poles
        The full model's poles on or to the right of the imaginary axis that G shows.
    shortfalls, notes, stats
        As for a :class:`Result`.
    V, field_error
        With ``bases=True``, the full state is about ``V @ small_state``. Its error is the length of
        the difference, in your own states and units, relative to the length of the full state.
    """

    rom: System
    error: float
    band: tuple[float, float] | None
    structure: Structure | None
    unstable_poles: Array
    shortfalls: tuple[Shortfall, ...]
    notes: tuple[str, ...]
    stats: Stats
    V: Array | None = None
    field_error: float | None = None
    _full: StateSpace = field(kw_only=True)

    def __repr__(self) -> str:
        short = "".join(f", {shortfall.name}" for shortfall in self.shortfalls)
        return f"Approximation(order {self.rom.order}, error {self.error:.2g}{short})"


def source_of(small: Approximation) -> StateSpace:
    """Return the surrogate that it was fitted to, in the user's units."""
    return small._full
