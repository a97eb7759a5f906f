import numpy as np
import pytest
import scipy.sparse as sp
from oracles import chain, dense, transfer

import largegap as lg

GOOD = {"A": -np.eye(3), "B": np.ones((3, 2)), "C": np.ones((1, 3))}


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("A", np.ones((3, 2)), "A must be square"),
        ("A", np.zeros((0, 0)), "A must be square and not empty"),
        ("A", "text", "A must be a matrix of numbers"),
        ("A", [[1, 2], [3]], "A is not a matrix"),
        ("A", np.ones((3, 3, 3)), "A must be a matrix"),
        ("A", sp.csr_array(np.diag([1, np.nan, 1])), "A contains NaN"),
        ("E", np.ones((1, 2)), r"write System\(A, B, C, D=D\)"),
        ("B", None, "B must be a matrix of numbers"),
        ("B", np.ones((2, 2)), "B must have 3 rows"),
        ("B", np.zeros(3), "B is zero"),
        ("C", np.ones((2, 4)), "C must have 3 columns"),
        ("C", [1, np.inf, 1], "C contains NaN or infinity"),
        ("C", sp.csr_array((1, 3)), "C is zero"),
        ("E", np.eye(2), "E must be 3 x 3"),
        ("D", 2.0, "D must be 1 x 2"),
        ("J", np.ones((1, 2)), "J must have 3 columns"),
    ],
)
def test_errors_name_the_matrix(name, value, words):
    with pytest.raises(lg.LargeGapError, match=words):
        lg.System(**GOOD | {name: value})


@pytest.mark.parametrize("kind", [np.array, sp.csr_matrix, sp.coo_array, sp.lil_array])
def test_integers_are_converted_before_any_arithmetic(kind):
    A = np.array([[200, 100], [0, 255]], dtype=np.uint8)
    system = lg.System(kind(A), kind([[True], [False]]), [1, 2])
    assert np.array_equal(dense(-system.A), -A.astype(float))
    assert system.B.dtype == system.C.dtype == float


def test_the_callers_arrays_are_neither_changed_nor_shared(grid):
    A, B, C = sp.csc_array(grid.A, copy=True), grid.B.copy(), grid.C.copy()
    system = lg.System(A, B, C)
    lg.reduce(system, 4)
    assert not (A != grid.A).nnz
    assert np.array_equal(B, grid.B)
    A.data[:], B[:], C[:] = 0, 0, 0
    assert not (system.A != grid.A).nnz
    assert np.array_equal(system.C, grid.C)


def test_second_order_form_has_the_second_order_response():
    M, D, K, B, C = chain(8)
    s = 0.3 + 2j
    expected = (C + s * B) @ np.linalg.solve(dense(s * s * M + s * D + K), B)
    assert transfer(lg.System.second_order(M, D, K, B, C, Cv=B), s) == pytest.approx(expected)
    with pytest.raises(lg.ModelError, match="give C, or Cv"):
        lg.System.second_order(M, D, K, B)
