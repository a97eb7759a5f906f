"""The large model as the algorithms see it: shifted solves, and products with A and E."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import NamedTuple, Self, TypeVar

import numpy as np
import scipy.linalg as la

from largegap.dense.modes import Part
from largegap.dense.statespace import StateSpace, Triangular
from largegap.errors import ModelError
from largegap.model.energy.balance import Energy
from largegap.model.energy.feedback import loop_reach
from largegap.model.energy.forms import energy_of
from largegap.model.original import Original
from largegap.model.scaling import symmetric_units
from largegap.model.time_scales import TimeScales
from largegap.solvers.cache import FactorizationCache
from largegap.solvers.definite import is_cheap
from largegap.solvers.errors import SingularShiftError
from largegap.solvers.interface import Array, Backend, Pencil, Sparse
from largegap.solvers.tall_blocks import product

T = TypeVar("T")

# Relative steps away from a shift at which the pencil is singular.
_NUDGES = (0.0, 1e-8, 1e-4, 1e-1)
# G may be this much smaller than the vectors that it is computed from ...
CANCELLATION = 1e5
# ... and this much slower than the fastest pole, whose rounding error it gets.
_STIFFNESS = 1e8
# Poles below this share of the fastest are at zero.
_ZERO = 1e-14


class Unsuited(Exception):
    """The model is not of this kind, or would lose its accuracy."""


class Solving(NamedTuple):
    """The user's choice of a backend, a budget for its factorizations, and the gain's scale.

    Unless the ports are ``scaled``, a gain of 1 means nothing.
    """

    solver: str | Backend = "auto"
    cache_bytes: float | None = None
    scaled: bool = True

    @property
    def crossover(self) -> float:
        return 1.0 if self.scaled else np.inf


class Units(NamedTuple):
    """Scales for equations and for states: a matrix M becomes ``diag(rows) M diag(columns)``."""

    rows: Array
    columns: Array


class FullModel(ABC):
    """``E x' = A x + B u``, ``y = C x + D u``, on the states that have finite poles.

    The states are scaled so that the Euclidean inner product is a sensible one. Whatever the input
    does at once, through algebraic equations, is in D. Each kind of model fills in the rest.

    Attributes
    ----------
    dimension
        The number of finite poles, or an upper bound.
    terms, ports
        The sparse matrices, and the B and C, that a projection is made of.
    blocks
        The states are so many blocks, which share one basis.
    passive
        Whether the energy shows that no pole is unstable.
    symmetric
        Whether left and right Krylov spaces are one.
    patience
        For so many solves the first shift serves every frequency.
    slack
        The squared frequency that rounding may give to a rigid-body mode.
    slip
        What the outputs lack at once when the kinematic equations are not met.
    explicit
        Whether E is the identity.
    algebraic
        Whether some states or equations are not dynamic.
    two_sided
        Whether left Krylov vectors can join the right ones in a basis.
    tolerance
        The residual at which an iterative solve for such a vector may stop.
    resolution
        The rate whose rounding error every pole of a projection has.
    """

    A: Sparse
    B: Array
    C: Array
    E: Sparse
    D: Array
    scales: TimeScales
    dimension: int
    resolution: float
    terms: tuple[Sparse, ...]
    ports: tuple[Array, ...]
    explicit = algebraic = two_sided = symmetric = passive = False
    real = True
    blocks, patience, slack = 1, 0, 0.0
    slip: Array | None = None
    tolerance: float | None = None

    def __init__(self, original: Original, pencil: Pencil, solving: Solving, size: int) -> None:
        self.original, self.solving, self.size = original, solving, size
        self.cache = FactorizationCache(pencil, solving.solver, solving.cache_bytes)
        if not solving.scaled:  # A design follows, and the search of its loop.
            self.cache.keep_more(np.inf)
        self._nudged: dict[complex, complex] = {}
        self._pinned = np.empty(0, int)  # States that a constraint of their own holds at zero.

    def _set_units(self, own: Units, pencil: Units | None = None) -> None:
        """Note the scales that lead from the user's matrices to ours, and to the solver's."""
        self._units = Units(own.rows[:, None], own.columns[:, None])
        rows, columns = own if pencil is None else map(np.divide, own, pencil)
        self._rows, self._columns = rows[:, None], columns[:, None]
        self._unscaled = bool((rows == 1).all() and (columns == 1).all())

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
        scale = abs(shift) or self.scales.start
        for trial in [self.actual_shift(shift)] + [shift + step * scale for step in _NUDGES[1:]]:
            try:
                solutions = self._solve_each(trial, requests, tolerance)
            except SingularShiftError as error:
                cause = error
                continue
            self._nudged[shift] = trial
            return solutions
        raise ModelError(
            f"the pencil is singular: s E − A has no inverse at s = {shift:.6g} or near it "
            f"({cause}). Look for an equation that is missing or repeated"
        )

    def _solve_each(
        self, shift: complex, requests: Sequence[tuple[Array, bool]], tolerance: float | None
    ) -> list[Array]:
        padded = [(self._to_pencil(rhs, transpose), transpose) for rhs, transpose in requests]
        pairs = zip(self.cache.solve_each(shift, padded, tolerance), requests, strict=True)
        return [self._from_pencil(x, transpose) for x, (_, transpose) in pairs]

    def solve(
        self, shift: complex, rhs: Array, transpose: bool = False, tolerance: float | None = None
    ) -> Array:
        return self.solve_each(shift, [(rhs, transpose)], tolerance)[0]

    def transfer(self, point: complex) -> Array:
        """Return G at a point."""
        return np.asarray(self.C @ self.solve(point, self.B) + self.D)

    @property
    def shifts(self) -> list[complex]:
        """Those at which it has been solved so far."""
        return list(self._nudged)

    def actual_shift(self, shift: complex) -> complex:
        actual = self._nudged.get(shift, shift)
        return actual if actual.imag else actual.real

    def prepare(self, shifts: Iterable[complex], together: bool = False) -> None:
        """Say which shifts come next, so that they can be factorized side by side."""
        try:
            self.cache.prepare(map(self.actual_shift, shifts), together)
        except SingularShiftError:
            return  # The solve at that shift will step aside.

    def at_each(
        self, shifts: list[complex], work: Callable[[complex], T], kept: Sequence[complex]
    ) -> list[T]:
        """Do some work at each shift, side by side. Only those ``kept`` will be needed again."""
        self.prepare(shifts, together=True)
        done = self.cache.side_by_side(work, shifts)
        for shift in shifts:
            if shift not in kept and self.solving.scaled:
                self.cache.discard(self.actual_shift(shift))
        return done

    def _to_pencil(self, rhs: Array, transpose: bool) -> Array:
        if self._unscaled and self.cache.pencil.size == len(rhs):
            return rhs
        padded = np.zeros((self.cache.pencil.size, rhs.shape[1]), rhs.dtype, order="F")
        padded[: len(rhs)] = rhs
        padded[: self.size] /= self._columns if transpose else self._rows
        return padded

    def _from_pencil(self, x: Array, transpose: bool) -> Array:
        x = x[: self.size]
        return x if self._unscaled else x / (self._rows if transpose else self._columns)

    def mass(self, X: Array, transpose: bool = False) -> Array:
        """Return ``E X``, or ``Eᵀ X``. It is X itself where E is the identity."""
        return X if self.explicit else product(self.E.T if transpose else self.E, X)

    def force(self, X: Array, transpose: bool = False) -> Array:
        """Return ``A X``, or ``Aᵀ X``."""
        return product(self.A.T if transpose else self.A, X)

    def magnitudes(self, X: Array, shifts: Array | complex, transpose: bool = False) -> Array:
        """Return ``|A| |X| + |E| |X| |shifts|``, the scale of the rounding error in a residual."""
        A, E = (abs(matrix.T if transpose else matrix) for matrix in (self.A, self.E))
        return product(A, abs(X)) + product(E, abs(X)) * np.abs(shifts)

    def random_state(self, seed: int = 0) -> Array:
        x = np.random.default_rng(seed).standard_normal((self.size, 1))
        x = self.constrain(x / np.linalg.norm(x))
        return np.asarray(x / (np.linalg.norm(x) or 1))

    def lift(self, X: Array, left: bool = False) -> Array:
        """Return right or left vectors in the states and units of the user's system, in place."""
        X *= self._units[not left]
        if not left:
            X[self._pinned] = 0
        return self.original.scatter(X, left)

    def restrict(self, residual: Array) -> Array:
        """Return a residual of the user's equations as a right-hand side of ours, in place."""
        residual = self.original.gather(residual, self.size)
        return np.multiply(residual, self._units.rows, out=residual)

    def krylov_starts(self, B: Array, C: Array) -> list[Array]:
        """Return the right-hand sides that begin the right and the left Krylov space."""
        if self.symmetric:
            return [np.hstack([B, C.T]), B[:, :0]]
        return [B, C.T if self.two_sided else B[:, :0]]

    def krylov_part(self, X: Array) -> Array:
        """Return as much of some solutions as their Krylov space needs."""
        return X

    def krylov_next(self, X: Array, transpose: bool) -> Array:
        """Return the right-hand sides that follow on those parts."""
        return self.mass(X, transpose)

    def as_basis(self, X: Array, left: bool = False) -> Array:
        """Return what right or left vectors add to the basis."""
        return X

    def weighted(self, X: Array, transpose: bool = False) -> Array:
        """Combine the equations, as they are before a projection tests them."""
        return X

    @cached_property
    def energy(self) -> Energy | None:
        """An energy that the model does not feed by itself. It costs about a factorization."""
        return self._find_energy()

    def _find_energy(self) -> Energy | None:
        return energy_of(self.original.equations, self.scales.start, is_cheap(self.cache.pencil))

    def loop_reach(self, controller: StateSpace) -> float:
        """Return a modulus beyond which the energy leaves the loop no unstable pole.

        The controller has absorbed the user's own D.
        """
        if self.energy is None:
            return np.inf
        solver = partial(FactorizationCache, backend=self.solving.solver, budget=0)
        return loop_reach(self.energy, controller, self.scales.start, solver)

    def natural_units(self) -> Array | None:
        """Return units for the states in which the model is nearer to symmetric, if any are."""
        return symmetric_units(self.A, self.E)

    def fast_states(self) -> Array:
        """Return states that capture the response at the highest frequencies, by solves."""
        return np.empty((self.size, 0))

    def input_rates(self) -> Array:
        """Return ``E⁻¹ B``, up to the spread of E that ``scales`` allows for."""
        return self.B

    def test_vectors(self, V: Array) -> Array:
        """Return what the equations are tested with, in a projection onto V."""
        return V

    def suits(self, form: Triangular) -> bool:
        """Tell from a first projection whether this kind can compute the model accurately."""
        if self.passive or not self.two_sided:  # Those work in modes, or in the resolvent.
            return True
        top = max(self.scales.fastest, abs(form.poles).max())
        lowest, rates = top / _STIFFNESS**2, abs(form.poles)
        if not self.solving.scaled:  # Else an integrator would put the peak at zero.
            lowest = rates[rates > _ZERO * top].min(initial=top) / 10
        points = np.geomspace(lowest, top, 33) * np.exp(0.25j * np.pi)
        states = [form.solve(point, form.B) for point in points]
        gains = np.array([la.norm(form.C @ X) for X in states])
        peak = int((np.sqrt(abs(points)) * np.minimum(gains, self.solving.crossover)).argmax())
        terms = la.norm(form.C) * la.norm(states[peak])
        return bool(terms <= CANCELLATION * gains[peak] and top <= _STIFFNESS * abs(points[peak]))

    @abstractmethod
    def constrain(self, X: Array, shift: complex | None = None) -> Array:
        """Return the real unit columns X, less their part along the infinite poles.

        ``shift`` names a factorization at hand.
        """

    @abstractmethod
    def all_states(self) -> Array:
        """Return an orthonormal basis of the states of a small model."""

    @abstractmethod
    def standard_form(self, projected: StateSpace, *others: Array) -> Part:
        """Return a projection without its E, and bases with ``Wᵀ E V = I`` that lead to that.

        The first of the projected ``terms`` is in the place of A, and the ``others`` follow.
        """
