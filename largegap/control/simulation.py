"""Time stepping of any model, alone or in feedback."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from largegap.budget import keeping_back, out_of_time
from largegap.calls import running
from largegap.control.arguments import loop_parts
from largegap.control.stepping import NODES, Stepper, corrections, exact, implicit
from largegap.dense.feedback import signal_maps, small_loop
from largegap.dense.precision import ROOT_EPS
from largegap.dense.statespace import StateSpace
from largegap.dense.weights import constant
from largegap.errors import ModelError, require_positive
from largegap.model.contract import Solving
from largegap.model.matrices import dense, real_matrix
from largegap.model.opening import ClosedLoop, ambiguities, explicit_form, is_small, open_model
from largegap.model.system import System, ranks_of, require_system
from largegap.shortfall import Note, Shortfall, kinds, time_notes, warn_of
from largegap.solvers.interface import Array, Backend
from largegap.stability.search import PoleSearch
from largegap.surrogate.standard_form import standard_form

log = logging.getLogger(__name__)

# The steps are halved until there are this many, or at least four times.
_MOST_STEPS, _HALVINGS = 100_000, 4
_OVERFLOW = 1e150

Signal = Callable[[float], Array]


@dataclass(frozen=True, eq=False)
class Simulation:
    """The times ``t``, and a row for each of the outputs ``y`` and of the whole input ``u``.

    ``x`` has the states likewise, for a model of up to 200 with no E, such as a reduced one.
    """

    t: Array
    y: Array
    u: Array
    shortfalls: tuple[Shortfall, ...] = ()
    x: Array | None = None


class _Dynamics(NamedTuple):
    """The loop from ``[d; r]`` to ``[y; u]`` and perhaps x, as a sum of parts and a feedthrough."""

    parts: list[Stepper]
    D: Array
    notes: list[Note]


def simulate(
    system: System,
    times: Any,
    u: Any = None,
    controller: Any = None,
    *,
    reference: Any = None,
    rtol: float = 1e-4,
    solver: str | Backend = "auto",
    progress: bool = False,
    time_limit: float | None = None,
) -> Simulation:
    """Run a full or a reduced model from rest, under the input ``u + K (y − reference)``.

    Parameters
    ----------
    times
        Rising times at which to report. Each different spacing takes its own factorizations.
    u, reference
        A function of time; a row for each time, joined by straight lines; or a constant.
    controller
        K, as for :func:`check_loop`. The loop is closed implicitly, so K may be fast.
    rtol
        The steps are halved until the outputs change by less than this share of their peak.
    time_limit
        Seconds after which to return the last whole run. If there is none, ``t`` ends early.

    Examples
    --------
    >>> simulate(System([[-1.0]], [1.0], [1.0]), [0, 1], u=1).y.round(4)
    array([[0.    ],
           [0.6321]])
    """
    require_system("system", system)
    require_positive("rtol", rtol)
    times = dense(real_matrix("times", times)).ravel()
    if len(times) < 2 or (np.diff(times) <= 0).any():
        raise ModelError("times must be two or more, and rise")
    K = (
        constant(0 * system.D.T)
        if controller is None
        else loop_parts(system, controller, None, None, 0)[0]
    )
    parts = (
        _signal("u", u, times, system.inputs),
        _signal("reference", reference, times, system.outputs),
    )

    def inputs(t: float) -> Array:
        values = np.r_[parts[0](t), parts[1](t)]
        ranks.meet(values.tobytes())
        return np.asarray(values)

    with running(ranks := ranks_of(system), time_limit, None, progress), ExitStack() as stack:
        warn_of(doubts := ambiguities(system))
        dynamics = stack.enter_context(_opened(system, K, solver, times))
        ports = system.outputs + system.inputs
        signals, notes = _settled(dynamics, times, inputs, rtol, ports)
        warn_of(notes := [*time_notes(), *dynamics.notes, *notes])
    y, whole_input, x = np.hsplit(signals, [system.outputs, ports])
    return Simulation(
        times[: len(signals)], y, whole_input, kinds(doubts + notes), x if x.size else None
    )


def _signal(name: str, given: Any, times: Array, width: int) -> Signal:
    def shaped(value: Any, *shapes: tuple[int, ...]) -> Array:
        values = dense(real_matrix(name, value))
        if values.shape not in shapes:
            raise ModelError(
                f"{name} must have {width} entries at each of {len(times)} times, but has the "
                f"shape {np.shape(value)}"
            )
        return values

    if callable(given):
        return lambda t: shaped(given(t), (1, width), (width, 1), (1, 1)).ravel() + np.zeros(width)
    rows = [(len(times), width), (1, width), (1, 1)]
    if width == 1:
        rows.append((1, len(times)))
    values = shaped(0 if given is None else given, *rows)
    values = np.broadcast_to(values.T if width == 1 == len(values) else values, (len(times), width))

    def interpolated(t: float) -> Array:
        j = min(max(int(np.searchsorted(times, t)), 1), len(times) - 1)
        share = (times[j] - t) / (times[j] - times[j - 1])
        return np.asarray(share * values[j - 1] + (1 - share) * values[j])

    return interpolated


@contextmanager
def _opened(
    system: System, K: StateSpace, solver: str | Backend, times: Array
) -> Iterator[_Dynamics]:
    if is_small(system):
        small = small_loop(standard_form(system, "simulate"), K)
        if explicit_form(system):
            C, D = np.eye(system.order, small.order), np.zeros((system.order, small.D.shape[1]))
            small = small._replace(C=np.vstack([small.C, C]), D=np.vstack([small.D, D]))
        yield _Dynamics([exact(small)], small.D, [])
        return
    with open_model(system, Solving(solver)) as model:
        loop = ClosedLoop.of(model, K)
        with keeping_back(share=0.5):
            fast, notes = _fast_growth(loop, model.fence.bound(K).modulus, times)
        parts = [implicit(loop.solve, loop.mass, *loop.ports, loop.space)]
        parts += [stepper for part in fast for stepper in corrections(part)]
        plant = model.dynamics
        yield _Dynamics(parts, signal_maps(plant.C, plant.D, loop.controller)[1], notes)


def _fast_growth(
    loop: ClosedLoop, reach: float, times: Array
) -> tuple[list[StateSpace], list[Note]]:
    """Return the modes that do not decay, and are too fast for an implicit step.

    Such a step damps them at any length that is tried, which would pass for convergence.
    """
    if reach <= (fast := 1 / np.diff(times).max()):
        return [], []
    search = PoleSearch(loop, reach)
    search.cover([])
    found = search.findings()
    if any(abs(pole.value) > fast for pole in found.poles):
        found = search.findings(loop.ports, every=True)
    poles = [pole for pole in found.poles if abs(pole.value) > fast]
    parts = [pole.part for pole in poles if pole.part is not None]
    unknown = [pole.value.real + pole.error for pole in poles if pole.part is None]
    if (growth := max([found.growth, *unknown])) * (times[-1] - times[0]) > 1:
        return parts, [Shortfall.UNRESOLVED_GROWTH.note(growth=growth)]
    return parts, []


def _settled(
    dynamics: _Dynamics, times: Array, inputs: Signal, rtol: float, ports: int
) -> tuple[Array, list[Note]]:
    """If the time runs out, return the last whole run, or else as much of the first as there is."""
    steps, signals = 1, _run(dynamics, times, inputs, 1)
    while len(signals) == len(times):
        steps *= 2
        finer = _run(dynamics, times, inputs, steps)
        if len(finer) < len(times):
            break
        peaks = abs(finer[:, :ports]).max(axis=0)
        scales = np.maximum(peaks, ROOT_EPS * peaks.max() or 1)
        change, signals = (abs(finer - signals)[:, :ports].max(axis=0) / scales).max(), finer
        if change <= rtol:
            break
        if steps >= max(2**_HALVINGS, _MOST_STEPS / len(times)):
            detail = f"its last halving moved it by {change:.1e}"
            return signals, [Shortfall.UNSETTLED.note(subject="simulation", detail=detail)]
    return signals, []


def _run(dynamics: _Dynamics, times: Array, inputs: Signal, steps: int) -> Array:
    parts, D, _ = dynamics
    states = [np.zeros((part.C.shape[1], 1)) for part in parts]
    signals, step = [D @ inputs(times[0])], 0.0
    for j, (start, length) in enumerate(zip(times, np.diff(times), strict=False)):
        if not j % (len(times) // 20 + 1):
            log.info("simulating, in %d steps to a sample: t = %.4g", steps, start)
        if abs(steps * step - length) > ROOT_EPS * length:  # Else the factorizations serve again.
            step = length / steps
        for k in range(steps):
            if out_of_time():
                return np.array(signals)
            pushes = np.transpose([inputs(t) for t in start + step * (k + NODES)])
            states = [part.advance(x, step, pushes) for part, x in zip(parts, states, strict=True)]
            if not all(p.space.largest(x) < _OVERFLOW for p, x in zip(parts, states, strict=True)):
                raise ModelError(f"the response overflows at t = {start:.4g}; simulate less time")
        outputs = sum(p.space.dot(p.C.T, x[:, 0]) for p, x in zip(parts, states, strict=True))
        signals.append(outputs + D @ inputs(times[j + 1]))
    return np.array(signals)
