import gzip
import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import mmwrite
from test_matlab_files import assert_is

import largegap as lg

MATRICES = {
    "A": np.array([[-1234.5, 0.25, 0], [2, -5.125, 1e-7], [0, 4, 3]]),
    "B": np.array([[1.5], [0], [2]]),
    "C": np.array([[0.5, 1, -1]]),
}
EXPECTED = lg.System(**MATRICES)


def write_set(folder, **texts):
    for name, text in ({"A": "-1 0\n1 -2", "B": "1\n0", "C": "0 1"} | texts).items():
        (folder / f"{name}.txt").write_text(text, encoding="utf-8")
    return folder


def table(matrix, separator, decimal, dress):
    rows = [[repr(float(x)).replace(".", decimal) for x in row] for row in matrix]
    names = [f"état{j}" for j in range(matrix.shape[1])]
    if dress == "quoted":
        rows = [[f'"{cell}"' for cell in row] for row in rows]
    elif dress == "labelled":
        rows = [["", *names]] + [[f"x{j}", *row] for j, row in enumerate(rows)]
    elif dress == "titled":
        rows = [["Matrix 1 of 3, Größe (v2.1)"], [], names, *rows]
    elif dress == "blank":
        rows = [[], *rows[:1], [""] * matrix.shape[1], *rows[1:], [], []]
    elif dress == "trailing":
        rows = [[*row, ""] for row in rows]
    return [separator.join(row) for row in rows]


@pytest.mark.parametrize("dress", ["plain", "quoted", "labelled", "titled", "blank", "trailing"])
@pytest.mark.parametrize(
    ("separator", "decimal"),
    [
        (",", "."),
        (", ", "."),
        (";", "."),
        (";", ","),
        ("\t", "."),
        ("\t", ","),
        ("  ", "."),
        (" ", ","),
    ],
)
def test_tables_as_people_save_them(tmp_path, separator, decimal, dress):
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
    for encoding, end in itertools.product(encodings, ["\n", "\r\n", "\r"]):
        for name, matrix in MATRICES.items():
            (tmp_path / f"m_{name}.csv").write_bytes(
                end.join(table(matrix, separator, decimal, dress)).encode(encoding)
            )
        assert_is(lg.load(tmp_path / "m"), EXPECTED)


@pytest.mark.parametrize(
    "text",
    [
        "-1.234,5;0\n1;-2",
        '"-1,234.5",0\n1,-2',
        '"-1234,5",0\n1,-2',
        "−1\u202f234,5;0\n1;-2",
        "-1'234.5;0\n1;-2",
        "sep=;\n-1,2345E+03;0\n1;-2",
        "# a comment\n-1.2345D3 0\n% another\n1 -2",
        ",0,1\n0,-1234.5,0\n1,1,-2",
    ],
)
def test_other_spellings(tmp_path, text):
    assert lg.load(write_set(tmp_path, A=text)).A.tolist() == [[-1234.5, 0], [1, -2]]


@pytest.mark.parametrize(
    ("texts", "options", "name", "expected"),
    [
        ({"B": "1,5\n2,25"}, {"decimal": ","}, "B", [[1.5], [2.25]]),
        ({"B": "1,5\n2,25"}, {"decimal": "."}, "B", [[1, 5], [2, 25]]),
        ({"A": "1,234;0\n0;1"}, {"decimal": "."}, "A", [[1234, 0], [0, 1]]),
        ({"A": "1.234;0\n0;1"}, {"decimal": ","}, "A", [[1234, 0], [0, 1]]),
        (
            {"B": "0 1 2\n4 5 6\n7 8 9\n", "A": "1 0\n0 1"},
            {"header": True},
            "B",
            [[4, 5, 6], [7, 8, 9]],
        ),
    ],
)
def test_ambiguous_text_asks(tmp_path, texts, options, name, expected):
    with pytest.raises(lg.LargeGapError, match=r"--decimal|--header|B must have"):
        lg.load(write_set(tmp_path, **texts))
    assert getattr(lg.load(tmp_path, **options), name).tolist() == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2\n3,oops\n", "line 2, column 2: 'oops' is not a number"),
        ("1,oops\n3,4\n", "line 1, column 2"),
        ("#N/A,2\n3,4\n", "line 1, column 1"),
        ("1;2\n3;\n", "line 2, column 2: a value is missing"),
        ("1,5;2.5\n3;4", "mixed"),
        ("1 2\n3 4+2+1i", "not a number"),
        ("1 2\nnan 4", "C contains NaN"),
        ("1 2\n3 4\ntotal", "line 3"),
        ("\n", "no numbers"),
    ],
)
def test_bad_cells_are_never_skipped(tmp_path, text, words):
    with pytest.raises(lg.LargeGapError, match=words):
        lg.load(write_set(tmp_path, C=text))


