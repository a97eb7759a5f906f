"""An orthonormal basis that grows, and the full model projected onto it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from largegap.dense.axis.clusters import Rounding
from largegap.dense.modes import ProjectedModel
from largegap.dense.precision import RELATIVE_ROUNDOFF
from largegap.dense.statespace import SchurForm, StateSpace
from largegap.model.dynamics.shifted import ShiftedSolves
from largegap.model.projections.rounding import is_accurate, measured_rounding
from largegap.solvers.interface import Array
from largegap.solvers.operators import Operator
from largegap.solvers.tall.blocks import Matrix, combine
from largegap.solvers.tall.columns import Columns
from largegap.solvers.threads import in_parallel

# A basis vector of unit length may violate the constraints by this much.
CONSTRAINT_TOLERANCE = 5 * RELATIVE_ROUNDOFF
# A left Krylov space squares the error of a projection, but takes a solve for each output. So it is
# left out if there are more outputs than this,
_MANY_OUTPUTS = 32
# and also more than this many for each input.
_OUTPUTS_PER_INPUT = 4


class Basis(ABC):
    """An orthonormal basis V and test vectors W, with ``Wᵀ X V`` for some matrices X.

    A subclass says what those matrices are, such as A and E, and how their projections make a small
    model. It overrides whatever else differs from a Galerkin projection (W = V) onto the right and
    the left Krylov spaces together.

    Attributes
    ----------
    dynamics
        The full model.
    dimension
        The number of its finite poles, or an upper bound.
    rounding_rate
        The rate whose rounding error the projected matrix has.
    space, columns
        The space of the basis vectors, and their storage.
    krylov_outputs
        The rows of C that start the left Krylov spaces: all, or none if there are very many.
    is_whole
        Whether the basis spans all the states, so that the projection is exact.
    state_blocks
        The number of blocks of the state, which all use the same basis: 2 for the positions and
        velocities of a structure, and else 1.
    symmetric
        Whether the matrices are symmetric, so that one Krylov space serves both sides.
    vectors_need_solves
        Whether a new vector takes solves of its own, to meet a constraint or for its test vector.
    first_shift_solve_budget
        The number of solves for which the first shift is used for every frequency.
    """

    state_blocks = 1
    first_shift_solve_budget = 0
    symmetric = False
    vectors_need_solves = False

    def __init__(
        self,
        dynamics: ShiftedSolves,
        matrices: Sequence[Matrix],
        ports: tuple[Array, Array],
        dimension: int,
        rounding_rate: float,
    ) -> None:
        """Start an empty basis, onto which ``matrices`` and the ``ports`` (B, C) are projected.

        The matrices are those of the model, such as A and E. ``dimension`` bounds the number of its
        finite poles. The projected A has an error of the machine precision times ``rounding_rate``.
        The basis V is stored in ``columns``, and grows as the surrogate is refined. The state
        consists of ``state_blocks`` parts that all use V: two for a structure, and else one.
        ``is_whole`` will tell whether V spans all the states.
        """
        self.dynamics, self.dimension, self.rounding_rate = dynamics, dimension, rounding_rate
        self.space = dynamics.space.with_rows(dynamics.space.rows // self.state_blocks)
        self.columns = Columns(self.space, capacity=96)
        self._test_columns = Columns(self.space, capacity=0)
        self._matrices, self._ports = matrices, ports
        self._projected = [np.empty((0, 0)) for _ in matrices]
        self._B, self._C = ports[0][:0], ports[1][:, :0]
        self._cached_projection: ProjectedModel | None = None
        self.is_whole = False
        outputs, inputs = dynamics.D.shape
        has_many_outputs = outputs > max(_MANY_OUTPUTS, _OUTPUTS_PER_INPUT * inputs)
        self.krylov_outputs = dynamics.C[: 0 if has_many_outputs else outputs]

    @abstractmethod
    def standard_form(self, projected: StateSpace, *others: Array) -> ProjectedModel:
        """Return the projection as a model with no E, and the small bases that lead to it.

        ``projected`` has the first of the projected matrices in the place of A, and ``others`` are
        the rest, such as the projected E. The bases satisfy ``Wᵀ E V = I`` for that E. The model
        serves as the surrogate.
        """

    @abstractmethod
    def all_states(self) -> Array:
        """Return a dense orthonormal basis of all the states that satisfy the constraints.

        It completes the basis of a model of modest size, whose projection is then exact. For a
        structure it spans the positions only.
        """

    def constrain(self, X: Array, shift: complex | None = None) -> Array:
        """Return the real unit columns X without their part along the infinite poles.

        Rounding causes such parts, for example a violation of ``J x = 0``, and they must not enter
        the basis. ``shift`` is one that is already factorized. By default there are no such poles.
        """
        return X

    def admissible(self, V: Array, W: Array, shift: complex) -> tuple[Array, Array]:
        """Return full-size right and left bases without what rounding put along infinite poles.

        Such parts, for example a violation of ``J x = 0``, would spoil a projection onto V and W.
        By default only V is corrected. ``shift`` is one that is already factorized.
        """
        return self.constrain(V, shift), W

    def is_symmetric(self, matrix: Matrix) -> bool:
        """Tell whether this matrix of the model has a symmetric projection, which is half the work.

        By default that is so only if the whole model is symmetric.
        """
        return self.symmetric

    def krylov_starts(self, B: Array, C: Array) -> list[Array]:
        """Return the right-hand sides that begin the right and the left Krylov space.

        For a symmetric model the right space takes both B and Cᵀ, and the left one is empty. The
        vectors of both spaces go into this one basis of the projection.
        """
        return [np.hstack([B, C.T]), B[:, :0]] if self.symmetric else [B, C.T]

    def krylov_part(self, X: Array) -> Array:
        """Return the rows of the solutions X that their Krylov space keeps; by default all.

        A structure may keep only its positions, which halves the work of orthogonalization.
        """
        return X

    def krylov_next(self, X: Array, transpose: bool) -> Array:
        """Return the right-hand sides of the next Krylov step, from the latest vectors X.

        They are ``E X``, or ``Eᵀ X`` for the left space. The solves with them give the next vectors
        for this projection's basis.
        """
        return self.dynamics.apply_E(X, transpose)

    def high_frequency_products(self) -> Iterator[Array]:
        """Yield basis vectors for the highest frequencies that take no solve; by default none.

        They make the surrogate accurate there, and are computed during the first factorization.
        """
        yield from ()

    def high_frequency_solves(self) -> Iterator[Array]:
        """Yield basis vectors for the highest frequencies that take solves; by default none.

        They are added after the first Krylov vectors, so that orthogonalization does not mix them
        into those smooth vectors.
        """
        yield from ()

    def rows_for_basis(self, X: Array, left: bool = False) -> Array:
        """Return the rows of right or left vectors X that extend the basis; by default all.

        A structure keeps only half, since its basis spans positions and not whole states.
        """
        return X

    def test_vectors(self, V: Array) -> Array:
        """Return the columns of W that go with the new columns V; by default V itself.

        W is the left basis of the Petrov-Galerkin projection ``Wᵀ A V``.
        """
        return V

    def combined_equations(self, X: Array, transpose: bool = False) -> Array:
        """Return the combinations of the equations, the rows of X, to which Wᵀ is applied.

        By default those are the equations themselves. A structure combines them, so that its
        projection is again a structure. ``transpose`` applies the transposed map.
        """
        return X

    def direct_outputs(self, rhs: Array, order: int) -> Array:
        """Return the outputs that a right-hand side causes without passing the projected states.

        This is a feedthrough from ``rhs``, for the projection of that ``order``. It is needed where
        a residual is fed through the projection to correct its response. By default it is 0.
        """
        return np.zeros((len(self.dynamics.C), rhs.shape[1]))

    def is_accurate(self, schur: SchurForm, gain_cap: float) -> bool:
        """Tell whether the projection, with this Schur form, keeps enough digits of G.

        If not, the model is opened again as a general pencil. Above the gain ``gain_cap``, only
        relative errors matter.
        """
        return is_accurate(self.dynamics, schur, gain_cap)

    def rounding(self) -> Rounding:
        """Return the means to bound the rounding error in the projection's poles.

        The bounds decide whether a computed pole near the imaginary axis counts as marginal.
        """
        return measured_rounding(self.dynamics, self.rounding_rate, self.lift)

    @property
    def V(self) -> Array:
        """The orthonormal vectors onto which the full model is projected, as columns."""
        return self.columns.matrix

    @property
    def W(self) -> Array:
        """The test vectors of the projection ``Wᵀ A V``, as columns.

        They are stored only if they differ from the basis V, which they do not in a Galerkin
        projection.
        """
        return self._test_columns.matrix if self._test_columns.count else self.V

    @property
    def order(self) -> int:
        """The number of states of the model that is projected onto this basis.

        Each basis vector gives ``state_blocks`` of them: a position and a velocity for a structure,
        and else one.
        """
        return self.state_blocks * self.columns.count

    def extend(self, X: Array, shift: complex | None = None) -> None:
        """Orthogonalize the real columns X against the basis, and add what is new in them.

        X is overwritten. ``shift`` is one that is already factorized, for restoring the
        constraints. This is how the projection grows: the projected matrices are updated, and
        ``is_whole`` records whether the basis now spans all the states.
        """
        X = self.columns.orthogonalize(X)
        if X.shape[1]:  # Orthogonalizing magnifies whatever breaks the constraints.
            self._project(self.columns.finish(self.constrain(X, shift)))
        self.is_whole = self.order >= self.dimension

    def complete(self) -> None:
        """Add all the remaining states, so that the projection is exact.

        This does nothing for a model that is given by operators. If the basis is not empty, only
        the orthogonal complement of its span is added.
        """
        if any(isinstance(matrix, Operator) for matrix in self._matrices):
            return  # That would rebuild the matrices from their products.
        states = np.asfortranarray(self.all_states())
        if self.order:
            self.columns.subtract(states)
            # The eigenvalues are all 0 or 1, on which LAPACK's fast SVD can fail to converge.
            squares, directions = np.linalg.eigh(states.T @ states)
            missing = states @ directions[:, squares > 0.81]
            self._project(self.columns.finish(np.asfortranarray(missing)))
        else:
            # The states are not rotated, since a graded matrix would lose its accuracy.
            self._project(self.columns.append(states))
        self.is_whole = True

    def _project(self, X: Array) -> None:
        """Update the projections of the model's matrices, B and C for new columns X of V.

        V is the basis, which already includes X, and the test vectors W grow to match. The
        surrogate is made from these projections.
        """
        if not X.shape[1]:
            return
        Y = self.test_vectors(X)
        if Y is not X:
            Y = self._test_columns.append(Y)

        def enlarged(j: int) -> Array:
            """Return ``Wᵀ M V`` for the model's j-th matrix M, after the basis V has grown by X.

            Only the new rows and columns are computed. Y are the new columns of W.
            """
            old, matrix = self._projected[j], self._matrices[j]
            new_columns = self.space.inner_with(self.W, matrix, X)
            if self.is_symmetric(matrix):
                new_rows = new_columns[: len(old)].T
            else:
                new_rows = self.space.inner_with(self.V[:, : len(old)], matrix.T, Y).T
            return np.hstack([np.vstack([old, new_rows]), new_columns])

        self._projected = in_parallel(enlarged, range(len(self._matrices)))
        B, C = self._ports
        self._B = np.vstack([self._B, self.space.dot(Y, B)])
        self._C = np.hstack([self._C, self.space.dot(C.T, X)])
        self._cached_projection = None

    def projected_model(self, order: int) -> ProjectedModel:
        """Return the projected model with no E, as it was when it had ``order`` states.

        The basis only grows, so an earlier projection is a leading block of the present one. The
        result also has the small right and left bases that take the model's states to coefficients
        of V and W. Each basis vector gives ``state_blocks`` states.
        """
        if self._cached_projection is None or self._cached_projection.model.order != order:
            count = order // self.state_blocks
            first, *others = (matrix[:count, :count] for matrix in self._projected)
            projected = StateSpace(first, self._B[:count], self._C[:, :count], self.dynamics.D)
            self._cached_projection = self.standard_form(projected, *others)
        return self._cached_projection

    def lift(self, X: Array, left: bool = False) -> Array:
        """Return right or ``left`` vectors X of the small model as vectors of the full model.

        The number of rows of X tells which order of the projection they belong to. For a structure,
        the positions and the velocities are lifted by the same basis. The small model is the
        projection onto this basis. Its vectors are first taken to coefficients of V or W, and then
        to full size.
        """
        if np.iscomplexobj(X):
            return self.lift(X.real, left) + 1j * self.lift(X.imag, left)
        part = self.projected_model(len(X))
        basis = self.W if left else self.V
        blocks = np.split((part.W if left else part.V) @ X, self.state_blocks)
        blocks = [combine(basis[:, : len(block)], block) for block in blocks]
        X = blocks[0] if len(blocks) == 1 else np.vstack(blocks)
        return self.combined_equations(X, transpose=True) if left else X

    def inner_products(self, W: Array, order: int) -> Array:
        """Return ``Wᵀ lift(I)`` for full-size columns W and the projection of that ``order``.

        ``lift(I)`` is the full-size basis of the small model, and is never formed. With random W,
        the products estimate the residuals of Ritz vectors in the full model.
        """
        V = self.V[:, : order // self.state_blocks]
        blocks = [self.space.inner(V, block) for block in np.split(W, self.state_blocks)]
        return np.asarray(np.vstack(blocks).T @ self.projected_model(order).V)

    def restrict(self, rhs: Array, order: int) -> Array:
        """Project a full-size right-hand side onto the small model of that ``order``.

        A solve with the small model can then stand in for one with the full model. For a structure,
        the same test vectors are applied to both halves of the equations.
        """
        W = self.W[:, : order // self.state_blocks]
        blocks = np.split(self.combined_equations(rhs), self.state_blocks)
        tested = np.vstack([self.space.inner(W, block) for block in blocks])
        return np.asarray(self.projected_model(order).W.T @ tested)
