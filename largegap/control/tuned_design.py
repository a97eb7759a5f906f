"""Design for several plants, or to a peak of the sensitivity, by optimizing the controller itself.

Each plant gets its surrogate as for a design of its own, and is then closed again. All are shaped
by the weights of the plant with the median gain. One controller is tuned on those small models, and
its loop is then checked on each full model in turn.
"""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from largegap.budget import exceeded_time_limit, out_of_time, reserving_time
from largegap.control import central_design
from largegap.control.cautions import with_specification
from largegap.control.central_design import ShapingTask
from largegap.control.controller import assemble_design, controller_for_plant
from largegap.control.design import HOW_TO_APPLY, Design, analyses_of, covered_verdict, plants_of
from largegap.control.plant_list import (
    CheckedPlant,
    about_plant,
    checked_plants,
    conflict_note,
    failed_check_notes,
    plant_name,
    share_of_time_for_plant,
    unstabilizable_notes,
    worst_plant,
)
from largegap.control.shaped_loops import ShapedLoops, Specification
from largegap.control.shaped_plant import NEGLIGIBLE_HANKEL_FRACTION_IN_TUNING, ShapedPlant
from largegap.control.tuning import TunedController, Tuning
from largegap.dense.weighted_error import H2AndHinfNorms
from largegap.dense.weights import Weights
from largegap.errors import ModelError, NumericalError
from largegap.model.contract import OpeningOptions
from largegap.model.ports import Ports
from largegap.reduction.candidates import truncation
from largegap.reduction.result import Result, balanced_surrogate_of
from largegap.reduction.shortfalls import as_result, undamped_notes
from largegap.shortfall import Note, Shortfall, distinct_shortfalls, joined_text, with_time_limit
from largegap.solvers.interface import Array
from largegap.surrogate.gap_measure import Gap
from largegap.surrogate.prepared import FullModel, public_call_on
from largegap.surrogate.snapshot import Round
from largegap.wording import format_frequency, plural

log = logging.getLogger(__name__)

# The surrogate's error, as a fraction of its plant's own margin. A peak of the sensitivity needs
# the second, since it is to be met and not just estimated.
_ERROR_FRACTION = 0.01
_ERROR_FRACTION_FOR_PEAK = 0.003
# The most designs that are made, each on surrogates that are ten times as accurate as the last.
_MAX_ATTEMPTS = 3
# The crossover must be within this fraction of the bandwidth.
_CROSSOVER_TOLERANCE = 0.1
# The factors on the bandwidth that are tried in turn where a peak cannot be met: for a plant with
# no growing pole, and for one with such a pole, which may need a faster loop.
_STABLE_BANDWIDTH_FACTORS = 1 / 2, 1 / 4, 1 / 10, 1 / 30, 2, 4
_UNSTABLE_BANDWIDTH_FACTORS = 2, 1 / 2, 4, 1 / 4, 10, 1 / 10
# The bandwidth that is advised is brought within this factor of one that failed.
_BANDWIDTH_RESOLUTION = 1.25


class _PlantSurrogate(NamedTuple):
    """What is kept of one plant while it is closed.

    Attributes
    ----------
    result
        Its reduction, to the order that a design of its own would have. This holds the surrogate.
    last_round
        The surrogate's last round, from which its error is estimated under other weights.
    """

    result: Result
    last_round: Round

    @property
    def weights(self) -> Weights:
        """The loop-shaping weights under which this plant's surrogate was refined.

        Tuning shapes all of its plants by the weights of one of them.
        """
        weights = balanced_surrogate_of(self.result).weights
        assert weights is not None
        return weights

    def shaped_by(self, weights: Weights) -> ShapedPlant:
        """Return this plant's surrogate under these weights, as a shaped plant for tuning.

        All plants must share one set of weights, which may not be those that this surrogate was
        refined under. Its error is then estimated again, as the gap under the new weights between
        the surrogates after and before the ``last_round``, and the larger estimate is kept.
        ``result`` holds the surrogate, and ``open_loop`` is that without weights.
        """
        balanced = balanced_surrogate_of(self.result)
        if weights is balanced.weights:
            return ShapedPlant.of(balanced, NEGLIGIBLE_HANKEL_FRACTION_IN_TUNING)
        error = max(balanced.error.hinf, Gap(weights)(*self.last_round[:2]).error.hinf)
        return ShapedPlant(balanced.open_loop, weights, error, NEGLIGIBLE_HANKEL_FRACTION_IN_TUNING)


