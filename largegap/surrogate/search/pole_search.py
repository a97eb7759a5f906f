"""Find the unstable poles of a large model, however weakly its inputs and outputs see them.

Each of a few shifts gets a Krylov space from the same random vector, which rules out poles in a
window around it, except at those that it has found. Shifts are added until the windows cover all
places where an unstable pole could be. Where that is slow and the model is small, all poles are
computed.
"""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
import scipy.linalg as la

from largegap.dense.modes import rightmost_first
from largegap.dense.statespace import EPS
from largegap.model.time_scales import SHARP
from largegap.solvers.interface import Array
from largegap.surrogate.search.arnoldi import Arnoldi
from largegap.surrogate.search.coverage import RESOLUTION, Coverage, on_right
from largegap.surrogate.search.findings import NO_MODES, Findings, Modes, Searchable
from largegap.surrogate.search.rounding import least_errors, polished

_MOST_SOLVES = 1500
# Steps that cost about as much as a factorization. So many may ride along with other solves.
_PATIENCE = 24
# A space gives up if, at its rate so far, its target would take this many steps.
_HOPELESS = 90
# Steps between two looks at a space.
_STRIDE = 4
# Solves that take about as long as adding a round's vectors to the surrogate.
_IDLE_STEPS = 2
# Up to this size a dense eigenvalue problem takes seconds. It takes over after solves of this share
# of the size, and at least this many.
_DENSE, _DENSE_SHARE, _LEAST_SOLVES = 2000, 0.15, 60
# A computed pole may be this many times its residual away from the true one.
_SLACK = 100.0
# The vectors of sharp modes are kept up to this many bytes.
_SHARP_BYTES = 2e8


