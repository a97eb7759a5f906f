"""The user's own equations, with no scaling and nothing eliminated, for the final checks.

Residuals are taken in these equations, so that they also reveal an error in opening the model.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from largegap.dense.precision import EPS
from largegap.dense.scaling import reciprocal
from largegap.model.algebra import DiagonalScaling, row_norms
from largegap.model.contract import DissipativeForm, Dynamics, StructureProjector
from largegap.model.entries import congruence
from largegap.model.system import System
from largegap.solvers.interface import Array
from largegap.solvers.operators import scattered
from largegap.solvers.tall.blocks import Matrix, product, subtract
from largegap.solvers.tall.space import Space
from largegap.wording import plural

_NO_INDICES = np.empty(0, int)
# An error in ``G = C X`` is taken relative to G, but to no less than this fraction of ``‖C‖ ‖X‖``.
_CANCELLATION_FLOOR = 1e-4
# The norm of a residual is estimated from its products with this many random vectors.
_RANDOM_PROBES = 8


class EliminatedStates(NamedTuple):
    """The states that were left out because an equation of their own fixes them at or near zero.

    ``rows`` are the user's indices of those equations, ``columns`` those of the states, and
    ``pivots`` the entries ``A[rows, columns]``.
    """

    rows: Array = _NO_INDICES
    columns: Array = _NO_INDICES
    pivots: Array = _NO_INDICES


@dataclass(frozen=True, eq=False)
class UserEquations:
    """A user's system, and the map between its states and those of the opened model.

    This class implements the protocol ``Original``.

    Attributes
    ----------
    system
        The user's system.
    A, E
        Its two matrices or operators. An E of None is the identity.
    space
        The space of the user's states.
    rows, columns
        The user's indices of the equations and of the states that the opened model keeps, in its
        order. The opened model may have Lagrange multipliers after them.
    scaling
        The scaling of the opened model's equations and states.
    constraints
        Matrices J, on the user's states, of the equations ``J x = 0`` that the opened model no
        longer lists.
    pinned
        The opened model's indices of the states that a constraint on one state fixes at zero.
    algebraic
        The user's indices of the equations whose row of E is to be read as zero.
    eliminated
        The states that were left out as zero, with their equations.
    dirichlet_states
        The number of states that were read as fixed by a Dirichlet condition.
    """

    system: System
    A: Matrix
    E: Matrix | None
    space: Space
    rows: Array
    columns: Array
    scaling: DiagonalScaling
    constraints: tuple[Matrix, ...] = ()
    pinned: Array = field(default_factory=_NO_INDICES.copy)
    algebraic: Array = field(default_factory=_NO_INDICES.copy)
    eliminated: EliminatedStates = field(default_factory=EliminatedStates)
    dirichlet_states: int = 0

    @property
    def remarks(self) -> tuple[str, ...]:
        """A sentence for the user on the states read as Dirichlet conditions, if there are any.

        Opening the model replaced their equations by algebraic ones, which the user may not have
        meant. ``dirichlet_states`` is their number.
        """
        if not self.dirichlet_states:
            return ()
        states = plural(self.dirichlet_states, "state")
        return (f"{states} read as held by a Dirichlet condition, not as dynamic.",)

    @property
    def multipliers(self) -> int:
        """The number of Lagrange multipliers: the user's states neither kept nor eliminated.

        A recovered field leaves them at zero, and a remark tells the user so. ``columns`` lists the
        states that the opened model keeps, and ``eliminated`` those that an equation of their own
        fixes at zero.
        """
        local_count = self.space.rows - len(self.columns) - len(self.eliminated.columns)
        return int(self.space.total(local_count))

    def states(self, dynamics: Dynamics, point: complex) -> Array:
        """Return ``(point E − A)⁻¹ B`` in the user's states, by a solve with the opened model.

        It is the reference against which a field that is recovered from a small model is checked,
        and C times it gives G. One step of iterative refinement follows, in the user's equations.
        Forming a shifted matrix such as ``K − ω² M`` rounds away most digits of its smaller term.
        On a fine mesh that error is far larger than the factorization's, and refinement removes it
        since the residual keeps the two terms apart.
        """
        X = self.lift(dynamics.solve(point, self.restrict(self.system.B.copy())))
        identity = np.eye(self.system.inputs)
        S = dynamics.factorizations.actual_shift(point) * identity
        residual = self.residual(X, S if np.iscomplexobj(X) else S.real, identity)[0]
        return X + self.lift(dynamics.solve(point, self.restrict(residual)))

    def structure(self) -> StructureProjector | None:
        """Return a function that projects M, D and K, or None if the system is no structure.

        ``approximate`` uses it to give a structure a small model that is again of second order.
        """
        found = congruence.UserStructure.of(self.system)
        return found.projected if found else None

    def dissipative_form(self, X: Array) -> DissipativeForm | None:
        """Return a projection onto the user's states X that shows the energy to decay, or None.

        Its matrix has ``A + Aᵀ ≤ 0``. ``approximate`` starts from it to keep a small model for
        simulation dissipative, and so stable.
        """
        return congruence.dissipative_form(self.system, X)

    def residual_norms(self, basis: Array, points: Array, states: Array) -> Array:
        """Estimate ``‖(s E − A) basis x − b‖ / ‖b‖`` for each point s and each column b of B.

        The ``states`` x have the shape (points, inputs, columns of the basis). Both norms are those
        of the products with a few random vectors, so no tall residual is formed for any point. A
        large residual marks a frequency at which to check a recovered field by a solve with the
        full model.
        """
        probes = self.space.random(_RANDOM_PROBES)
        count = basis.shape[1]
        identity = np.eye(count)
        no_input = np.zeros((self.system.inputs, count))
        # These are ``A basis``, ``E basis`` and B, each multiplied from the left by the probes.
        A = self.space.dot(probes, self._residual(basis, 0 * identity, no_input))
        E = A - self.space.dot(probes, self._residual(basis, identity, no_input))
        B = self.space.dot(probes, self.system.B)
        residuals = states @ A.T - points[:, None, None] * (states @ E.T) + B.T
        return np.linalg.norm(residuals, axis=2) * reciprocal(np.linalg.norm(B, axis=0))

    @cached_property
    def _keeps_all_in_order(self) -> bool:
        """Whether the opened model keeps all the user's equations and states, in their order.

        Vectors then pass between the two without being permuted or copied. ``rows`` and ``columns``
        list the user's indices of the equations and of the states that it keeps.
        """
        every = np.arange(self.space.rows)
        return np.array_equal(self.rows, every) and np.array_equal(self.columns, every)

    def lift(self, X: Array, left: bool = False) -> Array:
        """Return right or ``left`` vectors X of the opened model in the user's states and scaling.

        States that the opened model does not keep are zero, and so are the ``pinned`` ones, which a
        constraint on a single state fixes. X is overwritten. ``rows`` and ``columns`` are the
        user's indices of the equations and of the states that are kept.
        """
        X *= (self.scaling.rows if left else self.scaling.columns)[:, None]
        if not left:
            X[self.pinned] = 0
        if self._keeps_all_in_order:
            return X[: self.space.rows]
        return scattered(X[: len(self.rows)], self.rows if left else self.columns, self.space.rows)

    def restrict(self, residual: Array) -> Array:
        """Return a residual of the user's equations as a right-hand side of the opened model.

        Its rows are selected and scaled, and zeros are appended for the equations of any
        multipliers. The argument may be overwritten. ``rows`` lists the user's equations that the
        opened model keeps. A solve with the result corrects the states that left the residual.
        """
        if not self._keeps_all_in_order:
            residual = residual[self.rows]
        multipliers = len(self.scaling.rows) - len(residual)
        if multipliers:
            residual = np.pad(residual, ((0, multipliers), (0, 0)))
        return np.multiply(residual, self.scaling.rows[:, None], out=residual)

    def residual(self, X: Array, S: Array, inputs: Array) -> tuple[Array, Array]:
        """Return the residual ``A X + B inputs − E X S``, and the outputs ``C X + D inputs``.

        These are the user's own equations, against which a projection's states X are checked. S is
        a small square matrix, such as a diagonal of shifts. A state that was eliminated as zero in
        opening the model first gets the value that its own equation gives it. So if it was wrong to
        leave it out, both results show that.
        """
        rows, columns, pivots = self.eliminated
        if self.space.total(rows.size):
            X = X.copy()
            X[columns] -= self._residual(X, S, inputs)[rows] / pivots[:, None]
        return self._residual(X, S, inputs), self.outputs(X) + self.system.D @ inputs

    def outputs(self, X: Array) -> Array:
        """Return ``C X`` for a block X of the user's states, with the user's own, unscaled C.

        It gives the effect on G of computed states, or of a correction to them.
        """
        return self.space.dot(self.system.C.T, X)

    def _residual(self, X: Array, S: Array, inputs: Array) -> Array:
        """Return ``A X + B inputs − E X S``, with the ``algebraic`` rows of E taken as zero.

        This is the residual of the states X for a small matrix S of shifts. Those rows are
        equations that were read as Dirichlet conditions, although the user's E is not zero there.
        """
        residual = product(self.A, X)
        EX = X if self.E is None else product(self.E, X)
        if self.algebraic.size:
            EX = EX.copy()
            EX[self.algebraic] = 0
        subtract(residual, EX, S)
        subtract(residual, self.system.B, -inputs)
        return residual

    def violation(self, X: Array) -> float:
        """Return the largest relative violation ``‖J X‖ / ‖|J| |X|‖`` of the constraints.

        The rows of each J are scaled to a 1-norm of 1, except for those of negligible size. A large
        value shows that the computed states X have drifted off ``J x = 0``.
        """
        worst = 0.0
        for J in self.constraints:
            sizes = row_norms(J)[:, None]
            least = np.sqrt(EPS) * self.space.median(sizes)
            row_scaling = 1 / np.maximum(sizes, least or 1)
            defects = self.space.norms(row_scaling * (J @ X))
            terms = self.space.norms(row_scaling * (abs(J) @ abs(X)))
            worst = max(worst, defects.max() / max(terms.max(), np.finfo(float).tiny))
        return float(worst)

    def relative_residual(self, dynamics: Dynamics, shift: float, states: Array) -> float:
        """Return the relative error in G that the user's equations reveal in a solve.

        ``states`` is ``(shift E − A)⁻¹ B`` as the opened ``dynamics`` give it, at a real shift. One
        step of iterative refinement, with the residual of the user's equations, gives a better G to
        compare with. If the violation of the constraints is larger, that is returned.
        """
        X = self.lift(states.copy())
        identity = np.eye(states.shape[1])
        space = dynamics.space
        S = dynamics.factorizations.actual_shift(shift).real * identity
        residual, outputs = self.residual(X, S, identity)
        correction = self.lift(dynamics.solve(shift, self.restrict(residual)))
        outputs += self.outputs(correction)
        terms = space.norm(dynamics.C) * space.norm(states)
        scale = max(float(np.linalg.norm(outputs)), _CANCELLATION_FLOOR * terms)
        difference = outputs - space.dot(dynamics.C.T, states) - dynamics.D
        error = np.linalg.norm(difference) / (scale or 1)
        return max(float(error), self.violation(X))