class TunedDesigner:
    """One call's design of a controller for the ``plants``, with any limit on its sensitivity."""

    def __init__(
        self,
        plants: Sequence[FullModel],
        options: OpeningOptions,
        task: ShapingTask,
        max_sensitivity: float | None,
    ) -> None:
        """Set up the design by tuning of one loop-shaping controller for all the ``plants``.

        ``stabilize`` uses it for several plants, or where the user limits the sensitivity peak to
        ``max_sensitivity``. ``options`` say how to open the plants, and the ``task`` has the user's
        hardware, weights, bandwidth, integral action and limit on the order.
        """
        self._plants, self._options = plants, options
        self._task, self._peak = task, max_sensitivity

    def design(self) -> Design:
        """Tune one controller for the plants, and return it with its verdict on every full model.

        It is tuned on surrogates, under the weights of the plant with the index ``reference``. If a
        full model shows that its surrogate has misled the descent, the design is repeated on better
        surrogates, which include the modes at any unstable poles of the loop. ``_peak`` is the
        user's limit on the sensitivity peak, or None, and ``_task`` has the other options.
        ``found.objective`` is the inverse of the worst margin, and is infinite if a loop is
        unstable.
        """
        fraction = _ERROR_FRACTION_FOR_PEAK if self._peak else _ERROR_FRACTION
        weights, poles = None, [np.empty(0)] * len(self._plants)
        for _ in range(_MAX_ATTEMPTS):
            with reserving_time(reserved_fraction=0.6):
                surrogates = self._surrogates(self._task, fraction, weights, poles)
            is_hopeless = bool(unstabilizable_notes([each.result for each in surrogates]))
            tuning, reference = self._tuning(surrogates, self._task.bandwidth, self._peak)
            with reserving_time(reserved_fraction=0.5):
                found = tuning.smallest_of_the_best(*self._orders(surrogates), is_hopeless)
            design = self._verified(surrogates, reference, tuning.loops, found)
            misses = design.covered and self._misses(design, reference)
            is_misled = design.status == "not covered" or (misses and found.excess == 1)
            if is_hopeless or found.objective == math.inf or not is_misled or out_of_time():
                break
            weights, fraction = surrogates[reference].weights, fraction / 10
            poles = [np.empty(0) if c is None else c.poles for _, c in plants_of(design)]
        if not (self._peak and design.covered):
            return design
        notes = self._miss_notes(design, reference, surrogates) if misses else []
        return with_specification(design, self._peak, notes)

    def _surrogates(
        self,
        task: ShapingTask,
        fraction: float,
        weights: Weights | None = None,
        poles: Sequence[Array] = (),
    ) -> list[_PlantSurrogate]:
        """Open each plant in turn, and return the surrogates on which a controller is tuned.

        A plant is shaped by the ``weights``, or else as the user's ``task`` would shape it alone.
        Its surrogate is refined until the H∞ error is that ``fraction`` of the margin that its own
        controller aims at. It includes the modes near the plant's entry of ``poles``, which are the
        unstable closed-loop poles of an earlier attempt. Each surrogate comes with an LQG-BT to the
        order of the plant's own controller.
        """
        surrogates = []
        for j, plant in enumerate(self._plants):
            with (
                share_of_time_for_plant(j, len(self._plants)),
                public_call_on(plant, self._options) as call,
            ):
                workspace = central_design.workspace_for(call, task, Ports())
                if weights:
                    workspace.set_weights(weights)
                else:
                    central_design.shape(workspace, task)
                if poles and poles[j].size:
                    workspace.include(list(poles[j][poles[j].imag >= 0]))
                workspace.refine(
                    lambda each: (
                        None,
                        H2AndHinfNorms(math.inf, fraction * central_design.target_margin(each)),
                    )
                )
                balanced = workspace.balanced
                highest = central_design.highest_order(balanced, task)
                if balanced.has_too_many_undamped_modes:
                    cause = joined_text(undamped_notes(balanced, balanced.least_order))
                    raise ModelError(f"no controller can be tuned without damping. {cause}")
                order = central_design.least_order(balanced, highest)
                candidate = truncation(balanced, min(order, balanced.model.order))
                result, _ = as_result(workspace, candidate, "lqg-bt", order, False)
                surrogates.append(_PlantSurrogate(result, workspace.snapshot.last_round))
        return surrogates

    def _tuning(
        self, surrogates: Sequence[_PlantSurrogate], bandwidth: float | None, peak: float | None
    ) -> tuple[Tuning, int]:
        """Return the search for a controller, and the index of the plant whose weights it uses.

        All plants must be shaped by the same weights, and those of the plant with the median gain
        are taken. A ``bandwidth`` is the crossover wanted for that plant. Gains are compared there,
        or else at the rate of the first plant's most important states. ``peak`` is the limit on the
        sensitivity peak. Without it, the search has no specification.
        """
        balanced = [balanced_surrogate_of(each.result) for each in surrogates]
        rate = bandwidth or ShapedPlant.rate_of(balanced[0].factors)
        point = np.array([1j * rate if bandwidth else (1 + 1j) * rate])
        gains = [
            np.linalg.norm(surrogates[0].weights.shaped_response(G, point))
            for G in (each.open_loop_schur.values(point) for each in balanced)
        ]
        reference = int(np.argsort(gains)[len(gains) // 2])
        weights = surrogates[reference].weights
        specification = None
        if peak:
            step = weights.hardware.step if weights.hardware else 0.0
            if bandwidth and step:  # The loops are in the w-plane.
                bandwidth = 2 / step * math.tan(bandwidth * step / 2)
            specification = Specification(peak, bandwidth, reference)
        plants = [each.shaped_by(weights) for each in surrogates]
        return Tuning(ShapedLoops(plants, specification)), reference

    def _orders(self, surrogates: Sequence[_PlantSurrogate]) -> tuple[list[int], float]:
        """Return the order of each plant's own controller, and the highest that is allowed.

        Tuning starts from the former, which are the orders of the reduced models ``rom``. The
        latter is the user's ``max_order`` less the states of the weights, which the final
        controller includes.
        """
        weight_states = max(each.weights.order for each in surrogates)
        return [each.result.rom.order for each in surrogates], self._task.max_order - weight_states

    def _verified(
        self,
        surrogates: Sequence[_PlantSurrogate],
        reference: int,
        loops: ShapedLoops,
        found: TunedController,
    ) -> Design:
        """Return the design for a tuned controller, after checking each full model's loop.

        ``found.K`` is the controller for the shaped plants in ``loops``. They have the weights of
        the plant with the index ``reference``, which are multiplied into it for the check. The
        design has the least margin and the largest gap of any plant. No loop is checked if the
        surrogates already rule the controller out.
        """
        results = [each.result for each in surrogates]
        margins = [plant.margin(found.K) for plant in loops.plants]
        gaps = [plant.gap for plant in loops.plants]
        plants = [CheckedPlant(result, None) for result in results]
        notes = self._reasons_not_covered(results, loops, found, margins, gaps)
        if not notes:
            balanced = balanced_surrogate_of(results[reference])
            K = controller_for_plant(balanced, found.K)
            plants = checked_plants(results, K, self._task.hardware)
            notes = failed_check_notes(plants)
        worst = worst_plant(plants, [-margin for margin in margins])
        check = plants[worst].check
        if notes:
            status = "Unverified." if check is not None and check.stable is None else "Not covered."
            verdict = f"{status} {joined_text(notes)}"
        else:
            assert check is not None
            which = f"is at least {min(margins):.3g}, that for {plant_name(worst)}"
            if len(plants) == 1:
                which = f"is {min(margins):.3g}"
            details = f"Its robustness margin {which}. {HOW_TO_APPLY}"
            verdict = covered_verdict(check, details, len(plants))
        shortfalls = distinct_shortfalls(notes)
        design = assemble_design(
            results[reference], found.K, min(margins), max(gaps), verdict, check, shortfalls
        )
        return replace(design, _tuned_plants=tuple(plants), _worst=worst)

    def _reasons_not_covered(
        self,
        results: Sequence[Result],
        loops: ShapedLoops,
        found: TunedController,
        margins: Sequence[float],
        gaps: Sequence[float],
    ) -> list[Note]:
        """Return the notes that rule a tuned controller out on the surrogates alone, if any.

        They spare the expensive checks of the full models. A plant may have a hidden growing pole,
        or the controller ``found.K`` may have a margin on it that does not exceed its gap to the
        full model. A margin of 0 means an unstable loop, and among several plants the note then
        names the two that conflict most. ``results`` are the plants' reductions.
        """
        is_order_limited = found.K.order + loops.plants[0].weights.order >= self._task.max_order
        notes = unstabilizable_notes(results)
        if notes:
            return notes
        if not min(margins) and len(results) > 1:
            return with_time_limit([conflict_note(loops, found.K, is_order_limited)])
        advice = ": allow a higher max_order" if is_order_limited else ""
        for j, (margin, gap) in enumerate(zip(margins, gaps, strict=True)):
            if margin <= gap:
                note = Shortfall.GAP_NOT_COVERED.note(
                    margin=margin, gap=f"{gap:.3g}", advice=advice
                )
                notes += about_plant(j, len(results), [note])
        return with_time_limit(notes) if notes else []

    def _misses(self, design: Design, reference: int) -> bool:
        """Tell whether a full model's loop misses any specified peak or crossover.

        The controller was tuned on surrogates, so its figures must be confirmed. ``_peak`` is the
        user's limit on the sensitivity peak, and without it there is no specification. The
        bandwidth is the crossover wanted for the plant with the index ``reference``.
        """
        if not self._peak:
            return False
        loops, bandwidth = analyses_of(design), self._task.bandwidth
        if max(loop.sensitivity_peak for loop in loops) > self._peak:
            return True
        return bool(
            bandwidth
            and not abs(loops[reference].crossover / bandwidth - 1) <= _CROSSOVER_TOLERANCE
        )

    def _miss_notes(
        self, design: Design, reference: int, surrogates: Sequence[_PlantSurrogate]
    ) -> list[Note]:
        """Return the notes on a design that misses its specification, with what would help.

        The note sets what was reached against the user's limit ``_peak`` on the sensitivity peak,
        and against any bandwidth, which is the crossover wanted for the plant with the index
        ``reference``. If a bandwidth was given, others are tried, to advise one that allows the
        peak.
        """
        loops, task = analyses_of(design), self._task
        asked = f"A sensitivity peak of {self._peak:g}"
        reached = f"a peak of {max(loop.sensitivity_peak for loop in loops):.4g}"
        advice = "Allow a higher peak, or give a bandwidth."
        if task.bandwidth:
            asked += f" with the crossover at {format_frequency(task.bandwidth)}"
            crossover = loops[reference].crossover
            reached += (
                " and no crossover"
                if math.isnan(crossover)
                else f" with the crossover at {format_frequency(crossover)}"
            )
            is_unstable = any((each.result.unstable_poles.real > 0).any() for each in surrogates)
            advice = self._bandwidth_advice(task.bandwidth, is_unstable)
        if design.controller.order >= task.max_order:
            advice += " A higher max_order may help too."
        note = Shortfall.SPECIFICATION_NOT_MET.note(
            asked=asked,
            states=plural(design.controller.order, "state"),
            reached=reached,
            advice=advice,
        )
        return with_time_limit([note])

    def _bandwidth_advice(self, asked: float, is_unstable: bool) -> str:
        """Return a sentence that advises a bandwidth at which the sensitivity peak can be met.

        It goes into the verdict of a design that misses the user's limit on that peak at the
        bandwidth ``asked``. Other bandwidths are tried by designing for them, until one succeeds.
        That is then moved towards the nearest failure by bisection. If a plant has a growing pole
        (``is_unstable``), it may need a faster loop, so higher bandwidths are tried earlier.
        """
        factors = _UNSTABLE_BANDWIDTH_FACTORS if is_unstable else _STABLE_BANDWIDTH_FACTORS
        failed = [asked]
        for factor in factors:
            met = float(f"{asked * factor:.3g}")
            if self._can_meet_peak_at(met):
                break
            failed.append(met)
        else:
            if exceeded_time_limit():
                return "There was no time to find a bandwidth at which the peak can be met."
            low, high = map(format_frequency, (min(failed), max(failed)))
            return f"No bandwidth from {low} to {high} was found to allow it. Allow a higher peak."
        nearest = min(failed, key=lambda other: abs(math.log(other / met)))
        while abs(math.log(nearest / met)) > math.log(_BANDWIDTH_RESOLUTION):
            middle = float(f"{math.sqrt(nearest * met):.3g}")
            met, nearest = (middle, nearest) if self._can_meet_peak_at(middle) else (met, middle)
        return f"The peak can be met at a bandwidth of {format_frequency(met)}."

    def _can_meet_peak_at(self, bandwidth: float) -> bool:
        """Tell whether a design for another bandwidth clearly meets the peak on the surrogates.

        ``_peak`` is the user's limit on the sensitivity peak. It is tightened slightly here, since
        the answer becomes advice to the user and no full model is checked. A bandwidth at or above
        the Nyquist frequency of a sampled loop is refused.
        """
        assert self._peak is not None
        hardware = self._task.hardware
        if out_of_time() or (hardware and bandwidth * hardware.step >= math.pi):
            return False
        log.info("trying the bandwidth %s", format_frequency(bandwidth))
        with suppress(ModelError, NumericalError):
            task = self._task._replace(bandwidth=bandwidth)
            surrogates = self._surrogates(task, _ERROR_FRACTION_FOR_PEAK)
            tuning, _ = self._tuning(surrogates, bandwidth, self._peak**0.98)
            return tuning.best(*self._orders(surrogates), until_met=True).excess == 1
        return False
