"""What a reduction returns."""

import pickle
from dataclasses import dataclass, field
from typing import NamedTuple

from largegap.model.full_model import Solving
from largegap.model.system import System
from largegap.solvers.cache import SolveStats
from largegap.solvers.interface import Array
from largegap.surrogate.gap_reference import Reference


@dataclass
class Stats(SolveStats):
    """The work done up to a result, which several orders of one call share.

    Beside the linear solver's counts: ``surrogate_error`` is the estimated H2-gap between the
    surrogate and the full model, and ``mismatch`` is the largest relative miss of an
    interpolation condition, as checked on the full model (for LQG-BT and ``max_gap``, the miss of
    the surrogate at the same points).
    """

    seconds: float = 0.0
    surrogate_order: int = 0
    surrogate_error: float = 0.0
    mismatch: float | None = None


class Origin(NamedTuple):
    """The full model of a result, and the arguments of ``open_model`` that served for it."""

    system: System
    solving: Solving
    general: bool

    def __reduce__(self) -> tuple[type, tuple[System, Solving, bool]]:
        """A plug-in need not be picklable, but a result must be."""
        solving = self.solving
        if not isinstance(solving.solver, str):
            try:
                pickle.dumps(solving)
            except (pickle.PicklingError, AttributeError, TypeError):
                solving = solving._replace(solver="auto")
        return Origin, (self.system, solving, self.general)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A reduced model, and how far to trust it.

    Attributes
    ----------
    rom
        The reduced model: real NumPy arrays, and no E.
    method
        ``"reduce"``, ``"gap-irka"``, ``"irka"`` or ``"lqg-bt"``.
    converged
        False if the iteration found no fixed point, the surrogate did not settle or failed its
        check on the full model, or ``max_gap`` was out of reach. ``notes`` says which.
    gap_estimate
        An estimate of the H2-gap to the full model, taken on the surrogate.
    shifts, right_directions, left_directions
        The mirrored closed-loop poles σⱼ (for IRKA, the mirrored poles), with bⱼ and cⱼ as rows.
    history
        The largest relative change of a shift in each sweep.
    unstable_poles
        The full model's poles on or to the right of the imaginary axis that G shows. One that is on
        the axis to within its rounding error is marginal, and has a real part of exactly 0.
    notes
        What the user should know, in plain words. Most are also issued as warnings.
    stats
        Factorizations, solves, cache use and time.
    hinf_bound
        For LQG-BT, its bound on the H∞-gap.
    V, W
        With ``bases=True``, the projection bases: the full state is about ``V @ reduced_state``.
    """

    rom: System
    method: str
    converged: bool
    gap_estimate: float
    shifts: Array
    right_directions: Array
    left_directions: Array
    history: tuple[float, ...]
    unstable_poles: Array
    notes: tuple[str, ...]
    stats: Stats
    _reference: Reference = field(kw_only=True)
    _origin: Origin | None = field(default=None, kw_only=True)
    hinf_bound: float | None = None
    V: Array | None = None
    W: Array | None = None

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return (
            f"Result({self.method}, order {self.rom.order}, {state}, "
            f"H2-gap estimate {self.gap_estimate:.3e})"
        )


def reference_of(result: Result) -> Reference:
    """Return what a result's gaps were measured against, for the later stages."""
    return result._reference


def origin_of(result: Result) -> Origin | None:
    return result._origin
