"""The full model in feedback with a small controller, as something to search for poles."""

from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg as la

from largegap.dense.statespace import EPS, StateSpace, state_scales
from largegap.errors import ModelError
from largegap.model.full_model import FullModel
from largegap.model.time_scales import TimeScales
from largegap.solvers.interface import Array

# With an eigenvalue of ``I − K(∞) G(∞)`` below this, the loop's signals are not determined.
_ILL_POSED = 1e-9


def absorbing(controller: StateSpace, D: Array) -> StateSpace:
    """Return the controller that does to ``G − D`` what this one does to G."""
    loop = np.eye(D.shape[1]) - controller.D @ D
    if abs(la.eigvals(loop)).min() < _ILL_POSED:
        raise ModelError(
            "the loop is ill-posed: I − D_K D is singular for the feedthroughs of the controller "
            "and the model, so u = K y has no unique solution"
        )
    C, gain = np.linalg.solve(loop, controller.C), np.linalg.solve(loop, controller.D)
    into = controller.B @ D
    return StateSpace(controller.A + into @ C, controller.B + into @ gain, C, gain)


def signal_maps(C: Array, D: Array, K: StateSpace) -> tuple[Array, Array, Array]:
    """Return the maps of the loop ``u = d + K (y − r)``, for a K that has absorbed D.

    They lead from ``[x; z]`` and from ``[d; r]`` to ``[y; u]``, and from ``[d; r]`` to z'.
    """
    (p, m), error = D.shape, np.hstack([D, -np.eye(len(D))])
    by_states, by_inputs = np.hstack([K.D @ C, K.C]), np.eye(m, m + p) + K.D @ error
    y = np.pad(C, ((0, 0), (0, K.order))) + D @ by_states
    return np.vstack([y, by_states]), np.vstack([D @ by_inputs, by_inputs]), K.B @ error


def small_loop(plant: StateSpace, controller: StateSpace) -> StateSpace:
    """Return the loop ``u = d + K (y − r)`` of two small models, from ``[d; r]`` to ``[y; u]``."""
    K, p = absorbing(controller, plant.D), len(plant.C)
    C, D, into = signal_maps(plant.C, plant.D, K)
    A = np.vstack(
        [np.pad(plant.A, ((0, 0), (0, K.order))) + plant.B @ C[p:], np.hstack([K.B @ plant.C, K.A])]
    )
    return StateSpace(A, np.vstack([plant.B @ D[p:], into]), C, D)


