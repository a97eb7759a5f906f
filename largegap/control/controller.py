"""A controller for the reduced model, and whether it carries over to the full one."""

import math
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np

from largegap.budget import limit_reached, out_of_time
from largegap.calls import running
from largegap.control.blame import blame
from largegap.control.confirmation import Confirmation
from largegap.control.examination import LoopCheck, undecided
from largegap.control.h2.choice import NEARLY
from largegap.control.loop_check import examine
from largegap.control.margins import Margins, is_stable_sampled, margins
from largegap.control.real.holding import as_seen, from_w
from largegap.control.real.lagging import LaggingPlant, has_lag
from largegap.control.real.limits import too_long
from largegap.dense.loop_shaping import central_controller, stability_margin
from largegap.dense.statespace import StateSpace
from largegap.dense.weights import Hardware
from largegap.errors import ConvergenceWarning, ModelError, NumericalError, require_positive, warn
from largegap.model.contract import Model
from largegap.model.matrices import Names
from largegap.model.opening import ambiguities, open_model
from largegap.model.system import System, held_by, with_sample_time
from largegap.reduction.result import (
    Result,
    origin_of,
    plant_of,
    ports_of,
    ranks_behind,
    reference_of,
)
from largegap.reduction.shortfalls import undamped_notes
from largegap.shortfall import NOT_CONVERGED, Note, Shortfall, kinds, prose, time_notes, warn_of
from largegap.solvers.interface import Array
from largegap.stability.findings import Pole
from largegap.surrogate.gap_reference import Reference
from largegap.surrogate.standard_form import as_system, with_its_step
from largegap.surrogate.surrogate import Surrogate
from largegap.wording import format_poles, percent

