"""Choose the weights for H∞ loop shaping: the scaling of the ports, the gain and integral action.

The shaped plant is ``post G pre`` [McFarlane1992]. The rules that choose the weights are our own.
Each uses the transfer function alone, so the user's physical units drop out.
"""

import logging
from contextlib import suppress

import numpy as np
import scipy.linalg as la

from largegap.budget import out_of_time
from largegap.control.integrators import UNIT_ARC, default_crossover, with_equalized_axes
from largegap.dense import coprime
from largegap.dense.gramians import balance
from largegap.dense.statespace import SchurForm, StateSpace
from largegap.dense.weighted_error import H2AndHinfNorms, frequency_grid
from largegap.dense.weights import (
    Weights,
    constant,
    in_each_channel,
    pade,
    pade_order,
    response,
    series,
)
from largegap.errors import ModelError, NumericalError
from largegap.loops.delayed import MAX_PADE_ORDER
from largegap.solvers.interface import Array
from largegap.surrogate.balanced_surrogate import BalancedSurrogate
from largegap.surrogate.initial_surrogate import (
    MAX_RESCALINGS,
    SCALING_TOLERANCE,
    port_equilibration,
    smooth_points,
)
from largegap.surrogate.workspace import Workspace
from largegap.wording import format_frequency

log = logging.getLogger(__name__)

# The factors on the present gain that are tried for an unstable plant.
_GAIN_FACTORS = 10 ** (np.arange(-8, 9) / 4)
# The search is repeated if the best factor is beyond this one, or its inverse.
_MAX_INTERIOR_GAIN = 30
# The search uses the states whose Hankel singular values are above this.
_LEAST_HANKEL_VALUE = 1e-7
# It uses at most this many of them, unless more poles grow.
_MAX_SEARCH_ORDER = 80
# It takes the lowest gain that has this fraction of the best margin.
_MARGIN_FRACTION = 0.9
# A stable plant gets this peak gain.
_STABLE_PEAK_GAIN = 4.0
# Once a lag has shifted the phase by θ ≥ 1 radian, the gain is at most 1 / θ plus this.
_HIGH_FREQUENCY_GAIN = 0.1
# A low-pass filter has its corner where the lag has shifted the phase by this many radians.
_PHASE_LAG_AT_CORNER = 3.0
# The lowest order of the Padé approximant of a lag, in each channel.
_MIN_PADE_ORDER = 8
# The corner of the integral action is this factor away from the crossover.
_CORNER_RATIO = 5.0
# Without a bandwidth, up to this many ever lower corners are tried.
_MAX_CORNERS = 8
# The first is taken that keeps this fraction of the margin without integral action.
_KEPT_MARGIN_FRACTION = 0.6


def automatic_weights(workspace: Workspace, bandwidth: float | None) -> Weights:
    """Return constant weights that put the crossover at ``bandwidth``, or else suit the plant.

    They are for loop shaping when the user gives none, and are chosen from the gain of the unshaped
    surrogate (``open_loop``). Without a bandwidth, a plant with integrators gets a default
    crossover, and any other without growing poles gets a fixed peak gain. Both are then lowered to
    what a lag allows. A plant with growing poles gets the lowest gain that has nearly the best
    margin.
    """
    balanced = workspace.balanced
    schur = balanced.open_loop_schur
    weights = balanced.weights
    assert weights is not None
    hardware = weights.hardware
    # A lag limits the gain only if neither the user nor a growing pole dictates it.
    lag = hardware.lag if hardware and not (bandwidth or balanced.growing) else 0.0
    if balanced.integrators:
        rate = bandwidth
        if not rate:
            rate = min(default_crossover(workspace), 1 / lag / 2 if lag else np.inf)
        weights = port_equilibration(schur, rate * UNIT_ARC, hardware)
        plant = schur.model
        if hardware:  # Take its gains at that rate, so that the integrators stay the first states.
            actuator = constant(response(hardware.actuator, np.array([rate]))[0])
            sensor = constant(response(hardware.sensor, np.array([rate]))[0])
            plant = Weights(actuator, sensor).shaped(plant)
        weights = with_equalized_axes(plant, balanced.integrators, weights.behind(None), rate)
        weights = with_bandwidth(workspace, weights.behind(hardware), rate)
    elif bandwidth:
        weights = with_bandwidth(workspace, weights, bandwidth)
    elif not balanced.growing:
        peak = _shaped_gains(schur, weights, smooth_points(schur.poles, hardware)).max()
        weights = weights.times(_STABLE_PEAK_GAIN / peak)
    if lag:
        points = smooth_points(np.r_[schur.poles, -1 / lag], hardware)
        points = points[abs(points) * lag >= 1]
        allowed = 1 / (abs(points) * lag) + _HIGH_FREQUENCY_GAIN
        excess = (_shaped_gains(schur, weights, points) / allowed).max()
        if excess > 1:
            weights = weights.times(1 / excess)
    if balanced.growing and not bandwidth:
        return _with_robust_gain(workspace, weights)
    return weights


