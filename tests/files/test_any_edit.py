"""Add, rename or reorder things in valid files. The result is the same model, or a message."""

import os
import re
import warnings

import numpy as np
import pytest
from exports import WRITERS, dmig, matrix_market, octave, openfast, openmodelica, put, table
from oracles import transfer
from pyyeti.nastran import op4
from test_exports import MAPS, PORTS, B, C, D, K, M
from test_misreads import ALL

import largegap as lg

SETS = {
    kind: {f"job_{name}.txt": write(X) for name, X in {"M": M, "D": D, "K": K}.items()}
    for kind, write in (WRITERS | {"table": table, "csv": lambda X: table(X, ",")}).items()
    if "petsc" not in kind
}
WHOLE = {
    "workspace": "".join(octave(X, x) for x, X in {"A": -K, "E": M, "B": B, "C": C}.items()),
    "deck": dmig(K, "KAAX") + dmig(M, "MAAX") + dmig(D, "BAAX"),
    "openfast": openfast(*ALL),
    "modelica": openmodelica(*ALL),
}
STRAYS = (
    "# note",
    "% 3 3 1",
    "$ note",
    "",
    "Title of 2 words",
    "8 8 22",
    "8 8",
    "8",
    "END",
    "GRID,1",
)
WORDS = "extra", "Kold", "mass", "E", "X2", "damping", "DMPS1", "dt", "old_M"


def add_a_line(rng, files, name):
    lines = files[name].split("\n")
    line, place = rng.choice(STRAYS), rng.choice([0, 0, len(lines), rng.integers(len(lines))])
    lines.insert(0 if line == "8 8 22" else place, line)  # Further down it would be an entry.
    files[name] = "\n".join(lines)


def add_a_matrix(rng, files, name):
    X, word = rng.choice([2, 0.01]) * K + np.eye(8), rng.choice(WORDS)
    if "# name" in files[name] and len(files) == 1:
        files[name] += octave(X, word.replace("damping", "other"))
    elif "DMIG" in files[name]:
        files[name] += dmig(X, rng.choice(["K2GG", "XTRA", "K4AA"]))
    else:
        files[f"{rng.choice(['job_', 'other_'])}{word}_old.mtx"] = matrix_market(X).decode()


def append_a_copy(rng, files, name):
    if re.search("[A-Za-z]{3}", files[name]):  # A bare list of entries would add up, as it should.
        files[name] += files[name]


def rename(rng, files, name):
    if len(files) > 1:
        changes = str.upper, str.lower, "new_{}".format, "{}.bak".format, lambda _: "other.txt"
        files[rng.choice(changes)(name)] = files.pop(name)
    elif names := re.findall(r"(?<=name: )\w+|\b[KMB]AAX?\b|\b[A-D](?=: |\[n)", files[name]):
        old = rng.choice(names)
        files[name] = re.sub(rf"\b{old}\b", "Q" * len(old), files[name])


def reorder(rng, files, name):
    """Shuffle the entries of a list, or the blocks of a file."""
    text = files[name]
    entries = re.findall(r"(?m)^\d+[ ,]+\d+[ ,]+(?:\d+,\d+, )?\S*\.\S+\n", text)
    blocks = re.split(r"(?m)^(?=# name|DMIG[ *]|[A-D]: |  parameter)", text)
    if len(blocks) > 2:
        head, *rest, last = blocks
        files[name] = head + "".join(rng.permutation(rest)) + last
    elif len(entries) > 8 and text.count("".join(entries)):
        files[name] = text.replace("".join(entries), "".join(rng.permutation(entries)))


def valid_files(kind, folder):
    if kind == "output4":
        op4.write(str(folder / "a"), {"kaa": K, "maa": M, "baa": D}, binary=False)
        return {"job.op4": (folder / "a").read_text()}
    files = {"job.txt": WHOLE[kind]} if kind in WHOLE else (SETS | MAPS)[kind]
    return {name: X.decode() if isinstance(X, bytes) else X for name, X in files.items()}


@pytest.mark.parametrize("kind", [*{**SETS, **MAPS, **WHOLE}, "output4"])
def test_an_edit_gives_the_same_model_or_a_message(kind, tmp_path):
    whole = kind in ("workspace", "openfast", "modelica")
    valid, ports = valid_files(kind, tmp_path), {} if whole else PORTS
    expected = transfer(lg.load(put(tmp_path / "valid", valid | ports)), 3j)
    same = 0
    for seed in range(int(os.environ.get("LARGEGAP_FUZZ", 40))):
        rng, files = np.random.default_rng(seed), dict(valid)
        edits = rng.choice([add_a_line, add_a_matrix, append_a_copy, rename, reorder], 1 + seed % 2)
        for edit in edits:
            edit(rng, files, rng.choice(list(files)))
        with warnings.catch_warnings(action="error", category=lg.FileWarning):
            try:
                system = lg.load(put(tmp_path / str(seed), files | ports))
            except (lg.FileError, lg.FileWarning):
                continue
        assert transfer(system, 3j) == pytest.approx(expected), (seed, edits)
        same += 1
    assert same
