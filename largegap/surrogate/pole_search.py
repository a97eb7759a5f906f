"""Find the unstable poles of the full model, however weakly its inputs and outputs see them.

A rational Krylov space is grown from a random vector v. Its orthonormal vectors are φⱼ(A) v for
known rational functions φⱼ. If λ is a pole with the unit left eigenvector w, Bessel's inequality
gives ``|wᵀ v| ‖φ(λ)‖ ≤ 1``, and ``|wᵀ v|`` is near ``1 / √n``. So no pole lies where ``‖φ‖`` is
far above √n. The space grows until that holds wherever an unstable pole could be, except at the
poles it has found.
"""

from typing import NamedTuple

import numpy as np

from largegap.model.full_model import KRYLOV_TOLERANCE, FullModel
from largegap.solvers.interface import Array
from largegap.surrogate import shifts
from largegap.surrogate.rational_arnoldi import RationalArnoldi

# A real pole is missed with a probability of about one over this, a complex pair far less often.
_CONFIDENCE = 1e3
# Poles are located to this relative accuracy.
RESOLUTION = 1e-4
# Poles below this share of the first shift cannot be told from zero.
_SLOWEST = 1e-9
_MOST_VECTORS = 500
# Steps that cost about as much as a factorization. The first ones ride along; later, a new shift is
# taken whenever this many have not gained a digit.
_PATIENCE = 20
# Solves that take about as long as adding a round's vectors to the surrogate.
_IDLE_STEPS = 2
UNSEARCHED = (
    "Too many poles lie near the imaginary axis to rule out an unstable one that the inputs and "
    "outputs see only weakly."
)


class UnstablePoles(NamedTuple):
    """The unstable poles with ``Im ≥ 0``, and whether every other place was ruled out."""

    poles: Array
    complete: bool


class _Weakest(NamedTuple):
    """The point that is least ruled out, ``‖φ‖`` there, and the Ritz values."""

    point: complex
    growth: float
    values: Array


class PoleSearch:
    """A search of the right half-plane.

    Its first steps ride along with other solves at the first shift, since one more column in a
    block costs less than a solve of its own.
    """

    def __init__(self, model: FullModel) -> None:
        self._model = model
        self._space = RationalArnoldi(model, _MOST_VECTORS) if model.scales.reach else None
        self._found = UnstablePoles(np.empty(0, complex), True)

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
                self.receive(shift, self._model.solve(shift, rhs, tolerance=KRYLOV_TOLERANCE))

    def finish(self, at_hand: list[complex]) -> UnstablePoles:
        """Go on to the end, with the shifts ``at_hand`` first. New shifts are appended."""
        shift, record, idle = at_hand[0], 0.0, 0
        while space := self._space:
            for _ in range(max(1, space.size // 10)):
                if not space.invariant and space.size < _MOST_VECTORS:
                    x = self._model.solve(shift, space.next_rhs(), tolerance=KRYLOV_TOLERANCE)
                    space.step(shift, x)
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
        return self._found

    def _examine(self, space: RationalArnoldi) -> _Weakest:
        """Find the weakest point, and end the search if even that is ruled out."""
        model = self._model
        values, residuals = space.ritz_values()
        points = _test_points(values, model)
        growth = space.growth(points)
        complete = bool(space.invariant or growth.min() >= _CONFIDENCE * np.sqrt(model.size))
        if complete or space.size >= _MOST_VECTORS:
            # A pole counts if it may be unstable, for all that its residual tells.
            found = (residuals < RESOLUTION * abs(values)) & (values.real > -residuals)
            found &= (values.imag >= 0) & (abs(values) < 2 * model.scales.reach)
            self._space, self._found = None, UnstablePoles(values[found], complete)
        return _Weakest(complex(points[growth.argmin()]), float(growth.min()), values)


def _test_points(values: Array, model: FullModel) -> Array:
    """Return points of the quarter disc at which ``‖φ‖`` is least.

    It dips only near Ritz values, so a coarse grid does, with a point beside each of them.
    """
    reach, slowest = model.scales.reach, _SLOWEST * model.scales.start
    lowest = np.clip(abs(values).min() / 3, slowest, max(slowest, reach / 10))
    radii = np.geomspace(lowest, reach, 2 + int(8 * abs(np.log10(reach / lowest))))
    grid = np.outer(radii, np.exp(0.5j * np.pi * np.array([0.1, 0.6, 1]))).ravel()
    near = values[(values.imag >= 0) & (abs(values) < 2 * reach) & (values.real > -values.imag)]
    points = np.r_[grid, np.maximum(near.real, 0) + 1j * near.imag]
    return np.asarray(points + np.maximum(RESOLUTION * abs(points), slowest))