T = TypeVar("T")
Status = Literal["covered", "not covered", "unverified"]
# The share of the delay margin that sampling may take.
_HOLD_SHARE = 0.25
# A step that is too long is halved up to this often, to find one to advise.
_HALVINGS = 8
# Margins below these, as a factor and in degrees, are poor.
_POOR_GAIN, _POOR_PHASE = 1.5, 30.0


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A controller, with the evidence that it stabilizes the full model.

    Attributes
    ----------
    controller
        K, for the feedback ``u = K y``. The sign is part of K. With a sample time, that is its
        ``dt``, and its matrices step from one sample to the next.
    margin
        Its normalized-coprime-factor stability margin on the reduced model.
    gap
        An estimate of the H∞-gap between the reduced and the full model.
    covered
        True only if the reduction passed its check, the margin exceeds the gap with room for the
        error of that estimate, and the full model's loop was found stable. For a structure with no
        damping, its energy may stand in for the gap.
    verdict
        The reason, and what to do next.
    status
        ``"covered"``, ``"not covered"``, or ``"unverified"`` where the evidence is incomplete.
    check
        The search of the full model's loop; None if the margin had already fallen short.
    result
        The reduction that the design rests on.
    pre, post
        The weights of :func:`stabilize`, each a ``System`` or a matrix. The margin, the gap and
        the result are then those of the shaped plant ``post G pre``.
    shortfalls
        Why it is not covered. There are none if it is.
    cost, open_loop_cost
        For :func:`regulate`, the H2 norm that it lowers, with the controller and without.
    """

    controller: System
    margin: float
    gap: float
    covered: bool
    verdict: str
    check: LoopCheck | None = None
    result: Result | None = None
    pre: System | Array | None = None
    post: System | Array | None = None
    shortfalls: tuple[Shortfall, ...] = ()
    cost: float | None = None
    open_loop_cost: float | None = None
    _hardware: Hardware | None = field(default=None, kw_only=True)
    _best_cost: float = field(default=math.inf, kw_only=True)

    @cached_property
    def gain_margin(self) -> tuple[float, float]:
        """The least and the greatest factor on all channels that leave the loop stable.

        Each margin is confirmed on the full model when it is first asked for, or a warning says
        that it could not be.
        """
        return self._confirmed(Confirmation.gain, self._estimates.gain, (1.0, 1.0))

    @cached_property
    def phase_margin(self) -> float:
        """The same for a turn of the phase, in degrees."""
        return self._confirmed(Confirmation.phase, self._estimates.phase, 0.0)

    @cached_property
    def delay_margin(self) -> float:
        """The longest delay that the loop tolerates, in the model's unit of time."""
        return self._confirmed(Confirmation.delay, self._estimates.delay, 0.0)

    @cached_property
    def _estimates(self) -> Margins:
        with running(ranks_behind(self.result)):
            return margins(*loop_of(self), self.controller.dt or 0.0)

    def _confirmed(self, confirm: Callable[[Confirmation, T], T], estimate: T, none: T) -> T:
        """A loop that is not stable has the margin ``none``."""
        if self.result is None or (origin := origin_of(self.result)) is None:
            cause = Shortfall.NO_FULL_MODEL.note().text
            warn_of([Shortfall.UNCONFIRMED_MARGIN.note(name="margin", cause=cause)])
            return estimate
        K, hardware = _narrow_controller(self), self._hardware
        with running(ranks_behind(self.result)), open_model(*origin) as full:
            check = examine(full, K, hardware, listing=False) if self.check is None else self.check
            if check.stable is None:
                warn_of([Shortfall.UNCONFIRMED_MARGIN.note(name="margin", cause=check.verdict)])
                return estimate
            return confirm(Confirmation(full, K, hardware), estimate) if check.stable else none

    def sampled(self, dt: float) -> Any:
        """Return the controller as a discrete ``scipy.signal.StateSpace``, by Tustin's rule.

        Its output is to be held between samples. A warning says if that is too slow for the loop.
        """
        from scipy.signal import StateSpace as Discrete
        from scipy.signal import cont2discrete

        require_positive("dt", dt)
        own, step = with_its_step(self.controller, "a controller")
        if step:
            if not math.isclose(step, dt):
                raise ModelError(f"this controller was designed for the sample time {step:g}")
            return Discrete(*own, dt=step)
        plant, controller = loop_of(self)

        def discrete(step: float, K: StateSpace = controller) -> StateSpace:
            return StateSpace(*cont2discrete(tuple(K), step, "bilinear")[:4])

        def holds(step: float) -> bool:
            return is_stable_sampled(plant, discrete(step), step)

        longest = 2 * _HOLD_SHARE * self.delay_margin  # The hold delays by half a step.
        with running(ranks_behind(self.result)):
            if not (stable := holds(dt)) or dt > longest:
                harm = "the hold uses up much of the delay margin" if stable else "it is unstable"
                # Sampling may also alias a resonance that the delay margin does not show.
                steps = min(longest, dt / 2) / 2.0 ** np.arange(_HALVINGS if longest else 0)
                advice = next((f" Use {step:.3g} at most." for step in steps if holds(step)), "")
                warn_of([Shortfall.SLOW_SAMPLING.note(step=dt, harm=harm, advice=advice)])
        return Discrete(*discrete(dt, own), dt=dt)

    @property
    def status(self) -> Status:
        if self.covered:
            return "covered"
        return "not covered" if self.check is None or self.check.stable is False else "unverified"

    def __repr__(self) -> str:
        status = self.status.replace("not", "NOT").replace("unverified", "UNVERIFIED")
        return (
            f"Design(order {self.controller.order}, margin {self.margin:.3g}, "
            f"H∞-gap estimate {self.gap:.3g}, {status})"
        )


def _narrow_controller(design: Design) -> StateSpace:
    if design.result is None:
        raise ModelError("this design does not hold the reduction that it rests on")
    K, _ = with_its_step(design.controller, "a controller")
    return ports_of(design.result).narrow_controller(K)


def cautions(design: Design) -> list[Note]:
    """Return what makes even a covered design fragile. An H2 design has no margin by its making."""
    assert design.result is not None
    notes = too_long(design.result.unstable_poles, design._hardware)
    if design.cost is not None and design.covered:
        if design.cost > (1 + NEARLY) * design._best_cost:
            excess = percent(design.cost / design._best_cost - 1)
            notes.append(Shortfall.COST_ABOVE_BEST.note(excess=excess))
        (low, high), phase, _ = design._estimates
        if low * _POOR_GAIN > 1 or high < _POOR_GAIN or phase < _POOR_PHASE:
            notes.append(Shortfall.POOR_MARGINS.note(low=low, high=high, phase=phase))
    return notes


