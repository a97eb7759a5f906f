"""The kind of model for structures. Its solves are of size n, and its basis holds positions."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from largegap.dense.modes import Part
from largegap.dense.statespace import EPS, StateSpace
from largegap.dense.vibration import modal_form
from largegap.model.dirichlet import read_dirichlet
from largegap.model.energy.balance import Energy, Structure
from largegap.model.equations import Equations, parallel_rows, pinned, row_sizes
from largegap.model.full_model import FullModel, Solving, Units, Unsuited
from largegap.model.original import Original
from largegap.model.scaling import is_balanced, powers_of_two, scaled
from largegap.model.structures.layouts import Layout
from largegap.model.system import System
from largegap.model.time_scales import OFF_POLE, TimeScales, mass_spread
from largegap.solvers.cache import FactorizationCache
from largegap.solvers.constraints import independent_rows, saddle_point_pencil
from largegap.solvers.interface import Array, Pencil, Sparse, is_symmetric
from largegap.solvers.quadratic import Quadratic
from largegap.solvers.tall_blocks import column_norms, product

# An unknown whose own frequency is this many times the typical one counts as having no mass.
_MASSLESS = 1e3
# Up to this many states a model with massless unknowns is left to the general kind, which tells
# their infinite poles from the finite ones exactly.
_SMALL = 2000
# A unit vector may break the constraints by this much.
_DRIFT = 1e-11


class SecondOrder(FullModel):
    """The states are ``[f q; q']``, for a frequency f that makes the two alike."""

    blocks, two_sided, patience, tolerance = 2, True, 600, 1e-8

    def __init__(self, system: System, layout: Layout, solving: Solving) -> None:
        dirichlet = read_dirichlet(layout.equations, has_mass=system.E is not None)
        parts = dirichlet.equations
        # A penalty keeps its mass here, and with it the symmetry. It then counts as massless.
        if penalized := bool(np.isin(parts.rows, dirichlet.algebraic).any()):
            kept = np.flatnonzero(np.isin(layout.equations.rows, parts.rows))
            parts = layout.equations.select(kept, kept)
            dirichlet = dirichlet._replace(algebraic=np.setdiff1d(dirichlet.algebraic, parts.rows))
        parts, J = _without_multipliers(parts)
        given = _structure(parts)
        root, typical = _units(given)
        K, D, M = (scaled(X, root, root) for X in given[:3])
        self._own = Structure(K, D, M, root[:, None] * given.B, given.C * root)
        self._energy = Energy(self._own)
        self._rayleigh = self._energy.rayleigh
        spread = None if penalized else _definite_spread(M)
        if spread is None and (parts.size <= _SMALL or _passes_at_once(self._own)):
            raise Unsuited
        if not is_balanced(abs(K) + typical * abs(D)):
            raise Unsuited
        self.passive = is_symmetric(D) and self._energy.passive
        if spread is None and not self.passive:
            raise Unsuited
        self._massless_rate = None if spread else _MASSLESS * typical
        start = OFF_POLE * typical / len(root)
        self._frequency = f = float(powers_of_two(np.sqrt(start * typical)))
        stiffest = np.sqrt((spread or 1) * row_sizes(K).max())
        fastest = max(stiffest + (spread or 1) * row_sizes(D).max(), typical)
        reach = self._energy.reach if self.passive else fastest
        self.scales = TimeScales(fastest, reach, start, None, spread or 1)
        self.resolution = stiffest if spread else typical
        self.slack = EPS * float(np.median(row_sizes(K)))
        self._J = independent_rows(J @ sp.diags_array(root))
        self.algebraic, self.dimension = bool(self._J.shape[0]), parts.size - 2 * self._J.shape[0]
        if self.dimension <= 0:
            raise Unsuited
        self.terms = K, D, M, *(sp.diags_array(row_sizes(X), format="csc") for X in (K, D))
        self.ports, self.D = self._own[3:], system.D
        positions, velocities = np.vsplit(self._own.C, 2)
        self.B = np.vstack([0 * self._own.B, self._own.B])
        self.C = np.hstack([positions / f, velocities])
        self.slip = np.hstack([velocities / f, 0 * velocities]) if velocities.any() else None
        pencil = _quadratic(given, self._J @ sp.diags_array(1 / root))
        self.symmetric = pencil.symmetric
        super().__init__(Original(system, dirichlet, parts), pencil, solving, parts.size)
        self._root, self._mixing = root[:, None], layout.mixing
        self._pinned = np.r_[pinned(self._J), len(root) + pinned(self._J)]
        self._set_units(Units(np.r_[f / root, root], np.r_[root / f, root]))

    def _solve_each(
        self, shift: complex, requests: Sequence[tuple[Array, bool]], tolerance: float | None
    ) -> list[Array]:
        f, n = self._frequency, self.size // 2

        def drag(X: Array, transpose: bool) -> Array:
            D, M = (part.T if transpose else part for part in self._own[1:3])
            return product(D, X) + shift * product(M, X) if X.any() else X

        loads = []
        for rhs, transpose in requests:
            top, bottom = rhs[:n], rhs[n:]
            load = f * top + shift * bottom if transpose else bottom + drag(top, False) / f
            loads.append((np.pad(load / self._root, ((0, self._J.shape[0]), (0, 0))), transpose))
        shapes = [q[:n] / self._root for q in self.cache.solve_each(shift, loads, tolerance)]
        return [
            np.vstack(
                [(drag(q, True) - rhs[n:]) / f, q]
                if transpose
                else [f * q, shift * q - rhs[:n] / f]
            )
            for q, (rhs, transpose) in zip(shapes, requests, strict=True)
        ]

    def mass(self, X: Array, transpose: bool = False) -> Array:
        q, v = np.split(X, 2)
        return np.concatenate([q, product(self._own.M, v)])

    def force(self, X: Array, transpose: bool = False) -> Array:
        (q, v), (K, D), f = np.split(X, 2), self._own[:2], self._frequency
        if transpose:
            return np.concatenate([-product(K.T, v) / f, f * q - product(D.T, v)])
        return np.concatenate([f * v, -product(K, q) / f - product(D, v)])

    def magnitudes(self, X: Array, shifts: Array | complex, transpose: bool = False) -> Array:
        (q, v), (K, D, M), f = np.split(abs(X), 2), map(abs, self._own[:3]), self._frequency
        if transpose:
            forces = np.concatenate([K.T @ v / f, f * q + D.T @ v])
        else:
            forces = np.concatenate([f * v, K @ q / f + D @ v])
        return np.asarray(forces + np.concatenate([q, M @ v]) * np.abs(shifts))

    def weighted(self, X: Array, transpose: bool = False) -> Array:
        """The kinematic equations are tested as ``M q' = M v``, and stand in for v in ``D v``."""
        (top, bottom), (D, M), f = np.split(X, 2), self._own[1:3], self._frequency
        if transpose:
            return np.concatenate([(product(M, top) + product(D.T, bottom)) / f, bottom])
        return np.concatenate([product(M, top) / f, product(D, top) / f + bottom])

    def lift(self, X: Array, left: bool = False) -> Array:
        X = super().lift(X, left)
        if not left or self._mixing is None:
            return X
        with FactorizationCache(Pencil(-self._mixing, 0 * self._mixing)) as mixing:
            return mixing.solve(0.0, X, transpose=True)

    def restrict(self, residual: Array) -> Array:
        if self._mixing is not None:  # Its other entries meet residuals of rounding size only.
            diagonal = self._mixing.diagonal()
            residual = residual / np.where(diagonal, diagonal, 1)[:, None]
        return super().restrict(residual)

    def krylov_starts(self, B: Array, C: Array) -> list[Array]:
        if not self.symmetric:
            return super().krylov_starts(B, C)
        loads = np.hstack([*np.split(B, 2), *np.split(C.T, 2)])
        loads = loads[:, loads.any(axis=0)]
        return [np.vstack([0 * loads, loads]), B[:, :0]]

    def krylov_part(self, X: Array) -> Array:
        """With proportional damping, the positions are a Krylov space of their own, under M."""
        return X[: self.size // 2] if self.symmetric and self._rayleigh is not None else X

    def krylov_next(self, X: Array, transpose: bool) -> Array:
        return self.mass(X if len(X) == self.size else np.vstack([0 * X, X]))

    def as_basis(self, X: Array, left: bool = False) -> Array:
        """One basis for positions and velocities keeps the form, and with it stability."""
        return X[-self.size // 2 :] if left else X[: self.size // 2]

    def constrain(self, X: Array, shift: complex | None = None) -> Array:
        if not self.algebraic or not X.size:
            return X
        n = self.size // 2
        shapes = np.hstack(np.split(X, len(X) // n))
        if (column_norms(miss := self._J @ shapes) > _DRIFT).any():
            rhs = np.vstack([0 * shapes, miss])
            shapes += self.cache.solve(self.actual_shift(self.scales.start), rhs)[:n] / self._root
        return np.asfortranarray(np.vstack(np.hsplit(shapes, len(X) // n)))

    def all_states(self) -> Array:
        free = la.null_space(self._J.toarray()) if self.algebraic else np.eye(self.size // 2)
        return np.asfortranarray(np.kron(np.eye(2), free))

    def standard_form(self, projected: StateSpace, *others: Array) -> Part:
        part = modal_form(projected, others, (self.scales.start, self._massless_rate))
        part.V[: projected.order] *= self._frequency
        return part

    def natural_units(self) -> None:
        return None

    def _find_energy(self) -> Energy | None:
        return self._energy if self._energy.dissipative else None


def _structure(model: Equations) -> Structure:
    n = model.size // 2
    K, D, M = -model.A[n:, :n], -model.A[n:, n:], model.E[n:, n:]
    if not (n and is_symmetric(M)) or M.diagonal().min() < 0 or not M.diagonal().any():
        raise Unsuited
    return Structure(K, D, M, model.B[n:], np.vstack(np.hsplit(model.C, 2)))


def _units(structure: Structure) -> tuple[Array, float]:
    """Return scales that give each unknown a mass of 1, if it has any, and a typical frequency."""
    stiffness, damping, mass = (abs(X.diagonal()) for X in structure[:3])
    rates = np.sqrt(stiffness[mass > 0] / mass[mass > 0])
    rates = rates if rates.any() else damping[mass > 0] / mass[mass > 0]
    typical = float(np.median(rates[rates > 0])) if rates.any() else 1.0
    light = stiffness > mass * (_MASSLESS * typical) ** 2
    if not (weights := np.where(light, stiffness / typical**2, mass)).all():
        raise Unsuited
    return weights**-0.5, typical


def _definite_spread(M: Sparse) -> float | None:
    return mass_spread(M) if M.diagonal().min() > 0.5 else None


def _passes_at_once(structure: Structure) -> bool:
    """Tell whether a load may reach a sensor through massless unknowns, as a feedthrough."""
    light = structure.M.diagonal() < 0.5
    positions, velocities = np.vsplit(structure.C[:, light], 2)
    undamped = not structure.D.diagonal()[light].all()
    return bool(structure.B[light].any() and (velocities.any() or (positions.any() and undamped)))


def _without_multipliers(model: Equations) -> tuple[Equations, Sparse]:
    """Take out the Lagrange multipliers, and return their constraint on the other positions."""
    n = model.size // 2
    extra = (model.A.diagonal(-n) == 0) & (model.E.diagonal()[n:] == 0)
    if not extra.any():
        return model, sp.csr_array((0, n))
    K, D, M, B, C = _structure(model)
    J, gradient = sp.csr_array(K[extra]), sp.csr_array(K[:, extra].T)
    inert = M[extra], J[:, extra], B[extra], C[:, extra]
    damped = [X for X in (D[extra], D[:, extra].T) if X.count_nonzero()]
    if any(abs(X).sum() for X in inert) or not all(
        parallel_rows(J, X) for X in (gradient, *damped)
    ):
        raise Unsuited
    return model.without(np.r_[extra, extra]), J[:, ~extra]


def _quadratic(structure: Structure, J: Sparse) -> Quadratic:
    pencil = saddle_point_pencil(-structure.K, structure.M, J)
    (D := structure.D.copy()).resize(pencil.A.shape)
    return Quadratic(pencil.A, pencil.E, D, pencil.constraints)
