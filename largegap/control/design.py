"""The result of a controller design, whose classical margins are computed on first use."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from largegap.calls import call_context
from largegap.control.plant_list import CheckedPlant
from largegap.dense.scaling import well_scaled
from largegap.dense.statespace import StateSpace
from largegap.dense.weights import Hardware
from largegap.errors import (
    ConvergenceWarning,
    ModelError,
    public,
    require_positive_in_range,
    warn,
)
from largegap.loops.analysis import analysis_of, estimated_analysis
from largegap.loops.discretization import from_w, rational_loop
from largegap.loops.examination import LoopCheck, caveats_of, undecided
from largegap.loops.loop_check import FullLoop, check_stability, on_narrow_ports
from largegap.loops.loop_figures import AnalyzedModels, LoopAnalysis, notes_on
from largegap.loops.loop_model import LoopModel
from largegap.loops.margins import is_stable_sampled
from largegap.model.matrices import Names
from largegap.model.system import System, replicated_on, with_sample_time
from largegap.reduction.result import (
    Result,
    balanced_surrogate_of,
    origin_of,
    ports_of,
    ranks_of_result,
)
from largegap.shortfall import Note, Shortfall, warn_about
from largegap.solvers.interface import Array
from largegap.solvers.tall.ranks import SINGLE_PROCESS
from largegap.surrogate.standard_form import as_system, standard_form_and_sample_time

Status = Literal["covered", "not covered", "unverified"]
# The next step in the verdict on a covered design.
HOW_TO_APPLY = "Apply it as u = K y, after checking the gain, phase and delay margins."
# The fraction of the delay margin that the lag of a zero-order hold may use up.
_HOLD_FRACTION_OF_MARGIN = 0.25
# This many sample times, each half the last, are tried in search of one to advise.
_MAX_HALVINGS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A controller, with the evidence that it stabilizes the full model.

    :func:`stabilize`, :func:`regulate` and :func:`design_controller` return one. The figures of its
    ``loop``, among them the gain, phase and delay margins, are computed when they are first read.
    For several plants, each figure is the worst among them, and ``result`` is the reduction of the
    one whose weights were used.

    Attributes
    ----------
    controller
        K, for the feedback ``u = K y``. The sign is part of K. A sampled controller has discrete
        matrices, and its sample time as ``dt``.
    margin
        The normalized coprime factor stability margin of K on the reduced model, from 0 to 1. The
        verdict calls it the robustness margin.
    gap
        An estimate of the H∞-gap between the reduced and the full model.
    covered
        True only if the reduction passed its check, the margin exceeds the gap plus the error of
        that estimate, and the full model's loop was found stable. For a structure with no damping,
        passivity may take the place of the gap. For :func:`regulate`, the convergence of the cost
        takes its place.
    verdict
        The outcome in words, with the figures that matter and the next step.
    check
        The stability check of the full model's loop, or None if the design was ruled out before it.
    result
        The reduction that the design rests on.
    pre, post
        The weights of :func:`stabilize`, each a ``System`` or a matrix. The margin, the gap and
        the result are then those of the shaped plant ``post G pre``.
    shortfalls
        The reasons why the design is not covered. A covered design has none, unless it misses a
        specified ``max_sensitivity``.
    cost, open_loop_cost
        For :func:`regulate`, the H2 norm that it minimizes, with the controller and without.

    Examples
    --------
    >>> import largegap as lg
    >>> design = lg.stabilize(lg.System([[1.0]], [1.0], [1.0]))
    >>> design.covered, design.controller.order, design.margin > design.gap
    (True, 1, True)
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
    # Each plant of a design for a list or to a specification, and the index of the worst.
    _tuned_plants: tuple[CheckedPlant, ...] = field(default=(), kw_only=True)
    _worst: int = field(default=0, kw_only=True)
    # Any specified peak of the sensitivity, and the notes on what a covered design misses of that.
    _specified_peak: float | None = field(default=None, kw_only=True)
    _misses: tuple[Note, ...] = field(default=(), kw_only=True)

    @cached_property
    def gain_margin(self) -> tuple[float, float]:
        """The range of factors on the gain, in all channels at once, that leave the loop stable.

        It is confirmed on the full model, to 1%, when it is first read.

        Returns
        -------
        tuple of float
            The least and the greatest factor, which are 0 and infinity where there is no limit.
            Both are 1 if the loop is not stable.

        Warns
        -----
        ConvergenceWarning
            If the margin could not be confirmed, and is only an estimate.

        Examples
        --------
        >>> import largegap as lg
        >>> low, high = lg.stabilize(lg.System([[1.0]], [1.0], [1.0])).gain_margin
        >>> 0 < low < 1 < high
        True
        """
        lows, highs = zip(*(loop.gain_margin for loop in self._analyses_for("gain")), strict=True)
        return max(lows), min(highs)

    @cached_property
    def phase_margin(self) -> float:
        """The largest phase shift, in all channels at once, that leaves the loop stable.

        It is confirmed on the full model, to 1%, when it is first read.

        Returns
        -------
        float
            The angle in degrees: 180 where there is no limit, and 0 if the loop is not stable.

        Warns
        -----
        ConvergenceWarning
            If the margin could not be confirmed, and is only an estimate.

        Examples
        --------
        >>> import largegap as lg
        >>> lg.stabilize(lg.System([[1.0]], [1.0], [1.0])).phase_margin > 45
        True
        """
        return min(loop.phase_margin for loop in self._analyses_for("phase"))

    @cached_property
    def delay_margin(self) -> float:
        """The longest additional delay, in all channels at once, that leaves the loop stable.

        It is confirmed on the full model, to 1%, when it is first read.

        Returns
        -------
        float
            The delay in the model's unit of time: infinite where there is no limit, and 0 if the
            loop is not stable.

        Warns
        -----
        ConvergenceWarning
            If the margin could not be confirmed, and is only an estimate.

        Examples
        --------
        >>> import largegap as lg
        >>> 0 < lg.stabilize(lg.System([[1.0]], [1.0], [1.0])).delay_margin < 1
        True
        """
        return min(loop.delay_margin for loop in self._analyses_for("delay"))

    @cached_property
    def loop(self) -> LoopAnalysis:
        """The analysis of the loop around the full model, as :func:`analyze_loop` gives it.

        It is computed when it, or one of the three margins, is first read. For several plants it is
        that of the worst.

        Returns
        -------
        LoopAnalysis
            The peaks of the sensitivities, the crossover, the margins and the curves.

        Warns
        -----
        ConvergenceWarning
            If a figure could not be confirmed, and is only an estimate.

        Examples
        --------
        >>> import largegap as lg
        >>> design = lg.stabilize(lg.System([[1.0]], [1.0], [1.0]))
        >>> design.loop.stable, design.loop.phase_margin == design.phase_margin
        (True, True)
        """
        return self.loops[self._worst]

    @cached_property
    def loops(self) -> tuple[LoopAnalysis, ...]:
        """The analysis of the loop around each of the design's plants, in their order.

        Returns
        -------
        tuple of LoopAnalysis
            One for each plant that was listed, or else ``loop`` alone.

        Warns
        -----
        ConvergenceWarning
            If a figure could not be confirmed, and is only an estimate.

        Examples
        --------
        >>> import largegap as lg
        >>> plants = [lg.System([[pole]], [1.0], [1.0]) for pole in (-1.0, 1.0)]
        >>> [loop.stable for loop in lg.stabilize(plants).loops]
        [True, True]
        """
        return self._analyses_for()

    def _analyses_for(self, *figures: str) -> tuple[LoopAnalysis, ...]:
        """Return the loops' analyses, and warn if those ``figures``, or any, are only estimates."""
        for analysis in self._analyses:
            warn_about(notes_on(analysis, *figures))
        return self._analyses

    @cached_property
    @public
    def _analyses(self) -> tuple[LoopAnalysis, ...]:
        """The analysis of each plant's loop, for which its full model is opened again."""
        K, _ = standard_form_and_sample_time(self.controller, "a controller")
        return tuple(_analysis_of(plant, K, self._hardware) for plant in plants_of(self))

    @public
    def sampled(self, dt: float) -> Any:
        """Return the controller in discrete time, by Tustin's rule.

        A controller that was designed for a sample time is returned as it is.

        Parameters
        ----------
        dt
            The sample time. The controller's output is to go through a zero-order hold.

        Returns
        -------
        scipy.signal.StateSpace
            The discrete controller, which :func:`check_loop`, :func:`simulate` and :func:`save`
            accept.

        Raises
        ------
        ModelError
            If ``dt`` is not positive, or the controller was designed for another sample time.

        Warns
        -----
        ConvergenceWarning
            If the sampled loop is unstable, or the hold uses over a quarter of the delay margin.

        Examples
        --------
        >>> import largegap as lg
        >>> plant = lg.System([[1.0]], [1.0], [1.0])
        >>> K = lg.stabilize(plant).sampled(0.01)
        >>> K.dt, lg.check_loop(plant, K).stable
        (0.01, True)
        """
        from scipy.signal import StateSpace as Discrete

        require_positive_in_range("dt", dt)
        matrices, own_step = standard_form_and_sample_time(self.controller, "a controller")
        if own_step:
            if not math.isclose(own_step, dt):
                raise ModelError(f"this controller was designed for the sample time {own_step:g}")
            return Discrete(*matrices, dt=own_step)
        plant, controller = loop_of(self)

        def is_stable_at(step: float) -> bool:
            """Tell whether the loop around the surrogate is stable with that sample time."""
            return is_stable_sampled(plant, from_w(controller, step), step)

        # The hold delays by half a step.
        longest = 2 * _HOLD_FRACTION_OF_MARGIN * self.delay_margin
        with call_context(ranks_of_result(self.result)):
            stable = is_stable_at(dt)
            if not stable or dt > longest:
                harm = "the hold uses up much of the delay margin" if stable else "it is unstable"
                # Sampling may also alias a resonance that the delay margin does not show.
                steps = min(longest, dt / 2) / 2.0 ** np.arange(_MAX_HALVINGS if longest else 0)
                advice = " Design for it, by giving sample_time to stabilize or regulate."
                for step in steps:
                    if is_stable_at(step):
                        advice = f" Use {step:.3g} at most."
                        break
                warn_about([Shortfall.SLOW_SAMPLING.note(step=dt, harm=harm, advice=advice)])
        return Discrete(*from_w(matrices, dt), dt=dt)

    @property
    def status(self) -> Status:
        """The outcome of the design, in a word or two.

        Returns
        -------
        str
            ``"covered"`` if ``covered`` is true; ``"not covered"`` if the design was ruled out, as
            by too large a gap or an unstable full loop; or ``"unverified"`` if the evidence is
            incomplete.

        Examples
        --------
        >>> import largegap as lg
        >>> lg.stabilize(lg.System([[1.0]], [1.0], [1.0])).status
        'covered'
        """
        if self.covered:
            return "covered"
        return "not covered" if self.check is None or self.check.stable is False else "unverified"

    def __repr__(self) -> str:
        """Return one line with the design's order, margin and gap, and whether it is covered."""
        status = self.status.replace("not", "NOT").replace("unverified", "UNVERIFIED")
        return (
            f"Design(order {self.controller.order}, margin {self.margin:.3g}, "
            f"H-infinity gap estimate {self.gap:.3g}, {status})"
        )