class ClosedLoop:
    """The states are the model's, and then the controller's.

    A solve is one with the model alone and a small dense correction, so its factorizations serve.
    """

    def __init__(self, model: FullModel, controller: StateSpace) -> None:
        self._model, self.tolerance, self._given = model, model.tolerance, controller
        self.real = not any(map(np.iscomplexobj, controller))
        self.size = model.size + controller.order
        K = absorbing(controller, model.D)
        into, out = (np.asarray(np.linalg.qr(X, "r")) for X in (model.input_rates(), model.C.T))
        if K.order:  # Units for the controller's states that make the two couplings alike.
            K = K.scaled(state_scales(StateSpace(*map(abs, (K.A, K.B @ out.T, into @ K.C, K.D)))))
        self.controller, self._ports = K, (into, out)
        self.response, self.at_each = lru_cache(3)(self._response), model.at_each

    @cached_property
    def scales(self) -> TimeScales:
        model, K, (into, out) = self._model, self.controller, self._ports
        change = np.block([[into @ K.D @ out.T, into @ K.C], [K.B @ out.T, K.A]])
        size, scales = la.norm(change, 2), model.scales
        fastest = scales.fastest + scales.spread * size
        reach = min(scales.reach_with(size), max(fastest, scales.reach + scales.spread * size))
        return scales._replace(fastest=fastest, reach=max(reach, scales.start))

    @cached_property
    def energy_reach(self) -> float:
        """A modulus beyond which the energy rules out an unstable pole; infinite if it does not."""
        return self._model.loop_reach(absorbing(self._given, self._model.original.system.D))

    @property
    def reach(self) -> float:
        """A modulus beyond which no pole is unstable."""
        return min(self.scales.reach, self.energy_reach)

    @property
    def ports(self) -> tuple[Array, Array]:
        """B and C from disturbances on u and y to y and u."""
        model = self._model
        C, D, into = signal_maps(model.C, model.D, self.controller)
        return np.vstack([model.B @ D[len(model.C) :], into]), C

    def natural_units(self) -> Array | None:
        model = self._model
        if (units := model.natural_units()) is None:
            return None
        into, out = la.norm(model.B / units), la.norm(model.C.T * units)
        unit = np.sqrt(out * la.norm(model.B) / (into * la.norm(model.C))) if into * out else 1.0
        return np.vstack([units, np.full((self.controller.order, 1), unit)])

    def actual_shift(self, shift: complex) -> complex:
        return self._model.actual_shift(shift)

    def solve(
        self, shift: complex, rhs: Array, transpose: bool = False, tolerance: float | None = None
    ) -> Array:
        model, (_, C, K) = self._model, self._side(transpose)
        forced = self.response(shift, transpose)
        free = model.solve(shift, rhs[: model.size], transpose, tolerance)
        y = C @ free
        signals = _solved(
            _signal_equations(K, C @ forced, self.actual_shift(shift)),
            np.vstack([rhs[model.size :] + K.B @ y, K.D @ y]),
        )
        return np.vstack([free + forced @ signals[K.order :], signals[: K.order]])

    def _response(self, shift: complex, transpose: bool = False) -> Array:
        """Return the model's states under its inputs."""
        model = self._model
        return model.solve(shift, model.C.T if transpose else model.B, transpose)

    def mass(self, X: Array, transpose: bool = False) -> Array:
        n = self._model.size
        return np.vstack([self._model.mass(X[:n], transpose), X[n:]])

    def _side(self, transpose: bool) -> tuple[Array, Array, StateSpace]:
        model = self._model
        if transpose:
            return model.C.T, model.B.T, self.controller.dual()
        return model.B, model.C, self.controller

    def force(self, X: Array, transpose: bool = False) -> Array:
        B, C, K = self._side(transpose)
        x, z = X[: len(B)], X[len(B) :]
        y = C @ x
        plant = self._model.force(x, transpose) + B @ (K.C @ z + K.D @ y)
        return np.vstack([plant, K.A @ z + K.B @ y])

    def magnitudes(self, X: Array, shifts: Array | complex, transpose: bool = False) -> Array:
        B, C, K = self._side(transpose)
        x, z, K = abs(X[: len(B)]), abs(X[len(B) :]), StateSpace(*map(abs, K))
        y = abs(C) @ x
        plant = self._model.magnitudes(x, shifts, transpose) + abs(B) @ (K.C @ z + K.D @ y)
        return np.vstack([plant, K.A @ z + K.B @ y + z * np.abs(shifts)])


def _signal_equations(K: StateSpace, G: Array, shift: complex) -> Array:
    """Return the matrix of the equations for the controller's states and for u."""
    identity = np.eye(G.shape[1])
    return np.block([[shift * np.eye(K.order) - K.A, -K.B @ G], [-K.C, identity - K.D @ G]])


def _solved(matrix: Array, rhs: Array) -> Array:
    """Solve, in rows of equal size. Exactly on a pole, return a huge multiple of its vector."""
    sizes = abs(matrix).max(axis=1, keepdims=True)
    sizes[sizes == 0] = 1
    try:
        return np.linalg.solve(matrix / sizes, rhs / sizes)
    except np.linalg.LinAlgError:
        return np.linalg.solve(matrix / sizes + EPS * np.eye(len(matrix)), rhs / sizes)
