"""Build a first- or second-order model from the variables of a file."""

from typing import Any

from largegap.errors import FileError, ModelError
from largegap.files.meaning import Matrices, fits, is_scalar, option, same
from largegap.system import System, port_matrix, real_matrix

FORMS = ("first-order", "second-order")
_CHOOSE_FORM = 'Set form="first-order" or "second-order" (--form)'


def build(matrices: Matrices, form: str | None, collocated: bool) -> tuple[System, str]:
    """Return the model, and its equation in the file's own names."""
    if form not in (None, *FORMS):
        raise ModelError(f"form must be {' or '.join(FORMS)}, not {form!r}")
    A = None if form == "second-order" else matrices.find("A")
    K = matrices.find("K") if A is None or is_scalar(A) else None
    if K is not None and not is_scalar(K):
        A = None
        matrices.drop("A")
    if A is None and K is None:
        raise FileError(
            f"there is no A, and no stiffness K; {matrices.listing()}. Name them with "
            "names={'A': ...} (--var A=...). A MATLAB ss object must be saved as its matrices"
        )
    n = (1, *(K if A is None else A).shape)[-1]
    for role in "Ts", "dt":
        step = matrices.find(role, (1, 1))
        if fits(step, (1, 1)) and step.sum():
            raise ModelError(
                f"{matrices.used[role]} = {step.sum():g} marks a discrete-time model, and only "
                f"continuous-time models are supported. If it means something else, {option(role)}"
            )
        matrices.drop(role)
    B = matrices.find("B", (n, None), (1, n))
    if B is None:
        raise FileError(
            f"there is no B; {matrices.listing()}. Name it with names={{'B': ...}} (--var B=...)"
        )
    B = port_matrix("B", B, n, axis=0)
    if A is not None:
        matrices.drop("K")
        if (
            form is None
            and not matrices.is_named("A")
            and all(fits(matrices.find(role, (n, n)), (n, n)) for role in "MK")
        ):
            raise FileError(f"both A, and M with K, could be the model. {_CHOOSE_FORM}")
        matrices.drop("M", "K")
        return _first_order(matrices, A, B, collocated, "A")
    if form == "first-order":
        return _first_order(matrices, -real_matrix("K", K), B, collocated, "K")
    return _second_order(matrices, K, B, collocated, form)


def _output(matrices: Matrices, B: Any, collocated: bool, role: str = "C") -> Any:
    return B.T if collocated else matrices.find(role, (None, len(B)), (len(B), 1))


def _no_output(matrices: Matrices) -> FileError:
    return FileError(
        f"there is no C; {matrices.listing()}. For C = Bᵀ set collocated=True (--collocated), or "
        "name it with names={'C': ...} (--var C=...)"
    )


def _first_order(
    matrices: Matrices, A: Any, B: Any, collocated: bool, source: str
) -> tuple[System, str]:
    n = len(B)
    if (C := _output(matrices, B, collocated)) is None:
        raise _no_output(matrices)
    C = port_matrix("C", C, n, axis=1)
    E, M = matrices.find("E", (n, n)), matrices.find("M", (n, n))
    if (
        E is not None
        and fits(M, (n, n))
        and not matrices.is_named("E")
        and not matrices.is_named("M")
        and not same(E, M)
    ):
        raise FileError(
            f"both E and M could be the mass matrix; {option('E', matrices.used['M'])}, or {option('E', matrices.used['E'])}"
        )
    mass = "M" if E is None or matrices.is_named("M") else "E"
    matrices.drop("E" if mass == "M" else "M")
    ports = len(C), B.shape[1]
    D = matrices.find("D", ports, ports[::-1], (1, 1))
    if (
        D is not None
        and not fits(D, ports)
        and not matrices.is_named("D")
        and fits(matrices.find("K", D.shape), D.shape)
    ):
        D = None  # The damping of the second-order model that A and E were made from.
        matrices.drop("D")
    matrices.drop(*{"K"} - {source})
    J = matrices.find("J", (None, n))
    try:
        system = System(A, B, C, E=M if mass == "M" else E, D=D, J=J)
    except ModelError as error:
        role = str(error)[0]
        if role in "EDJ" and " must " in str(error):
            role = mass if role == "E" else role
            raise ModelError(
                f"{error}. If {matrices.used[role]} is something else, {option(role)}"
            ) from error
        raise
    name = matrices.used.get
    equation = f"{name(mass, '')} x' = {'−' * (source == 'K')}{name(source)} x".strip()
    equation += (
        f" + {name('J')}ᵀ p" * (J is not None)
        + f" + {name('B')} u"
        + f", {name('J')} x = 0" * (J is not None)
    )
    equation += f", y = {name('C', 'Bᵀ')} x" + f" + {name('D')} u" * (D is not None)
    return system, f"first order: {equation}"


def _second_order(
    matrices: Matrices, K: Any, B: Any, collocated: bool, form: str | None
) -> tuple[System, str]:
    n = len(B)
    M = matrices.find("M", (n, n))
    # The Oberwolfach collection calls the damping E.
    dampings = {role: value for role in "DE" if (value := matrices.find(role, (n, n))) is not None}
    for role, value in list(dampings.items()):
        if not fits(value, (n, n)) and not abs(value).sum():
            del dampings[role]
            matrices.drop(role)
    if M is None or (form is None and not dampings and not matrices.is_present("D")):
        raise FileError(
            f"there is a K but no {'mass M' if M is None else 'damping D'}, so the model may be "
            f"M x' = −K x + B u, or M q'' + K q = B u. {_CHOOSE_FORM}, or name the missing matrix (--var)"
        )
    if len(dampings) > 1:
        raise FileError(f"both D and E could be the damping; to keep D, {option('E')}")
    if matrices.find("J", (None, n)) is not None:
        raise FileError(f"a constraint J on a second-order model is not supported; {option('J')}")
    position = "Cp" if matrices.is_present("Cp") and not matrices.is_named("C") else "C"
    C, Cv = _output(matrices, B, collocated, position), _output(matrices, B, False, "Cv")
    if C is None and Cv is None:
        raise _no_output(matrices)
    system = System.second_order(M, next(iter(dampings.values()), None), K, B, C, Cv)
    name = matrices.used.get
    outputs = [f"{name(position, 'Bᵀ')} q"] * (C is not None) + [f"{name('Cv')} q'"] * (
        Cv is not None
    )
    damping = "".join(f" + {name(role)} q'" for role in dampings)
    return system, (
        f"second order, with mass, damping and stiffness: {name('M')} q''{damping} + {name('K')} q = {name('B')} u, "
        f"y = {' + '.join(outputs)}"
    )
