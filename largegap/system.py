"""The model: matrices, checked once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from largegap.errors import ModelError
from largegap.solvers.interface import Array

# The most entries of any one matrix: 8 GB.
MOST_ENTRIES = 1_000_000_000


@dataclass(frozen=True, eq=False, init=False, repr=False)
class System:
    """The linear model ``E x' = A x + Jᵀ p + B u``, ``J x = 0``, ``y = C x + D u``.

    Parameters
    ----------
    A
        n x n, sparse or dense.
    B, C
        n x m and p x n. A vector is one input, or one output.
    E
        The mass matrix; the identity if omitted. It may have zero rows, for algebraic equations
        of index 1 or a saddle-point pencil given whole.
    D
        The p x m feedthrough; zero if omitted.
    J
        A constraint, as in incompressible flow. Its rows may be redundant.

    Notes
    -----
    The matrices are copied as float64. A, E and J stay sparse (CSC) or dense as given; B, C and D
    become dense.

    Examples
    --------
    >>> System([[1.0, 0.0], [0.0, -2.0]], [1.0, 1.0], [1.0, 1.0])
    System(2 states, 1 input, 1 output; dense)
    """

    A: Any
    B: Array
    C: Array
    E: Any
    D: Array
    J: Any

    def __init__(self, A: Any, B: Any, C: Any, E: Any = None, D: Any = None, J: Any = None) -> None:
        A = square_matrix("A", A)
        n = A.shape[0]
        B, C = port_matrix("B", B, n, axis=0), port_matrix("C", C, n, axis=1)
        for name, port, matrix in ("B", "input", B), ("C", "output", C):
            if not matrix.any():
                raise ModelError(f"{name} is zero: the model has no {port}")
        if E is not None:
            E = square_matrix("E", E, n)
        if J is not None:
            J = real_matrix("J", J)
            if J.shape[1] != n:
                raise ModelError(f"J must have {n} columns, as A has, but is {_size(J)}")
        D = _feedthrough(D, (C.shape[0], B.shape[1]))
        for name, value in zip("ABCEDJ", (A, B, C, E, D, J), strict=True):
            object.__setattr__(self, name, value)

    @classmethod
    def second_order(
        cls, M: Any, D: Any, K: Any, B: Any, C: Any = None, Cv: Any = None
    ) -> "System":
        """Return ``M q'' + D q' + K q = B u``, ``y = C q + Cv q'``, with the states ``[q; q']``.

        Here D is the damping. It may be None, and so may one of C and Cv.
        """
        K = sp.csc_array(square_matrix("K", K))
        n = K.shape[0]
        M = sp.csc_array(square_matrix("M", M, n))
        damping = sp.csc_array((n, n) if D is None else square_matrix("the damping D", D, n))
        B = port_matrix("B", B, n, axis=0)
        given = {"C": C, "Cv": Cv}
        outputs = {k: port_matrix(k, v, n, axis=1) for k, v in given.items() if v is not None}
        if len({part.shape for part in outputs.values()}) != 1:
            raise ModelError("give C, or Cv, or both with the same number of rows")
        zero, identity = 0 * next(iter(outputs.values())), sp.eye_array(n)
        return cls(
            sp.block_array([[None, identity], [-K, -damping]]),
            np.vstack([np.zeros_like(B), B]),
            np.hstack([outputs.get(name, zero) for name in given]),
            E=sp.block_diag([identity, M]),
        )

    @property
    def order(self) -> int:
        """The number of states, n."""
        return int(self.A.shape[0])

    @property
    def inputs(self) -> int:
        return int(self.B.shape[1])

    @property
    def outputs(self) -> int:
        return int(self.C.shape[0])

    def __repr__(self) -> str:
        return f"System({self.describe()})"

    def describe(self) -> str:
        """Return the sizes and the structure, in a few words."""
        counts = {"state": self.order, "input": self.inputs, "output": self.outputs}
        if self.J is not None:
            counts["constraint"] = self.J.shape[0]
        sizes = ", ".join(plural(count, noun) for noun, count in counts.items())
        traits = ["sparse" if sp.issparse(self.A) else "dense"]
        traits += ["mass matrix"] * (self.E is not None) + ["feedthrough"] * bool(self.D.any())
        return f"{sizes}; {', '.join(traits)}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def require_system(name: str, value: object) -> None:
    if not isinstance(value, System):
        raise ModelError(f"{name} must be a largegap.System, not {type(value).__name__}")


def real_matrix(name: str, value: Any) -> Any:
    """Return a float64 copy with two dimensions, CSC if sparse, or say what is wrong with it."""
    sparse = sp.issparse(value)
    try:
        matrix = value if sparse else np.asarray(value)
    except (ValueError, TypeError) as error:
        raise ModelError(f"{name} is not a matrix: its rows differ in length") from error
    if matrix.dtype.kind not in "biufc":
        raise ModelError(f"{name} must be a matrix of numbers, not {type(value).__name__}")
    if matrix.ndim > 2:
        raise ModelError(f"{name} must be a matrix, but has {matrix.ndim} dimensions")
    if matrix.ndim < 2:
        matrix = matrix.reshape(1, -1)
    if sparse:
        matrix = sp.csc_array(matrix.astype(np.result_type(matrix.dtype, float)), copy=True)
        matrix.sum_duplicates()
    values: Any = matrix.data if sparse else matrix
    if not np.isfinite(values).all():
        raise ModelError(f"{name} contains NaN or infinity")
    if np.iscomplexobj(values) and values.imag.any():
        raise ModelError(f"{name} is complex-valued; only real models are supported")
    return matrix.real.astype(float, copy=not sparse or np.iscomplexobj(values))


def square_matrix(name: str, value: Any, size: int | None = None) -> Any:
    matrix = real_matrix(name, value)
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ModelError(f"{name} must be square and not empty, but is {_size(matrix)}")
    if size is not None and matrix.shape[0] != size:
        raise ModelError(f"{name} must be {size} x {size}, but is {_size(matrix)}")
    return matrix


def port_matrix(name: str, value: Any, n: int, axis: int) -> Array:
    """Return B (``axis=0``) or C (``axis=1``) as a dense array with n entries along that axis."""
    matrix = real_matrix(name, value)
    if matrix.shape[axis] == 1 and matrix.shape[1 - axis] == n != 1:
        matrix = matrix.T
    if matrix.shape[axis] != n or 0 in matrix.shape:
        along = ("rows", "columns")[axis]
        raise ModelError(f"{name} must have {n} {along}, one a state, but is {_size(matrix)}")
    if matrix.shape[0] * matrix.shape[1] > MOST_ENTRIES:
        raise ModelError(f"{name} is {_size(matrix)}, past the limit of {MOST_ENTRIES:,} entries")
    return np.ascontiguousarray(dense(matrix))


def dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix)


def _feedthrough(value: Any, shape: tuple[int, int]) -> Array:
    if value is None:
        return np.zeros(shape)
    D = real_matrix("D", value)
    if D.shape == (1, 1) and D[0, 0] == 0:
        return np.zeros(shape)
    if 1 in shape and D.shape == shape[::-1]:
        D = D.T
    if D.shape != shape:
        raise ModelError(f"D must be {shape[0]} x {shape[1]}, outputs by inputs, but is {_size(D)}")
    return dense(D)


def _size(matrix: Any) -> str:
    return " x ".join(map(str, matrix.shape))
