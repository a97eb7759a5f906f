"""Build a first- or second-order model from the variables of a file."""

from typing import Any

import scipy.sparse as sp

from largegap.errors import FileError, ModelError
from largegap.files.roles import Matrices, fits, is_scalar, option, same
from largegap.model.matrices import numeric_matrix, port_matrix
from largegap.model.system import System

FORMS = ("first-order", "second-order")
_CHOOSE_FORM = 'Set form="first-order" or "second-order" (--form)'


def build(matrices: Matrices, form: str | None, collocated: bool) -> tuple[System, str]:
    """Return the model, and its equation in the file's own names."""
    if form not in (None, *FORMS):
        raise ModelError(f"form must be {' or '.join(FORMS)}, not {form!r}")
    role, matrix = _leading_matrix(matrices, form)
    _refuse_discrete_time(matrices)
    n = (1, *matrix.shape)[-1]
    if (B := matrices.find("B", (n, None), (1, n))) is None:
        raise _missing(matrices, "B")
    B = port_matrix("B", B, n, axis=0)
    if role == "K" and form != "first-order":
        return _second_order(matrices, matrix, B, collocated, form)
    if role == "K":
        matrix = -numeric_matrix("K", matrix)
    elif form is None and not matrices.is_named("A") and _has_mass_and_stiffness(matrices, n):
        raise FileError(f"both A, and M with K, could be the model. {_CHOOSE_FORM}")
    return _first_order(matrices, matrix, B, collocated, role)


def _leading_matrix(matrices: Matrices, form: str | None) -> tuple[str, Any]:
    """Return A, or else K. Beside a matrix K, a scalar A is an area or the like."""
    A = None if form == "second-order" else matrices.find("A")
    if A is not None and not is_scalar(A):
        return "A", A
    K = matrices.find("K")
    if A is not None and (K is None or is_scalar(K)):
        matrices.drop("K")
        return "A", A
    if K is None:
        raise _missing(matrices, "A", "Save a MATLAB ss object as its matrices, by ssdata. ")
    matrices.drop("A")
    return "K", K


def _has_mass_and_stiffness(matrices: Matrices, n: int) -> bool:
    found = all(fits(matrices.find(role, (n, n)), (n, n)) for role in "KM")
    matrices.drop("K", "M")
    return found


def _refuse_discrete_time(matrices: Matrices) -> None:
    for role in "Ts", "dt":
        step = matrices.find(role, (1, 1))
        if fits(step, (1, 1)) and step.sum():
            raise ModelError(
                f"{matrices.used[role]} = {step.sum():g} marks a discrete-time model, and only "
                f"continuous-time models are supported. If it means something else, {option(role)}"
            )
        matrices.drop(role)


def _missing(matrices: Matrices, role: str, hint: str = "") -> FileError:
    if role == "C":
        hint = "For C = Bᵀ set collocated=True (--collocated). "
    return FileError(
        f"there is no {role}; {matrices.listing()}. {hint}"
        f"Give another name with names={{{role!r}: ...}} (--var {role}=...)"
    )


def _output(matrices: Matrices, B: Any, role: str) -> Any:
    return matrices.find(role, (None, len(B)), (len(B), 1))


def _mass(matrices: Matrices, n: int) -> tuple[str, Any]:
    E, M = (matrices.find(role, (n, n)) for role in "EM")
    chosen = matrices.is_named("E") or matrices.is_named("M")
    if E is not None and fits(M, (n, n)) and not chosen and not same(E, M):
        raise FileError(
            f"both E and M could be the mass matrix; {option('E', matrices.used['M'])}, "
            f"or {option('E', matrices.used['E'])}"
        )
    if E is None or matrices.is_named("M"):
        matrices.drop("E")
        return "M", M
    matrices.drop("M")
    return "E", E


def _feedthrough(matrices: Matrices, shape: tuple[int, int]) -> Any:
    D = matrices.find("D", shape, shape[::-1], (1, 1))
    if D is None or fits(D, shape) or matrices.is_named("D") or not matrices.is_present("K"):
        return D
    # Beside a K of its size, D is the damping of the model that A and E were made from.
    damping = not is_scalar(D) and fits(matrices.find("K", D.shape), D.shape)
    matrices.drop("K", *"D" * damping)
    return None if damping else D


