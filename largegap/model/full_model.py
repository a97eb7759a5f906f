"""The large model as the algorithms see it: shifted solves, and products with A and E."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from largegap.errors import ModelError
from largegap.model.scaling import equation_and_state_scales, scaled, second_order_scales
from largegap.model.structure import recognize
from largegap.model.system import System
from largegap.model.time_scales import time_scales
from largegap.solvers.cache import FactorizationCache
from largegap.solvers.constraints import saddle_point_pencil
from largegap.solvers.errors import SingularShiftError
from largegap.solvers.interface import Array, Backend
from largegap.solvers.tall_blocks import column_norms, product

# Projection from both sides squares the error of a solve, so an iterative one may stop here.
KRYLOV_TOLERANCE = 1e-8
# Relative steps away from a shift at which the pencil is singular.
_NUDGES = (0.0, 1e-8, 1e-4, 1e-1)
# A shift this far above the fastest pole stands for infinity.
_INFINITY = 1e6
# A unit vector may break the constraints by this much.
_DRIFT = 1e-11
# Each step shrinks the part of a vector along the finite poles by about 1 / _INFINITY.
_FILTER_STEPS = 3


class FullModel:
    """``E x' = A x + B u``, ``y = C x + D u`` on the states that meet the constraints.

    The states are scaled so that the Euclidean inner product is a sensible one, and shifted so
    that the input does not enter an algebraic equation; what did so is in D.
    """

    def __init__(
        self, system: System, solver: str | Backend = "auto", cache_bytes: float | None = None
    ) -> None:
        parts = recognize(system)
        self.size = parts.A.shape[0]
        self._lift = parts.states
        self._multipliers = parts.J.shape[0]
        self._algebraic = np.flatnonzero(parts.algebraic)
        self.second_order = parts.second_order
        if self.second_order:
            rows, columns = second_order_scales(parts.A, parts.E)
        else:
            rows, columns = equation_and_state_scales(parts.A, parts.E, bool(self._multipliers))
        self._rows, self._columns = rows[:, None], columns[:, None]
        self._unscaled = bool((rows == 1).all() and (columns == 1).all())
        self.A, self.E = scaled(parts.A, rows, columns), scaled(parts.E, rows, columns)
        self.B, self.C, self.D = self._rows * parts.B, parts.C * columns, system.D
        self.scales = time_scales(self.A, self.E, self.second_order)
        self._constraints = sp.vstack(
            [self.A[self._algebraic], parts.J @ sp.diags_array(columns)], format="csr"
        )
        self.dimension = self.size - self._constraints.shape[0]
        # After scaling, a diagonal E is the identity.
        diagonal = self.E.count_nonzero() == np.count_nonzero(self.E.diagonal())
        self.explicit = diagonal and self.dimension == self.size
        self.infinity = _INFINITY * self.scales.fastest
        self._nudged: dict[complex, complex] = {}
        pencil = saddle_point_pencil(parts.A, parts.E, parts.J)
        self.cache = FactorizationCache(pencil, solver, cache_bytes)
        if not self.explicit:
            self._separate_feedthrough()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cache.close()

    def solve_each(
        self,
        shift: complex,
        requests: Sequence[tuple[Array, bool]],
        tolerance: float | None = None,
    ) -> list[Array]:
        """Return ``(shift E − A)⁻¹ rhs``, or its transpose, for each ``(rhs, transpose)``.

        A shift on a pole is moved off it, and ``actual_shift`` tells where to.
        """
        padded = [(self._to_pencil(rhs, transpose), transpose) for rhs, transpose in requests]
        scale = abs(shift) or self.scales.start
        for trial in [self.actual_shift(shift)] + [shift + step * scale for step in _NUDGES[1:]]:
            try:
                solutions = self.cache.solve_each(trial, padded, tolerance)
            except SingularShiftError as error:
                cause = error
                continue
            self._nudged[shift] = trial
            pairs = zip(solutions, requests, strict=True)
            return [self._from_pencil(x, transpose) for x, (_, transpose) in pairs]
        raise ModelError(
            f"the pencil is singular: s E − A has no inverse at s = {shift:.6g} or near it "
            f"({cause}). Look for an equation that is missing or repeated"
        )

    def solve(
        self, shift: complex, rhs: Array, transpose: bool = False, tolerance: float | None = None
    ) -> Array:
        return self.solve_each(shift, [(rhs, transpose)], tolerance)[0]

    def mass(self, X: Array, transpose: bool = False) -> Array:
        """Return ``E X``, or ``Eᵀ X``. It is X itself where E is the identity."""
        return X if self.explicit else product(self.E.T if transpose else self.E, X)

    def actual_shift(self, shift: complex) -> complex:
        return self._nudged.get(shift, shift)

    def prepare(self, shifts: Iterable[complex]) -> None:
        """Say which shifts come next, so that they can be factorized side by side."""
        try:
            self.cache.prepare(map(self.actual_shift, shifts))
        except SingularShiftError:
            return  # The solve at that shift will step aside.

    def _to_pencil(self, rhs: Array, transpose: bool) -> Array:
        if self._unscaled and not self._multipliers:
            return rhs
        padded = np.zeros((self.size + self._multipliers, rhs.shape[1]), rhs.dtype, order="F")
        padded[: len(rhs)] = rhs
        padded[: self.size] /= self._columns if transpose else self._rows
        return padded

    def _from_pencil(self, x: Array, transpose: bool) -> Array:
        x = x[: self.size]
        return x if self._unscaled else x / (self._rows if transpose else self._columns)

    def constrain(self, X: Array, shift: complex | None = None) -> Array:
        """Return the real unit columns X, moved onto the constraints where they have left them.

        Any ``shift`` whose factorization is at hand will do for a drift of rounding size.
        """
        if self.dimension == self.size:
            return X
        miss = self._constraints @ X
        drifted = np.flatnonzero(column_norms(miss / self._constraint_sizes) > _DRIFT)
        if not drifted.size:
            return X
        rhs = np.zeros((self.size + self._multipliers, drifted.size))
        rhs[np.r_[self._algebraic, self.size : len(rhs)]] = miss[:, drifted]
        X = X.copy(order="F")
        if shift is None or (shift.imag and self.cache.holds(self.infinity)):
            shift = self.infinity
        X[:, drifted] += self.solve(shift, rhs).real
        return X

    @cached_property
    def _constraint_sizes(self) -> Array:
        return np.asarray(abs(self._constraints).sum(axis=1))[:, None]

    def as_states(self, W: Array) -> Array:
        """Return states that test the equations as the real left vectors W do."""
        if self.second_order:
            return np.tile(W[self.size // 2 :], (2, 1))  # Only the balance of forces is tested.
        if not self._algebraic.size:
            return W
        W = W.copy()
        W[self._algebraic] = 0
        return self.constrain(W)

    def random_state(self) -> Array:
        x = np.random.default_rng(0).standard_normal((self.size, 1))
        x = self.constrain(x / np.linalg.norm(x))
        return np.asarray(x / np.linalg.norm(x))

    def lift(self, X: Array, left: bool = False) -> Array:
        """Return right or left vectors in the states and units of the user's system."""
        return np.asarray(self._lift @ (X * (self._rows if left else self._columns)))

    def _instant_part(self, X: Array) -> Array:
        """Return the part of X along the infinite poles."""
        for _ in range(_FILTER_STEPS):
            X = X - self.solve(self.infinity, self.infinity * (self.E @ X))
        return X

    def _separate_feedthrough(self) -> None:
        if np.linalg.norm(self._instant_part(self.random_state())) > np.sqrt(_DRIFT):
            raise ModelError(
                "E is singular in a way that is not supported: the index is 2 or more without the "
                "saddle-point form, or the algebraic equations are not zero rows of E"
            )
        if self.B[self._algebraic].any():
            driven = np.zeros_like(self.B)
            driven[self._algebraic] = self.B[self._algebraic]
            instant = self._instant_part(self.solve(self.infinity, driven))
            self.B, self.D = self.B + self.A @ instant, self.D + self.C @ instant
            self.B[self._algebraic] = 0
