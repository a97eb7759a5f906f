"""What a CalculiX deck says about the nodes that a port may name."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

# It computes a sector of 2° of an axisymmetric body, and gives that its share of each force.
_SECTORS = 180
_TIES = {"INCLUDE", "EQUATION", "MPC", "TIE", "COUPLING", "RIGIDBODY"}


class Deck(NamedTuple):
    """``nodes`` is None if some are in other files. ``held`` lists all that ``is_whole``."""

    nodes: frozenset[int] | None = None
    held: frozenset[tuple[int, int]] = frozenset()
    is_whole: bool = False
    force_share: float = 1.0


def read_deck(text: str) -> Deck:
    sets: dict[str, list[int]] = defaultdict(list)
    nodes, held, keywords, types = set(), set(), set(), set()

    def members(word: str) -> list[int]:
        return [int(word)] if word.isdecimal() else sets[word]

    for keyword, options, rows in _blocks(text):
        keywords.add(keyword)
        if keyword == "NODE":
            nodes.update(own := [int(row[0]) for row in rows])
            sets[options.get("NSET", "")] += own
        elif keyword == "NSET" and "GENERATE" in options:
            for first, last, *step in (map(int, row) for row in rows):
                sets[options["NSET"]] += range(first, last + 1, *step)
        elif keyword == "NSET":
            sets[options["NSET"]] += [
                node for row in rows for word in row for node in members(word)
            ]
        elif keyword == "BOUNDARY":
            for name, first, *rest in rows:
                last = int(rest[0] if rest and rest[0].isdecimal() else first)
                held |= {
                    (node, dof) for node in members(name) for dof in range(int(first), last + 1)
                }
        elif keyword == "ELEMENT":
            types.add(options.get("TYPE", "")[:3])
    return Deck(
        frozenset(nodes) if nodes and "INCLUDE" not in keywords else None,
        frozenset(held),
        bool(nodes) and not keywords & _TIES,
        1 / _SECTORS if "CAX" in types else 1.0,
    )


def _blocks(text: str) -> Iterator[tuple[str, dict[str, str], Iterator[list[str]]]]:
    """Yield each keyword with its options and its rows. Neither case nor blanks count."""
    text = re.sub(r"(?m)^\*\*.*", "", re.sub(r"[ \t]", "", text.upper()))
    for block in re.split(r"(?m)^\*", text)[1:]:
        head, *lines = block.split()
        keyword, *options = head.split(",")
        rows = (line.rstrip(",").split(",") for line in lines)
        yield keyword, dict(option.partition("=")[::2] for option in options), rows
