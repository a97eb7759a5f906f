"""What a CalculiX deck says about the nodes that a port may name."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

# It computes a sector of 2° of an axisymmetric body, and gives that its share of each force.
_SECTORS = 180
_DEEPEST_INCLUDE = 3
_TIES = {"INCLUDE", "EQUATION", "MPC", "TIE", "COUPLING", "RIGIDBODY"}


# What the deck has, and the exported matrices lack or do not show.
_DOUBTS = {
    "DAMPING": "the deck's damping is not exported; give damping=(alpha, beta) (--damping)",
    "MODALDAMPING": "modal damping is not exported; give damping_ratio= (--damping-ratio)",
    "DASHPOT": "the deck's dashpots are not exported; add them as a matrix D",
    "TRANSFORM": "the deck has local axes, and a port is along a global one",
    "TRUSS": "a port on a truss is near what CalculiX means, and may be some percent off",
    "INCLUDE": "the deck includes a file that is not beside it, and may bear on the ports",
}


class Deck(NamedTuple):
    """``nodes`` is None if some are in other files. ``held`` lists all that ``is_whole``."""

    nodes: frozenset[int] | None = None
    held: frozenset[tuple[int, int]] = frozenset()
    is_whole: bool = False
    force_share: float = 1.0
    doubts: tuple[tuple[str, str], ...] = ()


def read_deck(text: str, beside: Callable[[str], str | None]) -> Deck:
    """``beside`` returns the text of the file of that name, if there is one."""

    def included(match: re.Match[str]) -> str:
        own = beside(re.split(r"[/\\]", match[1].strip('" '))[-1])
        return match[0] if own is None else own

    for _ in range(_DEEPEST_INCLUDE):
        text = re.sub(r"(?im)^\*include *, *input *=(.*)", included, text)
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
            for name, *dofs in rows:
                first = int(dofs[0])
                last = int(dofs[1]) if dofs[1:] and dofs[1].isdecimal() else first
                held |= {(node, dof) for node in members(name) for dof in range(first, last + 1)}
        elif keyword == "ELEMENT":
            types.add(options.get("TYPE", "")[:3])
            keywords |= {"TRUSS"} if "T3D" in types else set()
    return Deck(
        frozenset(nodes) if nodes and "INCLUDE" not in keywords else None,
        frozenset(held),
        bool(nodes) and not keywords & _TIES,
        1 / _SECTORS if "CAX" in types else 1.0,
        tuple((word, doubt) for word, doubt in _DOUBTS.items() if word in keywords),
    )


def _blocks(text: str) -> Iterator[tuple[str, dict[str, str], Iterator[list[str]]]]:
    """Yield each keyword with its options and its rows. Neither case nor blanks count."""
    text = re.sub(r"(?m)^\*\*.*", "", re.sub(r"[ \t]", "", text.upper()))
    for block in re.split(r"(?m)^\*", text)[1:]:
        head, *lines = block.split()
        keyword, *options = head.split(",")
        rows = (line.rstrip(",").split(",") for line in lines)
        yield keyword, dict(option.partition("=")[::2] for option in options), rows
