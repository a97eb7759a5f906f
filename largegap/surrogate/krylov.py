"""Block Krylov spaces at one shift, from both sides."""

from largegap.model.full_model import FullModel
from largegap.model.orthonormal import Columns
from largegap.solvers.interface import Array
from largegap.solvers.tall_blocks import real_parts, side_by_side
from largegap.stability.search import PoleSearch

# One pass of Gram-Schmidt keeps this many vectors orthogonal enough.
_LONG = 64


class KrylovPair:
    """The spaces of ``(σE − A)⁻¹ B`` under ``(σE − A)⁻¹ E``, and of their transposes with Cᵀ.

    Each side keeps a basis of its own. Continuing from the surrogate's joint basis would mix the
    two, and neither would be a Krylov space.
    """

    def __init__(self, model: FullModel, shift: complex, B: Array, C: Array) -> None:
        self._model, self._shift = model, shift
        self._next = [independent(X) for X in model.krylov_starts(B, C)]
        rows, dtype = len(model.krylov_part(B)), complex if shift.imag else float
        self.sides = [Columns(rows, dtype, 16 if shift.imag else 32) for _ in range(2)]
        self.solves = 0

    @property
    def width(self) -> int:
        """Solves in the next step; 0 once both spaces are invariant."""
        return sum(block.shape[1] for block in self._next)

    def advance(self, steps: int, search: PoleSearch, exact: bool = False) -> Array:
        """Take steps on both sides, and return real columns for what they added."""
        model, shift = self._model, self._shift
        starts = [side.count for side in self.sides]
        for _ in range(steps):
            self.solves += self.width
            right, left = self._next
            requests = [(side_by_side([right, search.rider(shift)]), False), (left, True)]
            solved, left = model.solve_each(shift, requests, None if exact else model.tolerance)
            search.receive(solved[:, right.shape[1] :])
            for j, X in enumerate([solved[:, : right.shape[1]], left]):
                side = self.sides[j]
                X = side.novel(model.krylov_part(X))
                X = side.finish(X) if side.count > _LONG and X.size else side.append(X)
                self._next[j] = model.krylov_next(X, bool(j))
        return side_by_side(
            [
                model.as_basis(real_parts(side.matrix[:, starts[j] :]), bool(j))
                for j, side in enumerate(self.sides)
            ]
        )


def independent(X: Array) -> Array:
    """Repeated and zero inputs or outputs would only repeat solves."""
    if X.shape[1] < 2:
        return X[:, X.any(axis=0)]
    columns = Columns(len(X), capacity=0).novel(X.copy())
    return X if columns.shape == X.shape else columns