def plants_of(design: Design) -> tuple[CheckedPlant, ...]:
    """Return the reduction and the check of each plant that a controller was designed for."""
    if design.result is None:
        raise ModelError("this design does not hold the reduction that it rests on")
    return design._tuned_plants or (CheckedPlant(design.result, design.check),)


def analyses_of(design: Design) -> tuple[LoopAnalysis, ...]:
    """Return the analysis of a design's loop with each of its plants, for a report or a plot.

    Unlike ``design.loops``, it does not warn about figures that are unconfirmed.
    """
    return design._analyses


def index_of_worst_plant(design: Design) -> int:
    """Return the index of the plant whose loop is a design's worst."""
    return design._worst


def _analysis_of(plant: CheckedPlant, K: StateSpace, hardware: Hardware | None) -> LoopAnalysis:
    """Return the analysis of the loop of K around one plant of a design.

    If its full model (``origin``) was not kept, the figures are those of the design's surrogate.
    """
    result, check = plant
    origin, ports = origin_of(result), ports_of(result)
    source = AnalyzedModels(origin, K, ports)
    K, hardware = on_narrow_ports(K, hardware, ports)
    if origin is None:
        with call_context(SINGLE_PROCESS):
            loop = LoopModel(balanced_surrogate_of(result).open_loop_schur, K, hardware)
            return estimated_analysis(loop, undecided([Shortfall.NO_FULL_MODEL.note()]), source)
    with origin.opened() as full:
        if check is None or Shortfall.TIME_LIMIT in check.shortfalls:
            check = check_stability(full, K, hardware, list_all=False)
        return analysis_of(FullLoop(full, K, hardware), check, source)