def with_cautions(design: Design) -> Design:
    """Add them to the verdict. They are warnings if it is covered, and else shortfalls."""
    if not (notes := cautions(design)):
        return design
    if design.covered:
        warn_of(notes)
    shortfalls = design.shortfalls and design.shortfalls + kinds(notes)
    return replace(design, verdict=f"{design.verdict} {prose(notes)}", shortfalls=shortfalls)


def hardware_in(design: Design) -> Hardware | None:
    return design._hardware


def loop_of(design: Design) -> tuple[StateSpace, StateSpace]:
    """Return the surrogate as the controller sees it, and that, between the narrow ports."""
    K = _narrow_controller(design)
    assert design.result is not None
    return as_seen(reference_of(design.result).open_loop, K, design._hardware)


def design_controller(
    result: Result, *, relaxation: float = 1.1, time_limit: float | None = None
) -> Design:
    """Design the Glover-McFarlane controller for a reduced model.

    With margin b, it stabilizes every model whose H∞-gap to the reduced one is below b. That gap is
    only an estimate for the full model, so its loop is then searched as by :func:`check_loop`. Any
    verdict but "covered" comes with a warning.

    Parameters
    ----------
    result
        From any of the reduction methods.
    relaxation
        Aim at the best possible margin over this. Values near 1 make the controller very fast.
    time_limit
        Seconds after which the search of the loop is left undecided.

    Examples
    --------
    >>> from largegap import problems, reduce
    >>> design_controller(reduce(problems.convection_diffusion(20), 6)).covered
    True
    """
    if not isinstance(result, Result):
        raise ModelError(
            f"design_controller takes a reduction's result, not {type(result).__name__}"
        )
    require_positive("relaxation", relaxation)
    if relaxation <= 1:
        raise ModelError(f"relaxation must be above 1, not {relaxation!r}")
    with running(ranks_behind(result), time_limit):
        design = judged(result, relaxation)
        warn_unless_covered(design)
    return design


def judged(
    result: Result, relaxation: float, surrogate: Surrogate | None = None, order: int = 0
) -> Design:
    """Design and judge. ``surrogate`` is the result's own, if it is still open.

    Samples can take a higher ``order`` than the result has.
    """
    plant, reference = plant_of(result), reference_of(result)
    hardware = reference.weights.hardware if reference.weights else None
    if lagging := LaggingPlant(reference) if has_lag(reference) else None:
        plant = lagging.truncated(max(order, plant.order))
    shaped, best = central_controller(plant, relaxation)
    margin = stability_margin(plant, shaped)
    if not margin:
        raise NumericalError(
            f"rounding error spoils the controller, whose best margin would be {best:.1e}: a pole "
            "that is not stable is barely controllable or observable. Call stabilize, which scales "
            "the inputs and outputs"
        )
    margin, gap = (
        (lagging.margin(shaped), lagging.gap) if lagging else (margin, reference.hinf_gap(plant))
    )

    def design(verdict: str, check: LoopCheck | None, shortfalls: Iterable[Shortfall]) -> Design:
        return assembled(result, shaped, (margin, gap), verdict, check, shortfalls)

    controller = _unshaped(reference, shaped)
    origin = origin_of(result)
    if origin and (doubts := ambiguities(origin.system)):
        return design(f"Unverified. {prose(doubts)}", undecided(doubts), kinds(doubts))
    if notes := _objections(reference, plant.order, margin, gap):
        return design(f"Not covered. {prose(notes)}", None, kinds(notes))
    if origin is None:
        check = undecided([Shortfall.NO_FULL_MODEL.note()])
        return design(f"Unverified. {check.verdict}", check, check.shortfalls)
    with nullcontext(surrogate.model) if surrogate else open_model(*origin) as full:
        check = examine(full, controller, hardware, surrogate.all_shifts if surrogate else ())
        if Shortfall.MARGINAL_LOOP in check.shortfalls:  # The design had that pole to move.
            fault = blame(reference.whole.model, check.poles)
            return design(f"Not covered. {check.verdict} {fault}", check, check.shortfalls)
        if check.stable is False:
            if not (out_of_time() or lagging) and check.poles.size:
                gap = _corrected_gap(full, reference, check.poles, plant)
            gap = max(margin, gap)  # The loop proves that much.
            verdict = (
                f"Not covered. {check.verdict} With the modes there, the H∞-gap is about "
                f"{gap:.3g}, beside a margin of {margin:.3g}{_advice(reference)}."
            )
            return design(verdict, check, check.shortfalls)
    figures = f"The margin {margin:.3g} covers the estimated H∞-gap {gap:.3g}"
    if not result.converged:
        verdict = (
            f"Unverified. {figures}, but the reduction did not converge or failed its check; see "
            f"its notes, and try another order. {check.verdict}"
        )
        failures = [s for s in result.shortfalls if s in NOT_CONVERGED] or [Shortfall.FAILED_CHECK]
        return design(verdict, check, [*failures, *check.shortfalls])
    if check.stable is None:
        verdict = (
            f"Unverified. {figures}, but the full loop could not be confirmed. {check.verdict}"
        )
        if not limit_reached():
            verdict += " Simulate the loop, or add the damping that the real plant has."
        return design(verdict, check, check.shortfalls)
    return design(f"Covered. {figures}. {check.verdict}", check, ())