def with_bandwidth(workspace: Workspace, weights: Weights, bandwidth: float) -> Weights:
    """Return the weights scaled so that the shaped plant has the gain 1 at that frequency.

    They also become the workspace's weights, and its surrogate is refined as far as that needs.
    """

    def job(balanced: BalancedSurrogate) -> tuple[None, H2AndHinfNorms]:
        """Rescale the weights so that the shaped surrogate has the gain 1 at the bandwidth.

        This is repeated on each refined surrogate, since the last may not have been accurate at
        that frequency. It returns no answer, and the error that the surrogate may have.
        """
        nonlocal weights
        schur = balanced.open_loop_schur
        gain = _shaped_gains(schur, weights, np.array([1j * bandwidth]))[0]
        if not 0 < gain < np.inf:
            raise ModelError(
                f"the model has a pole or a zero at the bandwidth {format_frequency(bandwidth)}. "
                "Choose another bandwidth"
            )
        weights = weights.times(1 / gain)
        workspace.set_weights(weights)
        return None, H2AndHinfNorms(h2=np.inf, hinf=SCALING_TOLERANCE)

    workspace.refine(job, MAX_RESCALINGS, tested=False)
    return weights


def _shaped_gains(schur: SchurForm, weights: Weights, points: Array) -> Array:
    """Return the largest singular value of the shaped plant at each point, ignoring any lag.

    Loop shaping sets the gain and the crossover frequency from these values.
    """
    G = weights.shaped_response(schur.values(points), points)
    return np.asarray(np.linalg.norm(G, 2, axis=(1, 2)))


def with_accurate_lag(
    workspace: Workspace, weights: Weights, error: float, may_filter: bool
) -> Weights:
    """Return the weights with a Padé approximant of their lag that is accurate enough in the gap.

    It may add ``error`` to the gap that the highest order would leave. If the lowest order is not
    enough, the gain falls too slowly for a small controller, and with ``may_filter`` the weights
    then get a low-pass filter. Without a delay the weights are returned as they are.
    """
    hardware = weights.hardware
    if not hardware or not hardware.delay:
        return weights
    phases, sensitivities = _lag_sensitivities(workspace, weights, hardware.lag)
    if may_filter and _pade_gap(phases, sensitivities, _MIN_PADE_ORDER) > error:
        weights = _with_factor_in_each_channel(
            weights, _low_pass(_PHASE_LAG_AT_CORNER / hardware.lag)
        )
        phases, sensitivities = _lag_sensitivities(workspace, weights, hardware.lag)
    allowed = error + _pade_gap(phases, sensitivities, MAX_PADE_ORDER)
    states = _MIN_PADE_ORDER
    if _pade_gap(phases, sensitivities, states) > allowed:
        states = pade_order(phases, allowed / sensitivities, MAX_PADE_ORDER)
    if states == hardware.states:
        return weights
    return weights.behind(hardware._replace(states=states))


def _lag_sensitivities(workspace: Workspace, weights: Weights, lag: float) -> tuple[Array, Array]:
    """Return the phase ``ω · lag`` on a frequency grid, and the gap per unit error of the lag.

    That gap is ``g / √(1 + g²)`` at a frequency where the ``weights`` give the unshaped surrogate
    (``open_loop``) the gain g. The two show how accurate a Padé approximant of the lag must be at
    each frequency.
    """
    schur = workspace.balanced.open_loop_schur
    frequencies = frequency_grid(np.r_[schur.poles, weights.poles, -MAX_PADE_ORDER / lag])
    gains = np.nan_to_num(_shaped_gains(schur, weights, 1j * frequencies), nan=np.inf)
    return lag * frequencies, 1 / np.hypot(1, 1 / gains)


def _pade_gap(phases: Array, sensitivities: Array, states: int) -> float:
    """Estimate the H∞-gap that comes from replacing a lag by its Padé approximant of that order.

    ``phases`` are values of ``ω · lag``, and ``sensitivities`` the gap per unit error at each. Loop
    shaping chooses the approximant's order by it.
    """
    errors = SchurForm(pade(1.0, states)).values(1j * phases).ravel() - np.exp(-1j * phases)
    return float((sensitivities * abs(errors)).max())


def _low_pass(corner: float) -> StateSpace:
    """Return the first-order filter ``corner / (s + corner)``.

    As a loop-shaping weight, it lowers the gain where a delay has turned the phase far.
    """
    return StateSpace(*np.reshape([-corner, corner**0.5, corner**0.5, 0], (4, 1, 1)))


def best_margin(values: Array) -> float:
    """Return the largest margin that any controller achieves, ``√(1 − σ₁²)`` [Glover1989].

    ``values`` are the Hankel singular values of the plant's coprime factors, the largest σ₁ first.
    """
    return float(np.sqrt(max(1 - values[0] ** 2, 0)))