def covered_verdict(check: LoopCheck, details: str, plants: int = 1) -> str:
    """Return the verdict on a covered design: the outcome, the check's caveats, and ``details``.

    With several ``plants``, the check is that of the worst.
    """
    outcome = "Covered. The controller stabilizes the full model."
    if plants > 1:
        outcome = (
            f"Covered. The controller stabilizes each of the {plants} full models, which says "
            "nothing of plants between them."
        )
    parts = [outcome, caveats_of(check), details]
    return " ".join(part for part in parts if part)


def narrow_controller_of(design: Design) -> StateSpace:
    """Return a design's controller as dense arrays, between the narrow ports of its reduction.

    The surrogate and the opened full model have those ports, so loops are closed with this form.
    """
    if design.result is None:
        raise ModelError("this design does not hold the reduction that it rests on")
    K, _ = standard_form_and_sample_time(design.controller, "a controller")
    return ports_of(design.result).narrow_controller(K)


def is_tuned(design: Design) -> bool:
    """Tell whether a controller was optimized directly, and not designed on a reduced model.

    Such a design records the plants that it was tuned for. Its report has no reduced model to show.
    """
    return bool(design._tuned_plants)


def hardware_of_design(design: Design) -> Hardware | None:
    """Return the hardware that a controller was designed for, or None if there is none.

    The report and the summary describe it, and include it in the loop that they show.
    """
    return design._hardware