class PoleSearch:
    """A search of the right half-plane.

    Its first steps ride along with other solves at the first shift, since one more column in a
    block costs less than a solve of its own. ``sharp`` has the barely damped modes that it met.
    """

    def __init__(self, model: Searchable) -> None:
        self._model, self._coverage = model, Coverage(model)
        self._start = cache(model.random_state)
        self._first = self._begun(model.scales.start) if model.scales.reach else None
        self._riding = bool(self._first)
        self.sharp, self._sharp = NO_MODES, list[tuple[complex, Array]]()
        self._most = _MOST_SOLVES
        if model.size <= _DENSE:
            self._most = min(self._most, max(_LEAST_SOLVES, int(_DENSE_SHARE * model.size)))

    @property
    def shifts(self) -> list[complex]:
        return [space.shift for space in self._coverage.spaces]

    def _begun(self, shift: complex) -> Arnoldi:
        start = self._start(0)
        return Arnoldi(self._model, shift, (start + 1j * self._start(1)) if shift.imag else start)

    def claim_memory(self) -> None:
        if self._first:
            self._first.columns.claim_memory()

    def rider(self, shift: complex) -> Array:
        """Return a right-hand side to solve for at this shift, or no column if none is wanted."""
        if self._riding and self._first and shift == self._first.shift:
            return self._first.next_rhs()
        return np.empty((self._model.size, 0))

    def receive(self, x: Array | None = None) -> None:
        """Take the solution for the rider, or solve for it."""
        if (space := self._first) and (x is None or x.size):
            space.step(x)
            space.locate()
            self._riding = not space.finished and space.size < min(_PATIENCE, self._most)
            if not self._coverage.with_one_more(space)[0].size:
                self._riding, self._first = False, None
                self._file(space, None)

    def step_alone(self, shift: complex) -> None:
        """Take a few of those steps while the solver would be idle."""
        for _ in range(_IDLE_STEPS):
            if self._riding and shift == self._model.scales.start:
                self.receive()

    def finish(self, at_hand: Sequence[complex]) -> Findings:
        """Go on to the end, with the shifts ``at_hand`` where they serve."""
        model, coverage, first = self._model, self._coverage, self._first
        if first is None and not coverage.spaces:
            return Findings(np.empty(0, complex))
        if model.size <= _LEAST_SOLVES:
            return self._take_all()
        self._riding, self._first = False, None
        if first:
            calm = model.symmetric and first.size and first.values.real.max() < 0
            if calm and model.proves_stable():  # Its poles are real, so none is sharp.
                return Findings(np.empty(0, complex))
            self._file(self._grown(first, None), None)
        while (points := coverage.points).size and self._solves_left > 0:
            plan = coverage.next_shifts(at_hand)
            self._start(1 if any(shift.imag for shift in plan) else 0)  # It may take a solve.
            spaces = model.at_each([*plan], partial(self._explore, plan), at_hand)
            for space in spaces:
                self._file(space, plan[space.shift])
        if points.size and model.size <= _DENSE:
            return self._take_all()
        if self._sharp:
            poles, vectors = zip(*self._sharp, strict=True)
            self.sharp = Modes(
                np.array(poles), lambda indices: np.transpose([vectors[j] for j in indices])
            )
            self._sharp = []
        found = self._suspects(complete=not points.size)
        if not points.size or model.proves_stable():
            return Findings(found)
        grid = abs(coverage.grid())
        return Findings(
            found, float(grid[grid < abs(points).min()].max(initial=0)), coverage.rate()
        )

    @property
    def _solves_left(self) -> int:
        return self._most - sum(space.size for space in self._coverage.spaces)

    def _explore(self, targets: dict[complex, complex], shift: complex) -> Arnoldi:
        parent = self._coverage.best_parent(shift, targets[shift])
        space = Arnoldi(self._model, shift, parent) if parent else self._begun(shift)
        return self._grown(space, targets[shift])

    def _grown(self, space: Arnoldi, target: complex | None) -> Arnoldi:
        """Take steps while they widen the window faster than a new shift would."""
        width = 0
        while not space.finished and space.size < self._solves_left:
            if space.size:
                space.locate()
                points, window = self._coverage.with_one_more(space)
                slow = (len(window) - width) * (space.size + _PATIENCE) <= _STRIDE * len(window)
                width, late = len(window), space.size >= _PATIENCE
                progress = 1 if target is None else self._coverage.progress(space, target)
                if not points.size or (late and progress < space.size / _HOPELESS):
                    break
                served = late if target is None else progress >= 1 and 2 * space.size > _PATIENCE
                if served and slow and not self._coverage.has_holes(space, window, points):
                    break
            for _ in range(_STRIDE):
                if not space.finished:
                    space.step()
        space.locate()
        return space

    def _file(self, space: Arnoldi, target: complex | None) -> None:
        """Keep a space's proof and its sharp modes, and let its vectors go."""
        values = space.values
        sharp = (space.errors < RESOLUTION * abs(values)) & self._is_sharp(values, space.errors)
        for j in np.flatnonzero(sharp):
            new = all(abs(pole - values[j]) > RESOLUTION * abs(pole) for pole, _ in self._sharp)
            if new and 16 * len(self._sharp) * self._model.size < _SHARP_BYTES:
                self._sharp.append((values[j], space.vectors(np.array([j]))[:, 0]))
        space.release()
        self._coverage.add(space, target)

    def _margins(self, values: Array, errors: Array) -> Array:
        near = RESOLUTION * abs(values) + self._coverage.slowest
        margins = np.minimum(_SLACK * errors, near + RESOLUTION * self._model.scales.start)
        return np.asarray(margins + _SLACK * least_errors(self._model, values))

    def _is_sharp(self, values: Array, errors: Array) -> Array:
        stable = values.real < -self._margins(values, errors)
        return np.asarray(
            stable & (-values.real < SHARP * values.imag) & (abs(values) < 2 * self._coverage.reach)
        )

    def _suspects(self, complete: bool) -> Array:
        """Return the poles that may be unstable, for all that their errors tell."""
        coverage = self._coverage
        values, errors = (
            np.concatenate([getattr(space, part) for space in coverage.spaces])
            for part in ("values", "errors")
        )
        values, near = (
            values.real + 1j * abs(values.imag),
            RESOLUTION * abs(values) + coverage.slowest,
        )
        real = values.imag < np.minimum(
            near, _SLACK * errors
        )  # As a complex space finds a real pole.
        values[real] = values[real].real
        found = errors < near
        if complete:  # A nearly converged value that is still not ruled out may be a pole too.
            asked = (abs(values) < coverage.reach) & (values.real > -near) & ~found
            asked &= errors < np.sqrt(RESOLUTION) * abs(values) + coverage.slowest
            asked[asked] = coverage.is_open(on_right(values[asked]))
            for j in np.flatnonzero(asked):
                if (abs(values[found] - values[j]) > 2 * near[j]).all():
                    pole = (polished(self._model, values[j]) or [values[j]])[0]
                    found[j] = abs(pole - values[j]) < 2 * near[j]
        kept: list[int] = []
        for j in np.flatnonzero(found)[np.argsort(errors[found])]:  # The best of each cluster.
            if (
                abs(values[kept] - values[j])
                > np.minimum(2 * near[j], _SLACK * errors[j] + near[j] / _SLACK)
            ).all():
                kept.append(j)
        return self._not_stable(values[kept], errors[kept])

    def _not_stable(self, values: Array, errors: Array) -> Array:
        inside = (values.imag >= 0) & (abs(values) < 2 * self._coverage.reach)
        return rightmost_first(values[inside & (values.real >= -self._margins(values, errors))])

    def _take_all(self) -> Findings:
        """Compute every pole, from the whole matrix ``(σE − A)⁻¹ E``."""
        model, states = self._model, self._model.all_states()
        T = states.T @ model.solve(model.scales.start, model.mass(states))
        inverses, left, right = la.eig(T, left=True)
        finite = abs(inverses) > EPS * la.norm(T, 1)
        inverses, left, right = inverses[finite], left[:, finite], right[:, finite]
        values = model.actual_shift(model.scales.start) - 1 / inverses
        cosines = np.maximum(abs((left.conj() * right).sum(axis=0)), np.sqrt(EPS))
        errors = EPS * la.norm(T, 1) / (cosines * abs(inverses) ** 2)
        sharp = np.flatnonzero(self._is_sharp(values, errors))
        self.sharp = Modes(values[sharp], lambda indices: states @ right[:, sharp[indices]])
        return Findings(self._not_stable(values, errors))