def assembled(
    result: Result,
    shaped: StateSpace,
    figures: tuple[float, float],
    verdict: str,
    check: LoopCheck | None,
    shortfalls: Iterable[Shortfall],
) -> Design:
    """Return the design of a controller for the ``shaped`` plant, with its margin and its gap."""
    reference, shortfalls = reference_of(result), tuple(dict.fromkeys(shortfalls))
    weights, ports = reference.weights, ports_of(result)
    hardware = weights.hardware if weights else None
    wide = ports.wide_controller(_unshaped(reference, shaped))
    K = as_controller(wide, ports.names, hardware, result)
    if weights and ports.narrowing:
        weights = weights.around(ports.narrowing)
    pre, post = (as_system(w) if w.order else w.D for w in weights[:2]) if weights else (None, None)
    return Design(
        K,
        *figures,
        not shortfalls,
        verdict,
        check,
        result,
        pre,
        post,
        shortfalls,
        _hardware=hardware,
    )


def _unshaped(reference: Reference, shaped: StateSpace) -> StateSpace:
    if not (weights := reference.weights):
        return shaped
    step = weights.hardware.step if weights.hardware else 0.0
    return from_w(weights.unshaped(shaped), step) if step else weights.unshaped(shaped)


def as_controller(
    K: StateSpace, names: tuple[Names, Names], hardware: Hardware | None, result: Result
) -> System:
    """``names`` are of the inputs and outputs of the plant. They pass hardware of their number."""
    drives, reads = (
        own if own and len(own) == count else None
        for own, count in zip(names, K.D.shape, strict=True)
    )
    step = hardware.step if hardware else 0.0
    return held_by(
        with_sample_time(as_system(K, reads, drives), step or None), ranks_behind(result)
    )


def _objections(reference: Reference, order: int, margin: float, gap: float) -> list[Note]:
    """Return what rules a design out before its loop is looked at."""
    if (hidden := reference.hidden[reference.hidden.real > 0]).size:
        fault = blame(reference.whole.model, hidden)
        return [Shortfall.UNSTABILIZABLE.note(poles=format_poles(hidden), blame=fault)]
    if margin > gap + reference.error.hinf:
        return []
    if notes := list(undamped_notes(reference, order)):
        return notes
    if limit_reached():
        return list(time_notes())
    figure = f"{gap:.3g}"
    if margin > gap:
        figure += f" and that estimate's error, {reference.error.hinf:.2g}"
    return [Shortfall.GAP_NOT_COVERED.note(margin=margin, gap=figure, advice=_advice(reference))]


def _advice(reference: Reference) -> str:
    """With weights, ``stabilize`` has tried the orders itself."""
    return "" if reference.weights else ": a higher order is needed"


def warn_unless_covered(design: Design) -> None:
    if not design.covered:
        warn(ConvergenceWarning(design.verdict, shortfalls=design.shortfalls))


def _corrected_gap(model: Model, old: Reference, poles: Array, plant: StateSpace) -> float:
    """Estimate the H∞-gap again, on a surrogate with the modes beside the loop's unstable poles."""
    places = (Pole(pole, 0.0) for pole in poles[poles.imag >= 0])
    known = old.search._replace(poles=(*places, *old.search.poles))
    surrogate = Surrogate(model, math.inf if old.exact else 0, known)
    if old.weights:
        surrogate.reweigh(old.weights)
    surrogate.refine(old.error)
    return Reference(surrogate).hinf_gap(plant)