def _with_robust_gain(workspace: Workspace, weights: Weights) -> Weights:
    """Return the weights with the lowest gain that gives an unstable plant nearly its best margin.

    Factors on a logarithmic grid are tried on a truncation of the shaped surrogate, whose order
    follows from its Hankel singular values and is at least the number of growing poles. If the
    chosen one is near an end of the grid, the search is repeated around it. The workspace's weights
    are updated too.
    """
    for _ in range(MAX_RESCALINGS):
        balanced = workspace.balanced
        significant = int((balanced.values > _LEAST_HANKEL_VALUE).sum())
        order = max(balanced.growing, min(_MAX_SEARCH_ORDER, significant))
        gain = _lowest_robust_factor(balanced.model.select(slice(order)))
        if out_of_time():
            break
        if gain != 1:
            weights = weights.times(gain)
            workspace.set_weights(weights)
        if 1 / _MAX_INTERIOR_GAIN < gain < _MAX_INTERIOR_GAIN:
            break
    return weights


def _lowest_robust_factor(plant: StateSpace) -> float:
    """Return the least of ``_GAIN_FACTORS`` that gives the plant nearly its best possible margin.

    Each margin takes a Riccati equation, and changes smoothly with the gain. So only every fourth
    factor is tried at first. The grid is then refined twice, around the best margin and below the
    least factor that comes near it. If no margin can be computed, the result is the largest factor.
    """

    def margin_at(gain: float) -> float:
        """Return the best margin of the plant times this gain, or 0 if it is not computed."""
        with suppress(NumericalError, la.LinAlgError):
            if not out_of_time():
                factors = coprime.factorize(plant._replace(B=gain * plant.B, D=gain * plant.D))
                return best_margin(balance(SchurForm(factors.factors)).values)
        return 0.0

    def least_near_best() -> int:
        """Return the index of the least factor so far whose margin is nearly the best."""
        return int(np.argmax(margins >= _MARGIN_FRACTION * np.nanmax(margins)))

    def compute(*indices: int) -> None:
        """Fill in the margins for the factors of these indices, unless they are known."""
        for j in indices:
            if 0 <= j < len(margins) and np.isnan(margins[j]):
                margins[j] = margin_at(_GAIN_FACTORS[j])

    margins = np.full(len(_GAIN_FACTORS), np.nan)
    compute(*range(0, len(margins), 4))
    if not np.nanmax(margins):
        return float(_GAIN_FACTORS[-1])
    for spacing in 2, 1:
        best = int(np.nanargmax(margins))
        compute(best - spacing, best + spacing)
    for spacing in 2, 1:
        compute(least_near_best() - spacing)
    gain = float(_GAIN_FACTORS[least_near_best()])
    log.info("with %.3g times the gain, the best margin is %.3g", gain, np.nanmax(margins))
    return gain


def with_integral_action(
    workspace: Workspace, weights: Weights, bandwidth: float | None
) -> Weights:
    """Return the weights with the factor ``1 + corner / s`` in each channel, for integral action.

    They also become the workspace's weights. The corner is below the crossover, which is the
    ``bandwidth`` if one is given, and below every pole other than 0 that is not stable. Only where
    a plant with no such pole has a flat gain at the ``bandwidth`` is it put above. Without a
    ``bandwidth``, it is lowered further until enough of the margin is left.
    """
    schur = workspace.balanced.open_loop_schur
    points = smooth_points(schur.poles, weights.hardware)
    gains = _shaped_gains(schur, weights, points)
    crossover = bandwidth
    if not crossover:
        crossover = abs(points[gains >= min(1, gains.max())]).max()
    unstable_rates = abs(workspace.balanced.unstable)
    if unstable_rates.any():
        corner = min(crossover, unstable_rates[unstable_rates > 0].min()) / _CORNER_RATIO
    else:
        below, above = _shaped_gains(schur, weights, 1j * crossover * np.array([0.5, 2]))
        if bandwidth and below < 2 * above:
            # The plant's gain is flat there, so the integrator itself must make the crossover.
            corner = crossover * _CORNER_RATIO
        else:
            corner = crossover / _CORNER_RATIO
    wanted_margin = _KEPT_MARGIN_FRACTION * best_margin(workspace.balanced.values)
    for _ in range(_MAX_CORNERS):
        integrating = _with_factor_in_each_channel(weights, _proportional_integral(corner))
        workspace.set_weights(integrating)
        if bandwidth or best_margin(workspace.balanced.values) >= wanted_margin or out_of_time():
            break
        corner /= _CORNER_RATIO
    return integrating


def _proportional_integral(corner: float) -> StateSpace:
    """Return the loop-shaping weight ``1 + corner / s``, which gives integral action."""
    return StateSpace(*np.reshape([0, corner**0.5, corner**0.5, 1], (4, 1, 1)))


def _with_factor_in_each_channel(weights: Weights, factor: StateSpace) -> Weights:
    """Return the weights with a scalar model on each input, or on each output if they are fewer.

    This adds integral action or a low-pass filter to the loop with the fewest states.
    """
    m, p = weights.pre.D.shape[1], len(weights.post.D)
    if m <= p:
        return weights._replace(pre=series(weights.pre, in_each_channel(factor, m)))
    return weights._replace(post=series(in_each_channel(factor, p), weights.post))
