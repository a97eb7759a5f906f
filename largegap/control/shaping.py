"""Choose the weights: the units of the ports, the gain, and integral action.

Each choice is made from the transfer function alone, so the user's own units drop out.
"""

import logging
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.linalg as la

from largegap.budget import out_of_time
from largegap.control import axes
from largegap.dense import coprime
from largegap.dense.axis.clusters import snapped
from largegap.dense.discrepancy import Size, frequency_grid
from largegap.dense.gramians import balance
from largegap.dense.modes import slowest
from largegap.dense.precision import NOISE
from largegap.dense.scaling import sinkhorn
from largegap.dense.statespace import StateSpace, Triangular
from largegap.dense.weights import Hardware, Weights, constant, in_each, pade, response, series
from largegap.errors import ModelError, NumericalError
from largegap.solvers.interface import Array
from largegap.surrogate.refinement import Workspace
from largegap.surrogate.surrogate import Surrogate

log = logging.getLogger(__name__)

# Sizes are taken this far to the right of the axis, relatively, so that no sharp peak decides.
_SMOOTHING = 0.02
# The units settle while the surrogate grows to this relative accuracy, in at most so many stages.
_ROUGH, _STAGES = 0.02, 4
# Gains to try around the present one, on the states above this Hankel singular value.
_GAINS, _RELEVANT, _MOST_STATES = 10 ** (np.arange(-8, 9) / 4), 1e-7, 80
# The lowest gain is taken whose margin is within this share of the best.
_NEARLY = 0.9
# A stable plant gets this peak gain.
_PEAK = 4.0
# Where a lag has turned the phase by a radian the gain is 1, and it falls on to this.
_HARMLESS = 0.1
# A filter has its corner where the lag has turned the phase by so many radians.
_ROLL_OFF = 3.0
# The states that the all-pass of a lag may have, in each channel.
_LAG_STATES = 8, 12, 16, 24, 32, 48, 64
# The corner of the integral action is this factor away from the crossover.
_CORNER = 5.0
# Without a bandwidth it is lowered further, up to this often, until this share of the margin is
# left.
_LOWERINGS, _KEPT = 8, 0.6


def first_look(surrogate: Surrogate, hardware: Hardware | None = None) -> None:
    """Grow the surrogate in units that make all channels alike, and the peak gain 1."""
    surrogate.most_undamped //= 2  # A controller would need a state for each.
    for _ in range(_STAGES):
        size = surrogate.order
        poles = snapped(surrogate.form, surrogate.not_stable_poles())
        if not poles.any():  # Integrators alone have no rate, but their couplings do.
            poles = np.array([-surrogate.model.dynamics.scales.start])
        surrogate.reweigh(_even_units(surrogate.form, _points(poles, hardware), hardware))
        surrogate.refine_response(_ROUGH, 2 * size)
        if surrogate.order == size:
            return


def _points(poles: Array, hardware: Hardware | None) -> Array:
    poles = np.r_[poles, hardware.ends.poles] if hardware else poles
    grid = frequency_grid(poles - _SMOOTHING * abs(poles))
    return np.asarray((_SMOOTHING + 1j) * grid[grid > slowest(poles) / axes.BELOW])


def _even_units(form: Triangular, points: Array, hardware: Hardware | None) -> Weights:
    if hardware:
        seen = Triangular(hardware.ends.shaped(form.model))
        return _even_units(seen, points, None).behind(hardware)
    G = abs(form.values(points))
    # The least of each three samples, since one may fall on an unstable pole.
    sizes = np.minimum.reduce([G[:-2], G[1:-1], G[2:]]).max(axis=0)
    inputs, outputs = (
        1 / np.where(n > 0, n, 1) for n in (la.norm(form.B, axis=0), la.norm(form.C, axis=1))
    )
    sizes = outputs[:, None] * sizes * inputs
    if not sizes.any():
        return Weights.scales(inputs, outputs)
    sizes /= (largest := sizes.max())
    rows, columns = map(np.sqrt, sinkhorn((sizes * (sizes > NOISE)) ** 2))
    gain = la.norm(rows[:, None] * sizes * columns, 2) * largest
    return Weights.scales(inputs * columns / gain, outputs * rows)


def automatic(workspace: Workspace, bandwidth: float | None) -> Weights:
    """Return constant weights for that bandwidth, or else the ones that suit the plant."""
    reference = workspace.reference
    form, weights = Triangular(reference.open_loop), reference.weights
    assert weights is not None
    hardware = weights.hardware
    lag = hardware.lag if hardware and not (bandwidth or reference.growing) else 0.0
    if reference.integrators:
        rate = bandwidth or min(axes.crossover(workspace), 1 / lag / 2 if lag else np.inf)
        weights, plant = _even_units(form, rate * axes.ARC, hardware), form.model
        if hardware:  # Its gain at that rate keeps the integrators the first states.
            ends = (constant(response(end, np.array([rate]))[0]) for end in hardware[:2])
            plant = Weights(next(ends), next(ends)).shaped(plant)
        weights = axes.evened(plant, reference.integrators, weights.behind(None), rate)
        weights = with_bandwidth(workspace, weights.behind(hardware), rate)
    elif bandwidth:
        weights = with_bandwidth(workspace, weights, bandwidth)
    elif not reference.growing:
        weights = weights.times(_PEAK / _gains(form, weights, _points(form.poles, hardware)).max())
    if lag:
        points = _points(np.r_[form.poles, -1 / lag], hardware)
        turns = abs(points := points[abs(points) * lag >= 1]) * lag
        excess = (_gains(form, weights, points) / (1 / turns + _HARMLESS)).max()
        weights = weights.times(1 / excess) if excess > 1 else weights
    return _most_robust(workspace, weights) if reference.growing and not bandwidth else weights


