"""A feedback loop around a small plant, with its exact delay and hold, in the frequency domain.

G is all that the controller K sees: the actuator, the plant, the sensor and the delay. In a sampled
loop both are transfer functions from sample to sample, taken at ``z = exp(s h)`` for the sample
time h. Under ``u = K y`` the loop gain is ``L = −G K``, the sensitivity is ``S = (I + L)⁻¹``, and
the control sensitivity is ``Q = K S``.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from largegap.dense.feedback import loop_matrix, spectral_radii
from largegap.dense.modes import LEAST_DAMPING_RATIO
from largegap.dense.precision import EPS
from largegap.dense.statespace import SchurForm, StateSpace
from largegap.dense.weights import Hardware, pade_order, transfer_function
from largegap.loops.delayed import MAX_PADE_ORDER
from largegap.loops.discretization import (
    MAX_EXACT_DELAY_STEPS,
    MAX_GROWTH_PER_STEP,
    delay_in_steps,
    discretized,
    rational_loop,
    with_delay_steps,
)
from largegap.loops.small_gain import fine_grid
from largegap.solvers.interface import Array

# The phase of a delay is modelled wherever the loop gain is above this. Below 1 no phase matters.
_GAIN_WHERE_PHASE_MATTERS = 0.5
# The error of the Padé approximant at those frequencies.
_PADE_ERROR = 1e-6
# The number of logarithmically spaced frequencies that are added to those near the poles.
_GRID_POINTS = 600
# A full turn of the phase of a delay is evaluated at this many frequencies.
_POINTS_PER_TURN = 16
# The turns are not resolved where the loop gain is below this fraction of 1, or of a lower peak.
_NEGLIGIBLE_GAIN = 1e-3
# Beside a loop gain above this, the identity in ``I + L`` keeps too few digits.
_LARGEST_GAIN = 1e11


class Perturbation(NamedTuple):
    """A ``factor`` on the loop gain and an additional ``delay``. The default changes nothing."""

    factor: complex = 1.0
    delay: float = 0.0

    def applied_to(self, K: StateSpace, hardware: Hardware) -> tuple[StateSpace, Hardware]:
        """Return the controller times the factor, and the hardware with the delay added.

        A gain, phase or delay margin is confirmed by testing the stability of loops perturbed in
        this way.
        """
        scaled = K._replace(C=self.factor * K.C, D=self.factor * K.D)
        return scaled, hardware._replace(delay=hardware.delay + self.delay)


NOMINAL = Perturbation()


class LoopModel:
    """The loop of a controller ``K`` and its ``hardware`` around a small ``plant``.

    Poles and points are in the s-plane, for a sampled loop too. Construction raises
    ``OverflowError`` if the plant grows too fast to be sampled.

    Attributes
    ----------
    nyquist
        The Nyquist frequency, which is infinite for a continuous loop.
    sampled_plant
        In a sampled loop only: the discrete G, without the whole steps of its delay.
    """

    def __init__(self, plant: SchurForm, K: StateSpace, hardware: Hardware | None) -> None:
        """Set up the loop of a controller K around a small plant, usually a surrogate.

        The figures of a loop are computed from its frequency response and its poles. If the
        hardware has a sample time ``step``, the plant is discretized, and ``OverflowError`` is
        raised if it grows too much in one sample time plus the delay.
        """
        self.plant, self.K = plant, K
        self.hardware = hardware = hardware or Hardware.bare(*plant.model.D.shape)
        self.nyquist = math.pi / hardware.step if hardware.step else math.inf
        self._controller_at = transfer_function(K)
        self._poles_by_change: dict[Perturbation, tuple[Array, bool]] = {}
        if hardware.step:
            growth = plant.poles.real.max() * (hardware.step + hardware.delay)
            if growth > math.log(MAX_GROWTH_PER_STEP):
                raise OverflowError
            self.sampled_plant = SchurForm(discretized(plant.model, hardware))

    def responses(self, points: Array, plant_values: Array | None = None) -> tuple[Array, Array]:
        """Return G, with all the hardware, and K at each point s, as two stacks of matrices.

        In a sampled loop both are taken at ``z = exp(s h)``, for the sample time h, and
        ``sampled_plant`` is the discrete G without the whole steps of its delay. In a continuous
        loop, ``plant_values``, such as the full model's, can replace the small plant's own
        response.
        """
        hardware = self.hardware
        if hardware.step:
            z = np.exp(hardware.step * points)
            steps, _ = delay_in_steps(hardware)
            G = self.sampled_plant.values(z) * (z**-steps)[:, None, None]
            return G, self._controller_at(z)
        G = self.plant.values(points) if plant_values is None else plant_values
        G = hardware.actuator_and_sensor.shaped_response(G, points)
        return G * np.exp(-hardware.delay * points)[:, None, None], self._controller_at(points)

    def on_axis(self, frequencies: Array) -> tuple[Array, Array]:
        """Return G and K at these frequencies, just right of the axis to avoid undamped poles."""
        return self.responses((LEAST_DAMPING_RATIO + 1j) * frequencies)

    @cached_property
    def open_loop_poles(self) -> Array:
        """The poles of the plant, its hardware and the controller, which frequency grids resolve.

        A sampled loop's poles z are given as ``log(z) / h``, for the sample time h, so that their
        frequencies are at most the Nyquist frequency.
        """
        controller_poles = la.eigvals(self.K.A)
        if self.hardware.step:
            return self._from_z(np.r_[self.sampled_plant.poles, controller_poles])
        return np.r_[self.plant.poles, self.hardware.actuator_and_sensor.poles, controller_poles]

    def _from_z(self, z: Array) -> Array:
        """Return the poles z of a discrete model as ``log(z) / h``, without those at 0.

        Here h is the sample time. In the s-plane, a sampled loop's poles serve for frequency grids
        and tests of stability just as a continuous loop's do.
        """
        return np.asarray(np.log(z[abs(z) > EPS] + 0j) / self.hardware.step)

    def closed_loop_poles(self, change: Perturbation = NOMINAL) -> tuple[Array, bool]:
        """Return the closed loop's poles after a change, and whether they decide its stability.

        ``change`` perturbs the gain, the phase or the delay, to test a margin. The poles are in the
        s-plane, for a sampled loop too. A continuous delay, or one of very many samples, is
        replaced by a Padé approximant. The poles do not decide if no order of that is accurate at
        all the frequencies where the loop gain is large enough for its phase to matter.
        """
        if change not in self._poles_by_change:
            K, hardware = change.applied_to(self.K, self.hardware)
            states, is_decisive = self._pade_order(change) if hardware.delay else (0, True)
            if hardware.step and delay_in_steps(hardware)[0] <= MAX_EXACT_DELAY_STEPS:
                plant = with_delay_steps(discretized(self.plant.model, hardware), hardware)
                A = loop_matrix(plant, K)
                # Under fast sampling A is nearly the identity, which would hide its scaling.
                poles, is_decisive = self._from_z(1 + la.eigvals(A - np.eye(len(A)))), True
            else:
                parts = rational_loop(self.plant.model, K, hardware._replace(states=states))
                poles = la.eigvals(loop_matrix(*parts))
                if hardware.step:  # These poles are in the w-plane.
                    poles = self._from_z((2 + hardware.step * poles) / (2 - hardware.step * poles))
            self._poles_by_change[change] = poles, is_decisive
        return self._poles_by_change[change]

    def _pade_order(self, change: Perturbation) -> tuple[int, bool]:
        """Return an order for the Padé approximant of the delay, and whether it is high enough.

        The approximant gives the loop, perturbed by ``change``, finitely many poles to compute. It
        must be accurate wherever the loop gain is near 1 or above, since only there can its phase
        affect stability.
        """
        frequencies, gains = self._open_loop_gains
        phase_matters = abs(change.factor) * gains > _GAIN_WHERE_PHASE_MATTERS
        phase_lags = (self.hardware.delay + change.delay) * frequencies[phase_matters]
        states = max(1, pade_order(phase_lags, _PADE_ERROR, MAX_PADE_ORDER))
        return states, states < MAX_PADE_ORDER and not phase_matters[-1]

    def _grid_for(self, poles: Array) -> Array:
        """Return frequencies that resolve these poles, and that end at any Nyquist frequency."""
        if not self.hardware.step:
            return fine_grid(poles)
        grid = fine_grid(np.r_[poles, -self.nyquist])
        return np.r_[grid[grid < self.nyquist], self.nyquist]

    @cached_property
    def _open_loop_gains(self) -> tuple[Array, Array]:
        """Frequencies that resolve the open loop, and the spectral radius of its gain at each.

        A crossover may lie far from all its poles, but not from those of the undelayed closed loop.
        The gains show where the phase of the delay matters, for its Padé approximant and for the
        frequency grid.
        """
        undelayed, _ = self.closed_loop_poles(Perturbation(delay=-self.hardware.delay))
        frequencies = self._grid_for(np.r_[self.open_loop_poles, undelayed])
        return frequencies, spectral_radii(smaller_product(*self.on_axis(frequencies)))

    @cached_property
    def frequencies(self) -> Array:
        """Rising frequencies that resolve the open loop, the closed loop and the delay.

        They go from well below the slowest pole to beyond the fastest, or to the Nyquist frequency.
        Where the delay turns the phase many times between two of them, only the first turn is
        resolved, since the others are nearly the same. Peaks, crossovers and margins are first
        located on this grid.
        """
        grid = self._grid_for(np.r_[self.closed_loop_poles()[0], self.open_loop_poles])
        grid = np.union1d(grid, np.geomspace(grid[0] / 100, grid[-1], _GRID_POINTS))
        if not self.hardware.lag:
            return grid
        gains = np.interp(grid[:-1], *self._open_loop_gains)
        matters = gains > _NEGLIGIBLE_GAIN * min(1, gains.max())
        turn = 2 * np.pi / self.hardware.lag * np.arange(1, _POINTS_PER_TURN + 1) / _POINTS_PER_TURN
        added = grid[:-1, None] + turn
        return np.union1d(grid, added[matters[:, None] & (added < grid[1:, None])])


def smaller_product(G: Array, K: Array) -> Array:
    """Return ``K G`` or ``G K``, whichever is smaller. They have the same nonzero eigenvalues.

    G and K are stacks of values of the plant and the controller. Margins depend only on those
    eigenvalues, which cost less for the smaller matrix.
    """
    return np.asarray(K @ G if K.shape[-2] < G.shape[-2] else G @ K)


def control_sensitivity(G: Array, K: Array) -> Array:
    """Return ``Q = K (I − G K)⁻¹`` for stacks of values of G and K, by the smaller system.

    Since also ``Q = (I − K G)⁻¹ K``, the linear system to solve can have the size of the plant's
    inputs or of its outputs, whichever are fewer.
    """
    if K.shape[-2] > G.shape[-2]:
        return control_sensitivity(G.mT, K.mT).mT
    return np.asarray(np.linalg.solve(np.eye(K.shape[-2]) - K @ G, K))


def is_resolved(G: Array, K: Array) -> Array:
    """Return a mask of the points at which the closed loop's response can be computed from G and K.

    It cannot right beside an integrator or an undamped pole, where the loop gain is huge. The
    closed loop has no pole there, so its response is the same as at the neighbouring points.
    """
    return np.asarray(spectral_radii(smaller_product(abs(G), abs(K))) < _LARGEST_GAIN)


def norms_of_products(left: Array, right: Array, plus_identity: float = 0.0) -> Array:
    """Return ``‖plus_identity · I + left right‖₂`` for each pair of matrices from two stacks.

    If the product has a low rank, as with many more outputs than inputs, it is first restricted to
    the subspace in which it acts. The gains of L, S and T all have this form.
    """
    outputs, rank = left.shape[-2:]
    least = 0.0
    if outputs > 2 * rank:
        basis = np.linalg.qr(np.concatenate([left, right.conj().mT], axis=-1))[0]
        left, right, least = basis.conj().mT @ left, right @ basis, abs(plus_identity)
    matrices = np.nan_to_num(plus_identity * np.eye(left.shape[-2]) + left @ right)
    return np.asarray(np.maximum(least, np.linalg.norm(matrices, 2, axis=(-2, -1))))
