"""Inputs and outputs at nodes, through a program's own map of its equations."""

import re
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from largegap.errors import FileError, ModelError
from largegap.files.formats.coordinates import label, unlabel
from largegap.files.options import Ports
from largegap.solvers.interface import Array

# The numbers are Abaqus's. The names are those of Ansys, Abaqus and Nastran.
_MOTIONS = "UX UY UZ ROTX ROTY ROTZ", "U1 U2 U3 UR1 UR2 UR3", "T1 T2 T3 R1 R2 R3"
_DOFS = {name: j for names in _MOTIONS for j, name in enumerate(names.split(), 1)}
_DOFS |= {"PRES": 8, "VOLT": 9, "TEMP": 11, "NT": 11}
# Any other name gets a number from here on.
_OTHERS = 100
# Abaqus marks a constraint by 1e36 on the diagonal, and FreeFEM by 1e30.
_HELD = 1e29


class NodeMap(NamedTuple):
    """The label of each row, the numbers of the names, and all nodes of the mesh, if known."""

    labels: Array
    dofs: dict[str, int] = _DOFS
    nodes: frozenset[int] | None = None

    @property
    def thermal(self) -> bool:
        return bool((unlabel(self.labels)[1] == _DOFS["TEMP"]).all())

    def row(self, node: int, name: str) -> int:
        dof = int(name) if name.isdecimal() else self.dofs.get(name.upper())
        if dof is None:
            raise ModelError(
                f"{name} is no degree of freedom; use a number, or UX, ROTZ, TEMP, ..."
            )
        nodes, dofs = unlabel(self.labels)
        if (found := np.flatnonzero((nodes == node) & (dofs == dof))).size:
            return int(found[0])
        if (free := dofs[nodes == node]).size:
            raise ModelError(
                f"{name} is constrained at node {node}, or does not exist there; the free degrees "
                f"of freedom are {', '.join(map(str, free))}"
            )
        if self.nodes is not None and node in self.nodes:
            raise ModelError(f"node {node} is constrained: none of its degrees of freedom is free")
        doubt = ", or fully constrained" * (self.nodes is None and node < int(nodes.max()))
        raise ModelError(f"node {node} is unknown{doubt}: the export has no equation for it")


def read_node_map(text: str, deck: str | None) -> NodeMap:
    """Read CalculiX's lines ``node.dof``, or Ansys's ``equation node name``."""
    rows = [
        re.split(r"[\s.,;]+", line.strip().strip(",;"))
        for line in text.replace('"', "").split("\n")
    ]
    rows = [row for row in rows if row[0].isdecimal()]
    if len({len(row) for row in rows}) != 1 or len(rows[0]) not in (2, 3):
        raise FileError("the map of the nodes is truncated or damaged")
    if len(rows[0]) == 3:
        rows.sort(key=lambda row: int(row[0]))
        if [int(row[0]) for row in rows] != list(range(1, len(rows) + 1)):
            raise FileError("the map of the nodes lacks some equations")
    dofs = dict(_DOFS)
    numbers = [
        int(name) if name.isdecimal() else dofs.setdefault(name.upper(), _OTHERS + len(dofs))
        for *_, name in rows
    ]
    return NodeMap(label([int(row[-2]) for row in rows], numbers), dofs, _deck_nodes(deck or ""))


def _deck_nodes(deck: str) -> frozenset[int] | None:
    if re.search(r"(?im)^\*include", deck):
        return None
    blocks = re.findall(r"(?ims)^\*node *(?:,[^\n]*)?\n(.*?)(?=^\*[^*]|\Z)", deck)
    return frozenset(map(int, re.findall(r"(?m)^ *(\d+) *,", "\n".join(blocks)))) or None


def selection(kind: str, ports: Ports, stiffness: Any, nodes: NodeMap | None) -> Array:
    """Return a unit column for each port."""
    n = stiffness.shape[0]
    listed: list[Any] = list(np.array(ports, dtype=object).ravel())
    if not listed:
        raise ModelError(f"{kind} is empty")
    columns, diagonal = np.zeros((n, len(listed))), stiffness.diagonal()
    for j, port in enumerate(listed):
        row = _row(port, n, nodes)
        if abs(diagonal[row]) > _HELD > np.abs(diagonal).min():
            raise ModelError(f"the port {port} is constrained, by a penalty of {diagonal[row]:.0e}")
        columns[row, j] = 1
    return columns


def _row(port: Any, n: int, nodes: NodeMap | None) -> int:
    if isinstance(port, str) and (match := re.fullmatch(r"(-?\d+)\.(\w+)", port.strip())):
        if nodes is None:
            raise ModelError(
                f"the port {port} needs a map of the nodes (.dof or .mapping), and this model has "
                "none; give a row, counted from 0"
            )
        if len(nodes.labels) != n:
            raise FileError(f"the map has {len(nodes.labels):,} equations, and the matrices {n:,}")
        return nodes.row(int(match[1]), match[2])
    whole = isinstance(port, Integral) and not isinstance(port, bool)
    if not (whole or (isinstance(port, str) and port.strip().isdecimal())):
        raise ModelError(f'a port is a string such as "1204.UZ", or a row number, not {port!r}')
    if not 0 <= int(port) < n:
        raise ModelError(f"there is no row {port}: the rows are 0 to {n - 1}")
    return int(port)