def _gradient(matrices: Matrices, n: int) -> Any:
    """In a flow, a tall sparse G is the gradient, Jᵀ."""
    G = matrices.find("G", (n, None))
    if matrices.is_named("G") or (fits(G, (n, None)) and sp.issparse(G) and G.shape[1] < n):
        return G
    matrices.drop("G")
    return None


def _first_order(
    matrices: Matrices, A: Any, B: Any, collocated: bool, source: str
) -> tuple[System, str]:
    n, name = len(B), matrices.used.get
    rate = "−" * (source == "K") + matrices.used[source]
    if (C := B.conj().T if collocated else _output(matrices, B, "C")) is None:
        raise _missing(matrices, "C")
    C = port_matrix("C", C, n, axis=1)
    mass, E = _mass(matrices, n)
    D, J = _feedthrough(matrices, (len(C), B.shape[1])), matrices.find("J", (None, n))
    constraint = f"{name('J')}"
    if J is None and (G := _gradient(matrices, n)) is not None:
        J, constraint = G.conj().T, f"{name('G')}ᵀ"
    try:
        system = System(A, B, C, E=E, D=D, J=J)
    except ModelError as error:
        # An optional matrix of the wrong size may be an unrelated variable.
        role = {"E": mass, "D": "D", "J": "J"}.get(str(error).partition(" must ")[0])
        if role is None:
            raise
        raise ModelError(f"{error}. If {name(role)} is something else, {option(role)}") from error
    pressure = "" if J is None else f" + {constraint}ᵀ p".replace("ᵀᵀ", "")
    equations = [f"{name(mass, '')} x' = {rate} x{pressure} + {name('B')} u".strip()]
    equations += [f"{constraint} x = 0"] * (J is not None)
    equations += [f"y = {name('C', 'Bᵀ')} x" + f" + {name('D')} u" * (D is not None)]
    return system, f"first order: {', '.join(equations)}"


def _damping(matrices: Matrices, n: int) -> tuple[str, Any]:
    found = {}
    for role in "DE":  # The Oberwolfach collection calls the damping E.
        value = matrices.find(role, (n, n))
        if value is not None and (fits(value, (n, n)) or abs(value).sum()):
            found[role] = value
        else:
            matrices.drop(role)
    if len(found) > 1:
        raise FileError(f"both D and E could be the damping; to keep D, {option('E')}")
    return next(iter(found.items()), ("D", None))


def _second_order(
    matrices: Matrices, K: Any, B: Any, collocated: bool, form: str | None
) -> tuple[System, str]:
    n, name = len(B), matrices.used.get
    M, (damping, D) = matrices.find("M", (n, n)), _damping(matrices, n)
    if M is None or (form is None and D is None and not matrices.is_present("D")):
        raise FileError(
            f"there is a K but no {'mass M' if M is None else 'damping D'}, so the model may be "
            f"M x' = −K x + B u, or M q'' + K q = B u. {_CHOOSE_FORM}, "
            "or name the missing matrix (--var)"
        )
    if matrices.find("J", (None, n)) is not None:
        raise FileError(f"a constraint J on a second-order model is not supported; {option('J')}")
    position = "Cp" if matrices.is_present("Cp") and not matrices.is_named("C") else "C"
    C, Cv = B.conj().T if collocated else _output(matrices, B, position), _output(matrices, B, "Cv")
    if C is None and Cv is None:
        raise _missing(matrices, "C")

    def terms(*parts: tuple[Any, str]) -> str:
        return " + ".join(text for matrix, text in parts if matrix is not None)

    forces = terms((M, f"{name('M')} q''"), (D, f"{name(damping)} q'"), (K, f"{name('K')} q"))
    outputs = terms((C, f"{name(position, 'Bᵀ')} q"), (Cv, f"{name('Cv')} q'"))
    equation = f"{forces} = {name('B')} u, y = {outputs}"
    system = System.second_order(M, D, K, B, C, Cv)
    return system, f"second order (mass, damping, stiffness): {equation}"