def loop_of(design: Design) -> tuple[StateSpace, StateSpace]:
    """Return a design's surrogate with its hardware, and its controller, between the narrow ports.

    The surrogate is taken without any weights (``open_loop``). A delay becomes a Padé approximant,
    and a sampled loop is mapped to the w-plane. Plots are computed on this small loop.
    """
    K = narrow_controller_of(design)
    assert design.result is not None
    return rational_loop(balanced_surrogate_of(design.result).open_loop, K, design._hardware)


def as_controller(
    K: StateSpace, names: tuple[Names, Names], hardware: Hardware | None, result: Result
) -> System:
    """Return a dense controller as a well-scaled ``System``, with its port names and sample time.

    Its ports take the names that the hardware has for them, or else ``names``, those of the plant's
    inputs and outputs, if their number fits. It is replicated on the MPI ranks of the ``result``.
    """

    def port_names(of_hardware: Names, of_plant: Names, count: int) -> Names:
        """Return the controller's port names on one side: the hardware's, or else the plant's.

        The plant's names serve only if there are ``count`` of them. Otherwise the result is None.
        """
        if of_hardware:
            return of_hardware
        return of_plant if of_plant and len(of_plant) == count else None

    hardware_names = hardware.names if hardware else (None, None)
    drives = port_names(hardware_names[0], names[0], K.D.shape[0])
    reads = port_names(hardware_names[1], names[1], K.D.shape[1])
    step = hardware.step if hardware else 0.0
    system = as_system(well_scaled(K, sampled=bool(step)), reads, drives)
    return replicated_on(with_sample_time(system, step or None), ranks_of_result(result))


def warn_unless_covered(design: Design) -> None:
    """Issue the verdict as a ``ConvergenceWarning``, unless the design is covered."""
    if not design.covered:
        warn(ConvergenceWarning(design.verdict, shortfalls=design.shortfalls))
