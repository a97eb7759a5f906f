"""What a design says besides its verdict: its weaknesses, and whether it meets a specification."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from largegap.control.design import HOW_TO_APPLY, Design, narrow_controller_of, plants_of
from largegap.control.h2_synthesis import COST_TOLERANCE
from largegap.control.limits import excessive_lag_notes
from largegap.loops.loop_model import LoopModel
from largegap.loops.margins import margins
from largegap.reduction.result import (
    balanced_surrogate_of,
)
from largegap.shortfall import Note, Shortfall, distinct_shortfalls, joined_text, warn_about
from largegap.wording import percent

# A gain margin below this factor is poor.
POOR_GAIN_MARGIN = 1.5
# A phase margin below this many degrees is poor.
POOR_PHASE_MARGIN = 30.0


def cautions(design: Design) -> list[Note]:
    """Return notes on the weaknesses that even a covered design can have.

    Any design may miss its specification, or have a lag that is too long for its unstable poles. An
    H2 design may also cost more than the optimum ``_best_cost`` in the H2 norm, or have poor
    margins, since H2 optimality guarantees none. ``_misses`` holds the notes on a missed
    specification, and ``cost`` is None unless it is an H2 design. The margins are the classical
    gain and phase margins, on each plant's surrogate.
    """
    plants = plants_of(design)
    unstable_poles = np.concatenate([result.unstable_poles for result, _ in plants])
    notes = [*design._misses, *excessive_lag_notes(unstable_poles, design._hardware)]
    if design.cost is not None and design.covered:
        if design.cost > (1 + COST_TOLERANCE) * design._best_cost:
            excess = percent(design.cost / design._best_cost - 1)
            notes.append(Shortfall.COST_ABOVE_BEST.note(excess=excess))
        K, hardware = narrow_controller_of(design), design._hardware
        surrogates = (balanced_surrogate_of(result).open_loop_schur for result, _ in plants)
        found = [margins(LoopModel(surrogate, K, hardware)) for surrogate in surrogates]
        low, high = max(each.gain[0] for each in found), min(each.gain[1] for each in found)
        phase = min(each.phase for each in found)
        if low * POOR_GAIN_MARGIN > 1 or high < POOR_GAIN_MARGIN or phase < POOR_PHASE_MARGIN:
            notes.append(Shortfall.POOR_MARGINS.note(low=low, high=high, phase=phase))
    return notes


def with_cautions(design: Design) -> Design:
    """Return the design with the notes on its weaknesses added to the verdict.

    Weaknesses are such things as poor margins or too long a lag. A covered design stays covered,
    and they are issued as warnings. In any other design they are added to the shortfalls.
    ``stabilize`` and ``regulate`` pass their design through this before they return it.
    """
    notes = cautions(design)
    if not notes:
        return design
    shortfalls = design.shortfalls
    if design.covered:
        warn_about(notes)
    else:
        shortfalls += distinct_shortfalls(notes)
    return _changed(design, verdict=f"{design.verdict} {joined_text(notes)}", shortfalls=shortfalls)


def with_specification(design: Design, peak: float, misses: Sequence[Note]) -> Design:
    """Return a covered design that records its specification, and whether it meets that.

    ``peak`` is the user's limit on the sensitivity peak, and ``misses`` are the notes on how the
    design misses the specification, which become its shortfalls. If there are none, the verdict
    says that the limit is met, just before its sentence on how to apply the controller.
    ``_analyses`` has the figures of the loop with each plant.
    """
    reached = max(loop.sensitivity_peak for loop in design._analyses)
    verdict = design.verdict
    if not misses:
        met = f"Its sensitivity peaks at {reached:.3g}, within the specified {peak:g}."
        verdict = verdict.replace(HOW_TO_APPLY, f"{met} {HOW_TO_APPLY}")
    shortfalls = distinct_shortfalls(misses)
    return _changed(
        design, verdict=verdict, shortfalls=shortfalls, _specified_peak=peak, _misses=tuple(misses)
    )


def specified_peak_of(design: Design) -> float | None:
    """Return the sensitivity peak that a covered design was to meet, or None if there was none.

    The report quotes it when it says that the specification is met.
    """
    return design._specified_peak


def misses_specification(design: Design) -> bool:
    """Tell whether a design, covered or not, misses the peak or crossover that was specified.

    ``_misses`` holds the notes on what was missed. The report asks this to describe the design.
    """
    return bool(design._misses)


def _changed(design: Design, **fields: Any) -> Design:
    """Return a design with other values of some fields, but with the same analyses of its loops.

    ``_analyses`` caches the figures of the loop with each plant. They are expensive to compute, and
    ``dataclasses.replace`` alone would drop them.
    """
    changed = replace(design, **fields)
    if "_analyses" in vars(design):
        vars(changed)["_analyses"] = design._analyses
    return changed
