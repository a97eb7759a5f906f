"""Find the unstable poles of a large model, however weakly its inputs and outputs see them.

A rational Krylov space is grown from a random vector v. Its orthonormal vectors are φⱼ(A) v for
known rational functions φⱼ. If λ is a pole with the unit left eigenvector w, Bessel's inequality
gives ``|wᵀ v| ‖φ(λ)‖ ≤ 1``, and ``|wᵀ v|`` is near ``1 / √n``. So no pole lies where ``‖φ‖`` is
far above √n. The space grows until that holds wherever an unstable pole could be, except at the
poles it has found. Where that is slow to happen and the model is small, all poles are computed.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from largegap.dense.modes import rightmost_first
from largegap.dense.statespace import EPS
from largegap.model.time_scales import SHARP
from largegap.solvers.interface import Array
from largegap.surrogate import shifts
from largegap.surrogate.search.findings import NO_MODES, Findings, Modes, Searchable
from largegap.surrogate.search.rational_arnoldi import RationalArnoldi
from largegap.surrogate.search.rounding import least_errors

# A real pole is missed with a probability of about one over this, a complex pair far less often.
_CONFIDENCE = 1e3
# Poles are located to this relative accuracy.
RESOLUTION = 1e-4
# Poles below this share of the first shift cannot be told from zero. Nor can those below this
# many times the frequency that rounding gives to a rigid body.
_SLOWEST, _RIGID = 1e-9, 30.0
_MOST_VECTORS = 500
# Steps that cost about as much as a factorization. The first ones ride along; later, a new shift is
# taken whenever this many have not gained a digit.
_PATIENCE = 20
# Solves that take about as long as adding a round's vectors to the surrogate.
_IDLE_STEPS = 2
# Up to this size a dense eigenvalue problem takes seconds. It takes over from a space of this share
# of the size, and of at least this many vectors.
_DENSE, _DENSE_SHARE, _LEAST_VECTORS = 2000, 0.15, 60
# A computed pole may be this many times its residual away from the true one.
_SLACK = 100.0


class _Weakest(NamedTuple):
    """The point that is least ruled out, ``‖φ‖`` there, and the Ritz values."""

    point: complex
    growth: float
    values: Array


class PoleSearch:
    """A search of the right half-plane.

    Its first steps ride along with other solves at the first shift, since one more column in a
    block costs less than a solve of its own. ``sharp`` has the barely damped modes that it met.
    """

    def __init__(self, model: Searchable) -> None:
        self._model = model
        self._space = RationalArnoldi(model, _MOST_VECTORS) if model.scales.reach else None
        self._found, self.sharp = Findings(np.empty(0, complex)), NO_MODES
        self._most = _MOST_VECTORS
        if model.size <= _DENSE:
            self._most = min(self._most, max(_LEAST_VECTORS, int(_DENSE_SHARE * model.size)))

    def claim_memory(self) -> None:
        if self._space:
            self._space.columns.claim_memory()

    def rider(self, shift: complex) -> Array:
        """Return a right-hand side to solve for at this shift, or no column if none is wanted."""
        space = self._space
        if space and shift == self._model.scales.start and space.size < _PATIENCE:
            return space.next_rhs()
        return np.empty((self._model.size, 0))

    def receive(self, shift: complex, x: Array) -> None:
        """Take the solution for ``rider(shift)``."""
        if self._space and x.size:
            self._space.step(shift, x)
            self._examine(self._space)

    def step_alone(self, shift: complex) -> None:
        """Take a few of those steps while the solver would be idle."""
        for _ in range(_IDLE_STEPS):
            if (rhs := self.rider(shift)).size:
                self.receive(shift, self._model.solve(shift, rhs, False, self._model.tolerance))

    def finish(self, at_hand: list[complex]) -> Findings:
        """Go on to the end, with the shifts ``at_hand`` first. New shifts are appended."""
        shift, record, idle = at_hand[0], 0.0, 0
        model = self._model
        if self._space and model.size <= _LEAST_VECTORS:
            return self._take_all()
        while space := self._space:
            for _ in range(max(1, space.size // 10)):
                if not space.invariant and space.size < self._most:
                    space.step(shift, model.solve(shift, space.next_rhs(), False, model.tolerance))
                    idle += 1
            point, growth, values = self._examine(space)
            if growth > 10 * record:
                record, idle = growth, 0
            choice = shifts.choose(point, values, at_hand if idle < _PATIENCE else [])
            if choice in at_hand:
                shift = choice
            elif self._space and space.size >= _PATIENCE:  # Fewer Ritz values are too rough.
                at_hand.append(shift := choice)
                record, idle = growth, 0
        return self._found if self._found.complete or model.size > _DENSE else self._take_all()

    def _examine(self, space: RationalArnoldi) -> _Weakest:
        """Find the weakest point, and end the search if even that is ruled out."""
        model = self._model
        modes, residuals = space.ritz_modes()
        values, enough = modes.poles, _CONFIDENCE * np.sqrt(model.size)
        points = _test_points(values, model)
        growth = space.growth(points)
        complete = bool(space.invariant or growth.min() >= enough)
        if complete or space.size >= self._most:
            near = RESOLUTION * abs(values) + _slowest(model)
            converged = residuals < near
            if complete:  # Whatever is still not ruled out must be a pole.
                inside = abs(values) < (1 + SHARP) * model.scales.reach
                converged |= inside & (space.growth(_on_right(values)) < enough)
            self._keep(modes, converged, np.minimum(_SLACK * residuals, near))
            if not complete:
                window = abs(points[growth < enough]).min()
                window = float(abs(points[abs(points) < window]).max(initial=0))
                self._found = Findings(self._found.poles, window, _rate(space, points, enough))
        return _Weakest(complex(points[growth.argmin()]), float(growth.min()), values)

    def _keep(self, modes: Modes, converged: Array, errors: Array) -> None:
        """End the search. A pole counts if it may be unstable, for all that its error tells."""
        values, errors = modes.poles, errors + _SLACK * least_errors(self._model, modes.poles)
        wanted = converged & (values.imag >= 0) & (abs(values) < 2 * self._model.scales.reach)
        suspect = values.real >= -errors
        sharp = np.flatnonzero(wanted & ~suspect & (-values.real < SHARP * values.imag))
        if sharp.size:
            self.sharp = Modes(values[sharp], lambda indices: modes.vectors(sharp[indices]))
        self._space, self._found = None, Findings(rightmost_first(values[wanted & suspect]))

    def _take_all(self) -> Findings:
        """Compute every pole, from the whole matrix ``(σE − A)⁻¹ E``."""
        model, states = self._model, self._model.all_states()
        T = states.T @ model.solve(model.scales.start, model.mass(states))
        inverses, left, right = la.eig(T, left=True)
        finite = abs(inverses) > EPS * la.norm(T, 1)
        inverses, left, right = inverses[finite], left[:, finite], right[:, finite]
        values = model.actual_shift(model.scales.start) - 1 / inverses
        cosines = np.maximum(abs((left.conj() * right).sum(axis=0)), np.sqrt(EPS))
        errors = _SLACK * EPS * la.norm(T, 1) / (cosines * abs(inverses) ** 2)
        errors = np.minimum(errors, RESOLUTION * abs(1 / inverses))
        modes = Modes(values, lambda indices: states @ right[:, indices])
        self._keep(modes, np.ones(len(values), bool), errors)
        return self._found


def _slowest(model: Searchable) -> float:
    return max(_SLOWEST * model.scales.start, _RIGID * math.sqrt(model.slack))


def _on_right(values: Array) -> Array:
    return np.asarray(np.maximum(values.real, 0) + 1j * values.imag)


def _rate(space: RationalArnoldi, points: Array, enough: float) -> float:
    """Return the real part beyond which the test points, moved to the right, are ruled out."""
    bound = math.inf
    for rate in np.geomspace(abs(points).max(), points.real.min(), 60):
        if space.growth(np.maximum(points.real, rate) + 1j * points.imag).min() < enough:
            break
        bound = float(rate)
    return bound


def _test_points(values: Array, model: Searchable) -> Array:
    """Return points of the quarter disc at which ``‖φ‖`` is least.

    It dips only near Ritz values, so a coarse grid does, with a point beside each of them.
    """
    reach, slowest = model.scales.reach, _slowest(model)
    lowest = np.clip(abs(values).min() / 3, slowest, max(slowest, reach / 10))
    radii = np.geomspace(lowest, reach, 2 + int(8 * abs(np.log10(reach / lowest))))
    grid = np.outer(radii, np.exp(0.5j * np.pi * np.array([0.1, 0.6, 1]))).ravel()
    near = values[(values.imag >= 0) & (abs(values) < 2 * reach) & (values.real > -values.imag)]
    points = np.r_[grid, _on_right(near) / np.maximum(1, abs(near) / ((1 + SHARP) * reach))]
    return np.asarray(points + np.maximum(RESOLUTION * abs(points), slowest))
