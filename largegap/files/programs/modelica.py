"""The linearizations of Dymola and OpenModelica. No code in them is run."""

import re
from functools import partial

import numpy as np

from largegap.errors import FileError
from largegap.files.variables import Variables, constant, lines_of
from largegap.solvers.interface import Array

# OpenModelica writes a Modelica model, or a function in MATLAB, Julia or Python.
HEADER = re.compile(r"^ *(model +linear\w*|(function|def) .*\blinear\w*\(\))", re.MULTILINE)
_DEFINITION = re.compile(r"(?m)^\s*(?:parameter Real |local )?([ABCD])(?:\[[^\]]*\])?\s*=\s*")
_LITERAL = re.compile(r"zeros\([^)]*\)|\[\s*\[(?s:.*?)\]\s*\]|\[[^\]]*\]")


def read_openmodelica(text: str) -> Variables:
    """Its ``Ts`` is the time at which it stopped, and is left out."""
    variables: Variables = {}
    for match in _DEFINITION.finditer(text):
        if match[1] in variables or not (literal := _LITERAL.match(text, match.end())):
            raise FileError(f"{match[1]} is not defined once, as a table of numbers")
        if text[literal.end() :].partition("\n")[0].strip()[:1] not in ("", ";", "#", "%"):
            raise FileError(f"{match[1]} is a formula, and none is evaluated")
        variables[match[1]] = partial(_matrix, match[1], literal[0])
    if re.search(r"(?m)^\s*[ABCD](\(.*\)|\[.*\]\[.*\]) *[-+*]?=", text):
        raise FileError("a matrix is changed after it is defined, and no code is run")
    if variables and "D" not in variables:
        raise ValueError("it ends before D")
    for side, letter in ("input", "u"), ("output", "y"):
        numbered = re.findall(rf"Real '?{letter}_(\S+?)'? *= *{letter}\[(\d+)\]", text)
        names = [name for name, _ in sorted(numbered, key=lambda pair: int(pair[1]))]
        if listed := re.search(rf"{side}Vars *=(.*)", text):
            names = re.findall(r"""['"]([^'"]+)['"]""", listed[1])
        variables[f"{side}_names"] = constant(np.array(names))
    return variables


def _matrix(name: str, literal: str) -> Array:
    if literal.startswith("zeros"):
        return np.empty((0, 0))
    rows = [re.sub(r"[\[,]", " ", row).split() for row in re.split(r"[;\]]", literal)]
    rows = [row for row in rows if row]
    if len({len(row) for row in rows}) > 1:
        raise ValueError(f"the rows of {name} differ in length")
    return np.array(rows, dtype=float, ndmin=2)


def unpacked_dymola(variables: Variables) -> Variables:
    """Split ``ABCD`` behind its ``nx`` states. Any other file's variables stay as they are."""
    if not {"ABCD", "nx"} <= variables.keys() or "A" in variables:
        return variables
    rest = dict(variables)
    whole, n = rest.pop("ABCD")(), int(rest.pop("nx")().item())
    kind, names = (
        lines_of(rest.pop(key)()) if key in rest else [] for key in ("Aclass", "xuyName")
    )
    if "binTrans" in kind:
        raise FileError("Dymola has stored this file transposed; write it with binNormal")
    if whole.ndim != 2 or not 0 < n <= min(whole.shape):
        raise ValueError("nx does not suit ABCD")
    parts = {"A": whole[:n, :n], "B": whole[:n, n:], "C": whole[n:, :n], "D": whole[n:, n:]}
    parts["input_names"] = np.array(names[n : whole.shape[1]])
    parts["output_names"] = np.array(names[whole.shape[1] :])
    return rest | {name: constant(part) for name, part in parts.items()}
