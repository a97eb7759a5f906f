"""The state that all orders of one model share: factorizations, surrogate and reference."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from largegap.budget import keeping_back
from largegap.dense.discrepancy import Size
from largegap.dense.weights import Weights
from largegap.model.contract import Pace, Solving
from largegap.model.opening import SMALL, open_model
from largegap.model.ports import Ports
from largegap.model.system import System, require_system
from largegap.surrogate.error_estimate import ROUNDING
from largegap.surrogate.gap_reference import Reference
from largegap.surrogate.surrogate import LARGEST, Surrogate
from largegap.surrogate.unconverged_modes import UnconvergedModes

log = logging.getLogger(__name__)

# Relative accuracy of the first surrogate, which only has to tell how large the gap will be.
_FIRST_LOOK = 1e-3
# A gap has settled once a whole stage of growth moves it by less than this share.
_STEADY = 0.01
# A surrogate may hold this many undamped poles for each state of the reduced model.
_TO_CHOOSE_FROM = 4
# Unconverged modes are left out of a surrogate beyond the first order, unless one of the third
# order would resolve them. Beyond the second, such a surrogate is not worth more stages, unless
# they can end in the whole model. These are empirical, from ``bench solids``.
_CHEAP, _EXPENSIVE, _AFFORDABLE = 100, 400, 1000

Look = Callable[[Surrogate], None]


class Workspace:
    """A surrogate that is as accurate as has been asked of it so far, and its reference."""

    def __init__(self, surrogate: Surrogate, started: float, ports: Ports) -> None:
        self.ports = ports
        self.model, self.surrogate, self.started = surrogate.model, surrogate, started
        surrogate.refine(_FIRST_LOOK, self.pace.next_stage(0))
        self._steady_gap = self._tolerable = math.inf
        self._highest_order = 0
        self.reference = Reference(surrogate)

    @property
    def pace(self) -> Pace:
        return self.surrogate.pace

    def reweigh(self, weights: Weights) -> None:
        self.surrogate.reweigh(weights)
        self.reference, self._steady_gap = (
            Reference(self.surrogate, self._modes_to_leave_out()),
            math.inf,
        )

    def is_stale(self) -> bool:
        """Tell whether later rounds changed the surrogate by more than the reference's error."""
        later = self.surrogate.changes[self.reference.rounds :]
        return any(change.over(self.reference.error) > 1 for change in later)

    def refresh(self) -> None:
        """Bring the reference up to a surrogate that has grown."""
        if self.surrogate.order != len(self.reference.V):
            self.reference = Reference(self.surrogate, self._modes_to_leave_out())

    def sharpen(self, goal: Size) -> bool:
        """Make the reference that accurate if possible, and tell whether it changed."""
        reference, surrogate = self.reference, self.surrogate
        if reference.error.over(goal) <= 1:
            return False
        is_large = surrogate.order > _EXPENSIVE and self.model.dynamics.space.size > LARGEST
        if reference.remainder and is_large and reference.model.order > 2 * self._highest_order:
            return False
        # A surrogate that is too coarse to tell the gap must not be refined to rounding at once.
        goal = Size(*map(max, goal, reference.error.times(_FIRST_LOOK**2)))
        surrogate.refine(goal, self.pace.next_stage(surrogate.order))
        if surrogate.order == len(reference.V):
            reference.error = surrogate.error  # Even fresh shifts had nothing to add.
            return False
        self.reference = Reference(surrogate, self._modes_to_leave_out())
        return True

    def prepare_order(self, order: int) -> None:
        """Refine until the surrogate's error is small beside the gap that this order can reach.

        Where modes are left out, it is enough that a stage of growth leads to no better model.
        """
        self.surrogate.most_undamped = max(self.surrogate.most_undamped, _TO_CHOOSE_FROM * order)
        self._highest_order = max(self._highest_order, order)
        gaps, share = self.reference.best_gaps(order), self.pace.share
        self._tolerable = share.h2 * gaps.h2
        if not self.reference.remainder and (modes := self._modes_to_leave_out()):
            self.reference = Reference(self.surrogate, modes)
            gaps = self.reference.best_gaps(order)
        while gaps.h2 < self._steady_gap:
            old, share = self.reference, self.pace.share
            self._tolerable = share.h2 * gaps.h2
            if not self.sharpen(Size(self._tolerable, share.hinf * gaps.hinf)):
                return
            new, staged = self.reference, self.pace.next_stage(0) < math.inf
            before, gaps = gaps, new.best_gaps(order)
            if new.remainder:
                if order < min(old.model.order, new.model.order):
                    earlier, now = (new.h2_distance(each.start_for(order)) for each in (old, new))
                    if earlier - now < _STEADY * now:
                        self._steady_gap = now / 2
            elif staged and abs(gaps.h2 - before.h2) < _STEADY * gaps.h2 and new.error.h2 < gaps.h2:
                self._steady_gap = gaps.h2 / 2

    def _modes_to_leave_out(self) -> UnconvergedModes | None:
        """Return the unconverged modes, if they matter and would be too expensive to resolve."""
        surrogate = self.surrogate
        is_cheap = surrogate.order < _CHEAP or self.model.dynamics.space.size <= 2 * _EXPENSIVE
        if is_cheap or surrogate.error.h2 <= self._tolerable:
            return None
        modes = surrogate.unconverged_modes()
        return modes if modes and modes.resolving_order > _AFFORDABLE else None

    def resolves(self, gap: float) -> bool:
        """Tell whether the reference is accurate enough for this H2-gap, or as rounding allows."""
        reference = self.reference
        allowed = max(2 * self.pace.share.h2 * gap, 1e5 * ROUNDING * reference.norm)
        return reference.error.h2 <= allowed or gap >= self._steady_gap


@contextmanager
def open_workspace(
    system: System,
    solving: Solving,
    whole_up_to: float = SMALL,
    look: Look | None = None,
    ports: Ports | None = None,
) -> Iterator[Workspace]:
    """A caller that takes the first ``look`` itself will choose its own scale for the gain.

    All in the workspace is between the narrow ``ports``, by default those of the model's rank.
    """
    require_system("system", system)
    ports = Ports.of(system) if ports is None else ports
    ports = ports._replace(names=(system.input_names, system.output_names))
    system = ports.narrowed(system)
    started = time.perf_counter()
    log.info("setting up the solver for %r", system)
    solving = solving._replace(scaled=look is None)
    with ExitStack() as stack:
        with keeping_back(share=0.6 if look else 0.0):  # Each new gain takes a new reference.
            surrogate = stack.enter_context(open_surrogate(system, solving, whole_up_to, look))
            workspace = Workspace(surrogate, started, ports)
        yield workspace


@contextmanager
def open_surrogate(
    system: System, solving: Solving, whole_up_to: float, look: Look | None = None
) -> Iterator[Surrogate]:
    """Take a first look at the model, and if need be another that assumes nothing."""
    for general in False, True:
        with open_model(system, solving._replace(general=general)) as model:
            surrogate = Surrogate(model, whole_up_to)
            if look:
                look(surrogate)
            surrogate.refine_response(_FIRST_LOOK, surrogate.pace.next_stage(0))
            if surrogate.projection.suits(surrogate.form):
                yield surrogate
                return