@pytest.mark.parametrize(
    "pattern", ["{}.mtx", "rail.{}", "rail_{}.mtx.gz", "rail.{}.gz", "rail-v1.2.{}.mtx"]
)
@pytest.mark.parametrize(
    "dress", [bytes, lambda data: b"\xef\xbb\xbf" + data.replace(b"\n", b"\r\n")]
)
def test_matrix_market_sets(tmp_path, pattern, dress):
    for name, matrix in MATRICES.items():
        mmwrite(tmp_path / "scratch.mtx", matrix if name == "B" else sp.coo_array(matrix))
        data = dress((tmp_path / "scratch.mtx").read_bytes())
        (tmp_path / pattern.format(name)).write_bytes(
            gzip.compress(data) if pattern.endswith("gz") else data
        )
    (tmp_path / "README.txt").write_text("Not a matrix.")
    base = pattern.partition("{}")[0][:-1]
    for path in tmp_path, tmp_path / base, tmp_path / pattern.format("A"):
        assert_is(lg.load(path), EXPECTED)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("coordinate integer symmetric\n% note\n\n2 2 2\n1 1 4\n2 1 -3\n", [[4, -3], [-3, 0]]),
        ("coordinate real skew-symmetric\n2 2 1\n2 1 1,5\n", [[0, -1.5], [1.5, 0]]),
        ("coordinate pattern general\n2 2 1\n1 2\n", [[0, 1], [0, 0]]),
        ("array real general\n2 2\n1\n2\n3\n4.0D+1\n", [[1, 3], [2, 40]]),
        ("array integer symmetric\n2 2\n1\n2\n3\n", [[1, 2], [2, 3]]),
        ("coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "both triangles"),
        ("coordinate real general\n2 2 1\n0 1 1\n", "outside"),
        ("coordinate real general\n2 2 2\n1 1 1.0\n", "truncated"),
        ("coordinate real general\n2 2 900000000000\n1 1 1\n", "more than the file holds"),
        ("array real general\n90000 90000\n1\n", "more than the file holds"),
        ("coordinate real general\n9000000000 9000000000 1\n1 1 1\n", "past the limit"),
    ],
)
def test_matrix_market_forms(tmp_path, text, expected):
    write_set(tmp_path, A=f"%%MatrixMarket matrix {text}")
    if isinstance(expected, str):
        with pytest.raises(lg.LargeGapError, match=expected):
            lg.load(tmp_path)
    else:
        assert sp.csc_array(lg.load(tmp_path).A).toarray().tolist() == expected


@pytest.mark.parametrize(
    "text",
    [
        "%%MatrixMarket matrix coordinate complex hermitian\n2 2 2\n1 1 4 0\n2 1 1.5 -2\n",
        "%%MatrixMarket matrix array complex general\n2 2\n4 0\n1.5 -2\n1.5 2\n0 0\n",
        "4+0i,1.5+2i\n1.5-2i,0",
        " (4.0e+00+0.0e+00j) (1.5e+00+2.0e+00j)\n (1.5e+00-2.0e+00j) (0.0e+00+0.0e+00j)",
    ],
)
def test_complex_entries(tmp_path, text):
    A = sp.csc_array(lg.load(write_set(tmp_path, A=text)).A).toarray()
    assert (A[:2, :2] + 1j * A[2:, :2]).tolist() == [[4, 1.5 + 2j], [1.5 - 2j, 0]]


def test_finding_the_model(tmp_path):
    with pytest.raises(lg.FileError, match="no such file"):
        lg.load(tmp_path / "absent.mat")
    with pytest.raises(lg.FileError, match="has no model"):
        lg.load(tmp_path)
    lg.save(tmp_path / "one.mat", EXPECTED)
    assert_is(lg.load(tmp_path), lg.load(tmp_path / "one"))
    lg.save(tmp_path / "two.npz", EXPECTED)
    with pytest.raises(lg.FileError, match=r"several models.*one\.mat, two\.npz"):
        lg.load(tmp_path)
    (write_set(tmp_path) / "A.csv").write_text("1,0\n0,1")
    with pytest.raises(lg.FileError, match=r"both A\.csv and A\.txt"):
        lg.load(tmp_path)


def test_other_names_in_a_folder(tmp_path):
    write_set(tmp_path, mass_matrix="2 0\n0 3")
    assert lg.load(tmp_path, names={"E": "mass_matrix"}).E.tolist() == [[2, 0], [0, 3]]
