"""Write matrices as other programs do."""

import io

import numpy as np
import scipy.sparse as sp
from scipy.io import mmwrite


def entries(X, lower=False):
    X = sp.coo_array(sp.csc_array(np.tril(X) if lower else X))
    return list(zip(X.row.tolist(), X.col.tolist(), X.data.tolist(), strict=True))


def node(row):
    """Two unknowns at each of the nodes 10, 20, ..."""
    return 10 + 10 * (row // 2), 1 + 2 * (row % 2)


def matrix_market(X):
    mmwrite(buffer := io.BytesIO(), sp.coo_array(X))
    return buffer.getvalue()


def triplets(X, first=1):
    return "".join(f"{i + first} {j + first} {x!r}\n" for i, j, x in entries(X))


def abaqus(X):
    return "".join(
        "{},{}, {},{}, {:.16e}\n".format(*node(i), *node(j), x) for i, j, x in entries(X, True)
    )


def harwell_boeing(X):
    L = sp.csc_array(np.tril(X))
    numbers = "".join(f"{k + 1:14}\n" for k in [*L.indptr, *L.indices])
    values = "".join(f"{x:25.16E}\n".replace("E", "D") for x in L.data)
    counts = len(X) + 1, L.nnz, L.nnz
    head = f"Matrix\n{sum(counts):14}{''.join(f'{c:14}' for c in counts)}{0:14}\n"
    head += f"RSA{len(X):25}{len(X):14}{L.nnz:14}{0:14}"
    return f"{head}\n(I14)  (I14)  (d25.16)\n{numbers}{values}"


def petsc(X, index=">i4"):
    X = sp.csr_array(X)
    numbers = np.r_[1211216, X.shape, X.nnz, np.diff(X.indptr), X.indices]
    return numbers.astype(index).tobytes() + X.data.astype(">f8").tobytes()


def freefem(X):
    head = f"#  HashMatrix Matrix (COO) 0x5\n#  n m nnz half fortran state\n{len(X)} {len(X)}"
    return f"{head} {len(entries(X))} 0 0 0 0\n{triplets(X, 0)}"


def octave(X, name="X"):
    sizes = f"# nnz: {len(entries(X))}\n# rows: {len(X)}\n# columns: {X.shape[1]}"
    return f"# name: {name}\n# type: sparse matrix\n{sizes}\n{triplets(X)}\n\n"


def dmig(X, name, large=True):
    text = f"$ comment\nDMIG    {name:8}       0       6       2       0\n"
    for j in range(len(X)):
        column = [(*node(i), x) for i, k, x in entries(X, True) if k == j]
        if large:
            text += "DMIG*   {:16}{:16}{:16}\n".format(name, *node(j))
            text += "".join(
                f"*       {g:16}{c:16}{x:16.9E}\n".replace("E", "D") for g, c, x in column
            )
        else:
            text += "".join(
                "DMIG,{},{},{},,{},{},{!r}\n".format(name, *node(j), *each) for each in column
            )
    return text


WRITERS = {
    "matrix market": matrix_market,
    "triplets": triplets,
    "triplets from 0": lambda X: triplets(X, 0),
    "abaqus": abaqus,
    "harwell-boeing": harwell_boeing,
    "petsc": petsc,
    "petsc, 64 bits": lambda X: petsc(X, ">i8"),
    "freefem": freefem,
    "octave": octave,
}


def put(folder, files):
    folder.mkdir(exist_ok=True)
    for name, content in files.items():
        if isinstance(content, np.ndarray):
            np.savetxt(folder / name, content)
        else:
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def table(X, separator=" "):
    return "".join(separator.join(map(repr, row)) + "\n" for row in X.tolist())


def openfast(A, B, C, D, rotating="F"):
    def rows(title, names):
        lines = [f"{j + 1:8} 0.0E+00 {rotating} 0 {name}\n" for j, name in enumerate(names)]
        return (
            f"Order of {title}:\n Row Operating Point Description\n ---- ----\n{''.join(lines)}\n"
        )

    text = f"  Rotor Speed: 1.2 rad/s\n  Number of continuous states: {len(A)}\n\n"
    text += rows("continuous states", ["ED mode, m"] * len(A))
    text += rows("inputs", [f"ED force {j}, N" for j in range(B.shape[1])])
    text += rows("outputs", [f"ED sway {j}, (m)" for j in range(len(C))])
    text += "Jacobian matrices:\n\ndUdu: 1 x 1\n 1.0\n\nLinearized state matrices:\n\n"
    for name, X in zip("ABCD", (A, B, C, D), strict=True):
        text += f"{name}: {len(X)} x {X.shape[1]}\n{table(X)}"
    return text


def openmodelica(A, B, C, D, language="mo"):
    matrices = dict(zip("ABCD", (A, B, C, D), strict=True))
    if language == "py":
        text = "".join(f"    {name} = {X.tolist()}\n" for name, X in matrices.items())
        return f"def linearized_model():\n{text}    inputVars = ['heat']\n    outputVars = ['T']\n"
    rows = {name: table(X, ", ").strip().replace("\n", ";\n\t") for name, X in matrices.items()}
    if language == "m":
        text = "".join(f"  {name} =\t[{X}];\n" for name, X in rows.items())
        names = "  inputVars = {'heat'};\n  outputVars = {'T'};\n  Ts = 0.5; % stop time\n"
        return f"function [A, B, C, D] = linearized_model()\n{text}{names}end\n"
    text = "".join(f"  parameter Real {name}[n, n] =\n\t[{X}];\n" for name, X in rows.items())
    names = "  Real 'u_heat' = u[1];\n  Real 'y_T' = y[1];\n"
    return f"model linearized_model\n{text}{names}equation\nend linearized_model;\n"
