"""The state that all orders of one model share: factorizations, surrogate and reference."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import mul

from largegap.dense.discrepancy import Size
from largegap.dense.weights import Weights
from largegap.errors import require_integer
from largegap.model.full_model import FullModel, Solving
from largegap.model.kinds import open_model
from largegap.model.system import System, require_system
from largegap.progress import showing_progress
from largegap.solvers.interface import Backend
from largegap.solvers.threads import computing
from largegap.surrogate.error_estimate import ROUNDING
from largegap.surrogate.gap_reference import Reference
from largegap.surrogate.surrogate import LARGEST, SMALL, Surrogate

log = logging.getLogger(__name__)

# Relative accuracy of the first surrogate, which only has to tell how large the gap will be.
_FIRST_LOOK = 1e-3
# A surrogate too coarse to tell that is improved by at most this factor before looking again.
_LEAP = 1e-5
# The surrogate's error as a share of the gap, in H2 and in H∞. The estimate of that error is from
# above, and it adds to the gap nearly in quadrature, so the gap is then good to well under 1%.
SHARE = Size(0.1, 0.2)
# In a passive structure that error is mostly the surrogate's own high modes, each of which stands
# for many true ones. They inflate the estimate far more than the gap, so it may be this much
# larger.
_PASSIVE_SLACK = 2.5
# Its surrogate grows by this factor at a time, from this order on, and is good enough once that
# moves the gap by less than this share.
_STAGE, _FIRST_STAGE, _STEADY = 1.6, 120, 0.01


class Workspace:
    """A surrogate that is as accurate as has been asked of it so far, and its reference."""

    def __init__(self, surrogate: Surrogate, started: float) -> None:
        self.model, self.surrogate, self.started = surrogate.model, surrogate, started
        surrogate.refine(_FIRST_LOOK, _first_stage(self.model))
        self.share = SHARE.times(_PASSIVE_SLACK if self.model.passive else 1)
        self._steady_gap = math.inf
        self.reference = Reference(surrogate)

    def reweigh(self, weights: Weights) -> None:
        self.surrogate.reweigh(weights)
        self.reference, self._steady_gap = Reference(self.surrogate), math.inf

    def is_stale(self) -> bool:
        """Tell whether later rounds changed the surrogate by more than the reference's error."""
        later = self.surrogate.changes[self.reference.rounds :]
        return any(change.over(self.reference.error) > 1 for change in later)

    def refresh(self) -> None:
        """Bring the reference up to a surrogate that has grown."""
        if self.surrogate.basis.size != len(self.reference.V):
            self.reference = Reference(self.surrogate)

    def sharpen(self, goal: Size) -> bool:
        """Make the reference that accurate if possible, and tell whether it changed."""
        reference, surrogate = self.reference, self.surrogate
        if reference.error.over(goal) <= 1:
            return False
        most = _STAGE * surrogate.basis.size if self.model.passive else LARGEST
        surrogate.refine(Size(*map(max, goal, reference.error.times(_LEAP))), most)
        if surrogate.basis.size == len(reference.V):
            reference.error = surrogate.error  # Even fresh shifts had nothing to add.
            return False
        self.reference = Reference(surrogate)
        return True

    def prepare_order(self, order: int) -> None:
        """Refine until the surrogate's error is small beside the gap that this order can reach."""
        gaps = self.reference.best_gaps(order)
        while gaps.h2 < self._steady_gap and self.sharpen(Size(*map(mul, self.share, gaps))):
            before, gaps = gaps, self.reference.best_gaps(order)
            if self.model.passive and abs(gaps.h2 - before.h2) < _STEADY * gaps.h2:
                self._steady_gap = gaps.h2 / 2

    def tolerance(self, share: float) -> float:
        """Return the error, as a share of the gap, that moves the gap by at most ``share``."""
        return math.sqrt(2 * share) if self.model.passive else share

    def resolves(self, gap: float) -> bool:
        """Tell whether the reference is accurate enough for this H2-gap, or as rounding allows."""
        reference = self.reference
        allowed = max(2 * self.share.h2 * gap, 1e5 * ROUNDING * reference.norm)
        return reference.error.h2 <= allowed or gap >= self._steady_gap


def _first_stage(model: FullModel) -> int:
    return _FIRST_STAGE if model.passive else LARGEST


@contextmanager
def open_workspace(
    system: System,
    solver: str | Backend = "auto",
    cache_bytes: float | None = None,
    progress: bool = False,
    whole_up_to: float = SMALL,
    look: Callable[[Surrogate], None] | None = None,
    threads: int | None = None,
) -> Iterator[Workspace]:
    """A caller that gives the first ``look`` itself will choose its own scale for the gain."""
    require_system("system", system)
    if threads is not None:
        require_integer("threads", threads)
    started = time.perf_counter()
    with showing_progress(progress), computing(threads):
        log.info("setting up the solver for %r", system)
        with open_surrogate(
            system, Solving(solver, cache_bytes, look is None), whole_up_to, look
        ) as surrogate:
            yield Workspace(surrogate, started)


@contextmanager
def open_surrogate(
    system: System,
    solving: Solving,
    whole_up_to: float,
    look: Callable[[Surrogate], None] | None = None,
) -> Iterator[Surrogate]:
    """Take a first look at the model, and another as the general kind if the first calls for it."""
    for general in False, True:
        with open_model(system, solving, general) as model:
            surrogate = Surrogate(model, whole_up_to)
            if look:
                look(surrogate)
            surrogate.refine_response(_FIRST_LOOK, _first_stage(model))
            if model.suits(surrogate.form):
                yield surrogate
                return
