"""Block Krylov spaces at one shift, from both sides."""

from largegap.basis import Columns, real_parts
from largegap.full_model import FullModel
from largegap.solvers.interface import Array, side_by_side

# Projection from both sides squares the error of a solve, so an iterative one may stop here.
SOLVE_TOLERANCE = 1e-8


class KrylovPair:
    """The spaces of ``(σE − A)⁻¹ B`` under ``(σE − A)⁻¹ E``, and of their transposes with Cᵀ.

    Each side keeps a basis of its own. Continuing from the surrogate's joint basis would mix the
    two, and neither would be a Krylov space.
    """

    def __init__(self, model: FullModel, shift: complex, B: Array, C: Array) -> None:
        self._model, self._shift = model, shift
        dtype = complex if shift.imag else float
        self._sides = [Columns(model.size, dtype, 16 if shift.imag else 32) for _ in range(2)]
        self._next = [B, C.T]
        self.solves = 0

    @property
    def width(self) -> int:
        """Solves in the next step; 0 once both spaces are invariant."""
        return sum(block.shape[1] for block in self._next)

    def advance(self, steps: int, tolerance: float | None = SOLVE_TOLERANCE) -> Array:
        """Take steps on both sides, and return real columns for what they added."""
        model = self._model
        starts = [side.count for side in self._sides]
        for _ in range(steps):
            self.solves += self.width
            requests = list(zip(self._next, (False, True), strict=True))
            solutions = model.solve_each(self._shift, requests, tolerance)
            for j, (side, X) in enumerate(zip(self._sides, solutions, strict=True)):
                X = side.append(side.novel(X))
                self._next[j] = model.mass(X, transpose=bool(j))
        right, left = (
            real_parts(side.matrix[:, start:])
            for side, start in zip(self._sides, starts, strict=True)
        )
        return side_by_side([right, model.as_states(left)])