def with_bandwidth(workspace: Workspace, weights: Weights, bandwidth: float) -> Weights:
    """Return the weights with the gain that is 1 at that frequency."""
    for _ in range(_STAGES):  # The surrogate may not yet be accurate at that frequency.
        gain = _gains(
            Triangular(workspace.reference.open_loop), weights, np.array([1j * bandwidth])
        )[0]
        if not 0 < gain < np.inf:
            raise ModelError(f"the model has a pole or a zero at the bandwidth {bandwidth:g}")
        workspace.reweigh(weights := weights.times(1 / gain))
        if out_of_time() or not workspace.sharpen(Size(np.inf, _ROUGH)):
            break
    return weights


def _gains(form: Triangular, weights: Weights, points: Array) -> Array:
    G = weights.shaped_response(form.values(points), points)
    return np.asarray(np.linalg.norm(G, 2, axis=(1, 2)))


def with_accurate_lag(workspace: Workspace, weights: Weights, error: float, free: bool) -> Weights:
    """Give the all-pass of a lag the states to miss it by only that error, in the gap.

    Where the fewest will not do, the gain falls too slowly for a small controller. If the shape is
    ``free``, it then gets a filter.
    """
    if not (hardware := weights.hardware) or not hardware.delay:
        return weights
    miss = _miss_of_lag(workspace, weights, hardware.lag)
    if free and miss(_LAG_STATES[0]) > error:
        weights = _in_each_channel(weights, _low_pass(_ROLL_OFF / hardware.lag))
        miss = _miss_of_lag(workspace, weights, hardware.lag)
    enough = error + miss(_LAG_STATES[-1])
    states = next(states for states in _LAG_STATES if miss(states) <= enough)
    if states == hardware.states:
        return weights
    return weights.behind(hardware._replace(states=states))


def _miss_of_lag(workspace: Workspace, weights: Weights, lag: float) -> Callable[[int], float]:
    """Return the gap between the lag and its all-pass, as a function of the states of that."""
    form = Triangular(workspace.reference.open_loop)
    points = 1j * frequency_grid(np.r_[form.poles, weights.poles, -_LAG_STATES[-1] / lag])
    gains = np.nan_to_num(_gains(form, weights, points), nan=np.inf)
    shares, true = 1 / np.hypot(1, 1 / gains), np.exp(-lag * points)

    def miss(states: int) -> float:
        own = Triangular(pade(lag, states))
        return float((shares * abs(own.values(points).ravel() - true)).max())

    return miss


def _low_pass(corner: float) -> StateSpace:
    return StateSpace(*np.reshape([-corner, corner**0.5, corner**0.5, 0], (4, 1, 1)))


def best_margin(values: Array) -> float:
    """No controller has a larger margin on a plant with these Hankel singular values of G_F."""
    return float(np.sqrt(max(1 - values[0] ** 2, 0)))


def _most_robust(workspace: Workspace, weights: Weights) -> Weights:
    for _ in range(_STAGES):
        reference = workspace.reference
        count = max(reference.growing, min(_MOST_STATES, int((reference.values > _RELEVANT).sum())))
        plant, margins = reference.model.select(slice(count)), np.zeros(len(_GAINS))
        for j, gain in enumerate(_GAINS):
            if out_of_time():
                return weights
            with suppress(NumericalError, la.LinAlgError):
                scaled = plant._replace(B=gain * plant.B, D=gain * plant.D)
                margins[j] = best_margin(
                    balance(Triangular(coprime.factorize(scaled).factors)).values
                )
        gain = (
            _GAINS[np.argmax(margins >= _NEARLY * margins.max())] if margins.any() else _GAINS[-1]
        )
        log.info("with %.3g times the gain, the best margin is %.3g", gain, margins.max())
        if gain != 1:
            workspace.reweigh(weights := weights.times(gain))
        if 1 / 30 < gain < 30:
            break
    return weights


def with_integrators(workspace: Workspace, weights: Weights, bandwidth: float | None) -> Weights:
    """Add ``1 + corner / s`` to each channel."""
    form = Triangular(workspace.reference.open_loop)
    points = _points(form.poles, weights.hardware)
    gains = _gains(form, weights, points)
    crossover = bandwidth or abs(points[gains >= min(1, gains.max())]).max()
    if (growing := abs(workspace.reference.unstable)).any():
        corner = min(crossover, growing[growing > 0].min()) / _CORNER
    else:  # Where the plant is flat, the integrator itself must make the slope.
        below, above = _gains(form, weights, 1j * crossover * np.array([0.5, 2]))
        corner = crossover * _CORNER if bandwidth and below < 2 * above else crossover / _CORNER
    before = best_margin(workspace.reference.values)
    for _ in range(_LOWERINGS):
        workspace.reweigh(shaped := _in_each_channel(weights, _integrator(corner)))
        if bandwidth or best_margin(workspace.reference.values) >= _KEPT * before or out_of_time():
            break
        corner /= _CORNER
    return shaped


def _integrator(corner: float) -> StateSpace:
    return StateSpace(*np.reshape([0, corner**0.5, corner**0.5, 1], (4, 1, 1)))


def _in_each_channel(weights: Weights, part: StateSpace) -> Weights:
    """Add it to each input or, if those are more, to each output."""
    m, p = weights.pre.D.shape[1], len(weights.post.D)
    if m <= p:
        return weights._replace(pre=series(weights.pre, in_each(part, m)))
    return weights._replace(post=series(in_each(part, p), weights.post))
