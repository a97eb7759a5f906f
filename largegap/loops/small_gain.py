"""Carry a loop's stability or instability over from a surrogate to the full model.

Let Δ be the surrogate's error in G, and Q the transfer function through which the loop feeds that
error back, such as ``K (I − G K)⁻¹``. If the spectral radius of ``|Q Δ|`` is below 1 along a
contour, no pole crosses the contour as the surrogate is deformed into the full model. This is the
small-gain theorem, with entrywise moduli.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from largegap.budget import exceeded_time_limit
from largegap.dense.feedback import spectral_radii
from largegap.dense.statespace import SchurForm
from largegap.dense.weighted_error import H2AndHinfNorms, WeightedError, frequency_grid
from largegap.model.contract import MAX_DENSE_ORDER, Feedback
from largegap.model.opening import MAX_SMALL_ORDER, has_matrices
from largegap.solvers.interface import Array
from largegap.surrogate.classification import Classification
from largegap.surrogate.demands import (
    Demand,
    FullModelTest,
    StopReason,
    all_inputs,
    most_important_in_each_band,
)
from largegap.surrogate.initial_surrogate import gap_with_equilibrated_ports
from largegap.surrogate.open_model import OpenModel
from largegap.surrogate.refinement import Refinement
from largegap.surrogate.snapshot import Round, Snapshot

# The test passes if the spectral radius is below this. It is far below 1 since Δ is an estimate.
SMALL_GAIN_LIMIT = 0.1
# The surrogate is refined until the spectral radius is below this.
_TARGET_RADIUS = 0.03
# The loop is rebuilt around a refined surrogate at most this often.
_MAX_STAGES = 12
# A test on the full model can stand for one at another frequency within this ratio.
_NEAR_RATIO = 3.0


class SmallLoop(Protocol):
    """A loop around a small plant, as the small-gain test needs it.

    Q is the transfer function through which it feeds back an error Δ in the plant. ``poles`` are
    the points near which Q changes fast, which frequency grids must resolve.
    """

    poles: Array

    @property
    def needs_every_resonance(self) -> bool:
        """Whether a resonance that the small plant lacks could change the verdict.

        The small plant is the surrogate or the reduced model that stands for the full model.
        If so, the small-gain test makes its surrogate include every lightly damped mode up to the
        frequency beyond which the loop gain is known to be small.
        """

    def points(self, frequencies: Array) -> Array:
        """Return the complex points at these frequencies on the small-gain test's contour.

        The contour runs along the imaginary axis or to the right of it. The test shows that no
        closed-loop pole crosses it as the surrogate is deformed into the full model.
        """

    def gains(self, points: Array) -> Array:
        """Return the matrix ``|Q|`` at each point, or an entrywise bound on it.

        Q is the transfer function through which the loop feeds back an error in the plant, such as
        ``K (I − G K)⁻¹``. It shows where the small-gain test needs an accurate surrogate.
        """

    def radii(self, points: Array, errors: Array) -> Array:
        """Return the spectral radius of ``|Q Δ|``, or a bound on it, for Δ at each point.

        Δ is the surrogate's error in G, and Q the transfer function through which the loop feeds it
        back. By the small-gain theorem, radii below 1 mean that the error cannot change the loop's
        stability.
        """

    def total(self, frequencies: Array, radii: Array) -> float:
        """Combine the radii at all frequencies into the one number that must be below 1.

        The radii are the spectral radii of the small-gain test. A continuous loop takes their
        maximum, and a sampled one also sums over the aliases.
        """


LoopT = TypeVar("LoopT", bound=SmallLoop)


def fine_grid(poles: Array) -> Array:
    """Return frequencies that resolve the peaks of a model with these poles to about 1%.

    Each interval of the usual frequency grid is cut into four, on a logarithmic scale. The peak
    gain of a loop is read from this grid.
    """
    logarithms = np.log(frequency_grid(poles))
    positions = np.arange(4 * len(logarithms) - 3) / 4
    return np.asarray(np.exp(np.interp(positions, range(len(logarithms)), logarithms)))


class SmallGainOutcome(NamedTuple, Generic[LoopT]):
    """The outcome of a small-gain test.

    Attributes
    ----------
    loop
        The loop around the last surrogate.
    plant
        That surrogate, with its poles classified.
    is_exact
        Whether the surrogate is the full model itself.
    radius
        The largest spectral radius of ``|Q Δ|`` that was found.
    obstacle
        Why the test failed, as a clause for a message. It is empty if the test passed.
    last_round
        The surrogate's last round of refinement, whose change estimates its error.
    """

    loop: LoopT
    plant: Classification
    is_exact: bool
    radius: float
    obstacle: str
    last_round: Round


class SmallGainTest:
    """The small-gain test, on a surrogate that is built independently of any design's.

    A model with up to ``whole_up_to`` states serves as its own surrogate.
    """

    def __init__(
        self, full: OpenModel, whole_up_to: float = MAX_SMALL_ORDER, reuses_tests: bool = False
    ) -> None:
        """Start the surrogate on which a loop is checked, which is independent of any design's.

        The small-gain test will refine it until its error cannot change the loop's stability. At
        first that error is measured in the gap, with the ports scaled to similar gains. A model
        with up to ``whole_up_to`` states serves as its own surrogate. With ``reuses_tests``,
        earlier comparisons of this surrogate with the full model may serve again, which saves
        solves.
        """
        self._full = full
        self._reuses_tests = reuses_tests
        self._refinement = Refinement(full, "check", whole_up_to)
        self._gap = gap_with_equilibrated_ports(self._refinement)
        # The last surrogate that was classified, and its classification.
        self._classified: tuple[SchurForm, Classification] | None = None

    @property
    def schur(self) -> SchurForm:
        """The small-gain test's current surrogate, in Schur form.

        Before the test is run, the check of a delayed loop estimates from it the band in which the
        delay's phase matters.
        """
        return self._refinement.snapshot().schur

    def run(self, loop_around: Callable[[SchurForm], LoopT]) -> SmallGainOutcome[LoopT]:
        """Run the small-gain test on a loop around the surrogate, with no limit on its order.

        ``loop_around`` builds that loop. A pass shows that the full model's loop is stable, or
        unstable, just as the surrogate's is. If the test fails and the full model is small enough
        for dense methods, it is repeated with the full model as its own surrogate from then on.
        """
        outcome = self.run_up_to(math.inf, loop_around)
        model = self._full.model
        fits_densely = model.dynamics.space.size <= MAX_DENSE_ORDER and has_matrices(model.system)
        if outcome.obstacle and fits_densely and not (outcome.is_exact or exceeded_time_limit()):
            self._refinement = Refinement(self._full, "check", MAX_DENSE_ORDER)
            return self.run_up_to(math.inf, loop_around)
        return outcome

    def run_up_to(
        self, order: float, loop_around: Callable[[SchurForm], LoopT]
    ) -> SmallGainOutcome[LoopT]:
        """Refine the surrogate, up to about that order, until its loop passes the small-gain test.

        ``loop_around`` builds the loop around each surrogate in turn. A pass shows that the
        surrogate's error cannot change the loop's stability. Otherwise the outcome's ``obstacle``
        says why the test failed. The outcome also has the last loop, its surrogate with the poles
        sorted into hidden and seen ones (a ``Classification``), and the largest spectral radius of
        the error as the loop feeds it back. That error is estimated from the last round, and then
        tested at a few frequencies by residuals in the full model. The larger of the two counts.
        """

        def job(snapshot: Snapshot) -> Demand[tuple[LoopT, Classification]]:
            """Build the loop around a snapshot, and demand the accuracy for its small-gain test.

            The surrogate first loses its hidden and spurious poles that are not stable. Where a
            missing resonance could change the verdict, all are demanded up to the frequency beyond
            which the loop gain is known to be small.
            """
            if self._classified is None or self._classified[0] is not snapshot.schur:
                error = None if snapshot.is_exact else math.inf
                self._classified = snapshot.schur, Classification(snapshot, self._gap, error)
            classified = self._classified[1]
            plant = classified.open_loop_schur
            loop = loop_around(plant)
            # A surrogate that passes as it is stays as it is, so that its tests remain valid.
            may_stay = self._reuses_tests and snapshot.order == first_order
            feedback = Feedback(loop.gains, loop.poles)
            small_gain_beyond = partial(snapshot.model.enclosure.small_gain_beyond, feedback)
            return Demand(
                answer=(loop, classified),
                measure=partial(error_in_loop, loop),
                tolerance=H2AndHinfNorms(
                    h2=math.inf, hinf=SMALL_GAIN_LIMIT if may_stay else _TARGET_RADIUS
                ),
                order_limit=min(2 * snapshot.order, order),
                resonances_up_to=small_gain_beyond if loop.needs_every_resonance else None,
                test=_residual_test(loop, snapshot, plant, self._reuses_tests),
            )

        # An empty list of poles still makes the surrogate include the unstable ones.
        self._refinement.refine_for(Demand(None, self._gap, poles=()))
        first_order = self._refinement.snapshot().order
        outcome = self._refinement.run(job, _MAX_STAGES)
        snapshot = self._refinement.snapshot()
        tested_error = math.inf if outcome.tested_error is None else outcome.tested_error
        radius = max(tested_error, snapshot.error.hinf)
        if outcome.stop is StopReason.TOO_MANY_MODES:
            obstacle = "too many lightly damped modes might matter"
        elif radius <= SMALL_GAIN_LIMIT:
            obstacle = ""
        elif exceeded_time_limit():
            obstacle = f"the time limit of {exceeded_time_limit():g} s ran out"
        else:
            obstacle = (
                f"an intermediate model of order {snapshot.order} is not accurate enough, as "
                "happens close to the limit of stability, or where very many modes matter"
            )
        return SmallGainOutcome(
            *outcome.answer, snapshot.is_exact, radius, obstacle, snapshot.last_round
        )


def _residual_test(
    loop: SmallLoop, snapshot: Snapshot, plant: SchurForm, may_reuse: bool
) -> FullModelTest:
    """Return a comparison of the plant with the full model, where the loop is most sensitive.

    One point is taken from each part of the frequency range. The ``plant`` is the snapshot's
    surrogate without its hidden and spurious poles, and their removal counts as an error too. This
    checks the error estimate of the small-gain test against the full model itself. With
    ``may_reuse``, the points of earlier tests serve instead if one is near the most sensitive.
    """

    def sensitivities(points: Array) -> Array:
        """Return how much the loop makes of a relative error in the plant, at each point."""
        return spectral_radii(loop.gains(points) @ abs(plant.values(points)))

    surrogate = snapshot.schur
    points = loop.points(frequency_grid(np.r_[plant.poles, loop.poles]))
    sensitivity = sensitivities(points)
    chosen = most_important_in_each_band(sensitivity) or [0]
    points, sensitivity = points[chosen], sensitivity[chosen]
    worst = int(sensitivity.argmax())
    # The most sensitive point gets a factorization of its own, unless it is below all the plant's
    # poles. There, or beside a Jordan chain of them, a solve has few correct digits.
    is_solved = abs(plant.poles).min() < points[worst].imag and sensitivity[worst] > 0
    known = np.array([*snapshot.tested_responses])
    if may_reuse and (abs(np.log(abs(known / points[worst]))) < math.log(_NEAR_RATIO)).any():
        points, is_solved = known, False
    G = plant.values(points)

    def radii(full_response: Array, violation: float) -> Array:
        """Return the small-gain radius of the plant's error against the full model's response.

        That is the spectral radius of the error as the loop feeds it back, at each test point. It
        is at least that of the poles removed from the surrogate. ``violation``, the residual of a
        constraint ``J x = 0``, plays no part here.
        """
        at_points = loop.radii(points, full_response - G)
        return np.maximum(at_points, error_in_loop(loop, surrogate, plant).error.hinf)

    inputs = all_inputs(points, G.shape[2])
    solved_at = worst if is_solved else None
    return FullModelTest(
        points, inputs, radii, SMALL_GAIN_LIMIT, solved_at=solved_at, is_reusable=True
    )


def error_in_loop(loop: SmallLoop, new: SchurForm, old: SchurForm) -> WeightedError:
    """Return the difference Δ of two plants, measured by the loop's small-gain radius ``|Q Δ|``.

    Q is the transfer function through which the loop feeds Δ back. This is the measure in which the
    small-gain test refines its surrogate. A radius is already relative, so the norm to compare it
    with is 1.
    """
    frequencies = frequency_grid(np.r_[new.poles, old.poles, loop.poles])
    points = loop.points(frequencies)
    radii = loop.radii(points, new.response(points) - old.response(points))
    # Keep products and quotients of the radii from overflowing or vanishing.
    radii = np.clip(radii, np.finfo(float).tiny ** 0.25, np.finfo(float).max ** 0.25)
    total = loop.total(frequencies, radii)
    # Refinement adds shifts where the radii exceed its target, so they are scaled to peak at total.
    return WeightedError(
        frequencies,
        radii * total / radii.max(),
        error=H2AndHinfNorms(h2=total, hinf=total),
        norm=H2AndHinfNorms(h2=1.0, hinf=1.0),
    )
