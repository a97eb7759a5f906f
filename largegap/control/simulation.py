"""Time stepping of any model, alone or in feedback."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from largegap.control.closed_loop import ClosedLoop, signal_maps, small_loop
from largegap.control.loop_check import small_controller
from largegap.dense.statespace import StateSpace, state_scales
from largegap.dense.weights import constant
from largegap.errors import ModelError, require_positive, warn
from largegap.model.full_model import Solving
from largegap.model.kinds import open_model
from largegap.model.matrices import dense, real_matrix
from largegap.model.system import System, require_system
from largegap.progress import showing_progress
from largegap.solvers.interface import Array, Backend
from largegap.solvers.threads import computing
from largegap.surrogate.standard_form import standard_form
from largegap.surrogate.surrogate import SMALL

log = logging.getLogger(__name__)

# Radau IIA of order 5. In the eigenvectors of its matrix, a step is one real and one complex solve.
_NODES = np.array([0.4 - 0.06**0.5, 0.4 + 0.06**0.5, 1])
_POWERS = np.arange(1, 4)
_RATES, _AXES = np.linalg.eig(
    _NODES[:, None] ** (_POWERS - 1) @ np.linalg.inv(_NODES[:, None] ** _POWERS / _POWERS)
)
_STAGES = [
    (complex(rate), into, out * (2 if rate.imag else 1))
    for rate, into, out in zip(_RATES, np.linalg.inv(_AXES), _AXES[-1], strict=True)
    if rate.imag >= 0
]
# The steps are halved until there are this many, or at least four times.
_MOST_STEPS, _HALVINGS = 100_000, 4
_OVERFLOW = 1e150

Signal = Callable[[float], Array]


@dataclass(frozen=True, eq=False)
class Simulation:
    """The times ``t``, and a row for each of the outputs ``y`` and of the whole input ``u``."""

    t: Array
    y: Array
    u: Array


class _Dynamics(NamedTuple):
    """The loop from ``[d; r]`` to ``[y; u]``, by its shifted solves."""

    solve: Callable[[complex, Array], Array]
    mass: Callable[[Array], Array]
    B: Array
    C: Array
    D: Array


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
    K = constant(0 * system.D.T) if controller is None else small_controller(system, controller)
    parts = (
        _signal("u", u, times, system.inputs),
        _signal("reference", reference, times, system.outputs),
    )
    with showing_progress(progress), computing(), _opened(system, K, solver) as dynamics:
        signals = _settled(dynamics, times, lambda t: np.concatenate([f(t) for f in parts]), rtol)
    return Simulation(times, *np.hsplit(signals, [system.outputs]))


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
    rows = [(len(times), width), (1, width), (1, 1)] + [(1, len(times))] * (width == 1)
    values = shaped(0 if given is None else given, *rows)
    values = np.broadcast_to(values.T if width == 1 == len(values) else values, (len(times), width))

    def interpolated(t: float) -> Array:
        j = min(max(int(np.searchsorted(times, t)), 1), len(times) - 1)
        share = (times[j] - t) / (times[j] - times[j - 1])
        return np.asarray(share * values[j - 1] + (1 - share) * values[j])

    return interpolated


@contextmanager
def _opened(system: System, K: StateSpace, solver: str | Backend) -> Iterator[_Dynamics]:
    if system.order <= SMALL:
        small = small_loop(standard_form(system, "simulate"), K)
        A, B, C, D = small.scaled(state_scales(small))
        inverse = lru_cache(8)(lambda shift: np.linalg.inv(shift * np.eye(len(A)) - A))
        yield _Dynamics(lambda shift, rhs: inverse(shift) @ rhs, lambda x: x, B, C, D)
        return
    with open_model(system, Solving(solver)) as model:
        loop = ClosedLoop(model, K)
        C, D, into = signal_maps(model.C, model.D, loop.controller)
        B = np.vstack([model.B @ D[system.outputs :], into])
        yield _Dynamics(loop.solve, loop.mass, B, C, D)


def _settled(dynamics: _Dynamics, times: Array, inputs: Signal, rtol: float) -> Array:
    steps, signals = 1, _run(dynamics, times, inputs, 1)
    while True:
        before, signals = signals, _run(dynamics, times, inputs, steps := 2 * steps)
        peaks = abs(signals).max(axis=0)
        change = (
            abs(signals - before).max(axis=0) / np.maximum(peaks, 1e-9 * peaks.max() or 1)
        ).max()
        if change <= rtol:
            return signals
        if steps >= max(2**_HALVINGS, _MOST_STEPS / len(times)):
            warn(f"The simulation did not settle: its last halving moved it by {change:.1e}.")
            return signals


def _run(dynamics: _Dynamics, times: Array, inputs: Signal, steps: int) -> Array:
    solve, mass, B, C, D = dynamics
    x, signals, step = np.zeros((len(B), 1)), [D @ inputs(times[0])], 0.0
    for j, (start, length) in enumerate(zip(times, np.diff(times), strict=False)):
        if not j % (len(times) // 20 + 1):
            log.info("simulating, in %d steps to a sample: t = %.4g", steps, start)
        if abs(steps * step - length) > 1e-9 * length:  # Else the factorizations serve again.
            step = length / steps
        for k in range(steps):
            pushes = np.transpose([inputs(t) for t in start + step * (k + _NODES)])
            inertia, x = mass(x), 0 * x
            for rate, into, out in _STAGES:
                rhs = rate / step * into.sum() * inertia + (B @ (pushes @ into))[:, None]
                state = solve(rate / step, rhs) if rate.imag else solve(rate.real / step, rhs.real)
                x += (out * state).real
            if not abs(x).max() < _OVERFLOW:
                raise ModelError(f"the response overflows at t = {start:.4g}; simulate less time")
        signals.append(C @ x[:, 0] + D @ inputs(times[j + 1]))
    return np.array(signals)
