"""Nastran's DMIG cards, in small, large or free fields."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np

from largegap.errors import FileError
from largegap.files.formats.coordinates import Labelled, fortran_floats, label
from largegap.files.variables import Variables

HEADER = re.compile(r"^DMIG[ *,\t]", re.MULTILINE | re.IGNORECASE)
_SQUARE, _SYMMETRIC = "1", "6"


def read_dmig(text: str) -> Variables:
    cards: dict[str, list[list[str]]] = defaultdict(list)
    for card in _cards(text):
        cards[card[0]].append(card[1:])
    return {name: partial(_matrix, name, found) for name, found in cards.items()}


def _cards(text: str) -> Iterator[list[str]]:
    """Yield the fields of each DMIG card, with those of its continuation lines."""
    card: list[str] | None = None
    for line in text.split("\n"):
        if not (line := line.partition("$")[0].expandtabs().rstrip()):
            continue
        key = line.split(",")[0].strip() if "," in line else line[:8].strip()
        width = 16 if "*" in key else 8
        fields = (
            line.split(",")[1:]
            if "," in line
            else [line[j : j + width] for j in range(8, 72, width)]
        )
        if key and key[0] not in "+*":
            if card:
                yield card
            card = [] if key.upper().rstrip("*") == "DMIG" else None
        if card is not None:
            card += [field.strip() for field in (fields + [""] * 8)[: 64 // width]]
    if card:
        yield card


def _matrix(name: str, cards: list[list[str]]) -> Labelled | np.ndarray:
    headers = [card for card in cards if card[0] == "0"]
    if len(headers) != 1:
        raise FileError(f"the DMIG matrix {name} needs one header card, and has {len(headers)}")
    form, kind, _, polar = (headers[0] + [""] * 4)[1:5]
    if form not in (_SQUARE, _SYMMETRIC):
        return np.array("a rectangular DMIG matrix")
    entries = [
        [*card[j : j + 4], *card[:2]]
        for card in cards
        if card is not headers[0]
        for j in range(3, len(card), 4)
        if any(card[j : j + 4])
    ]
    if not all(entry[0] and entry[2] for entry in entries):
        raise ValueError(f"an entry of {name} is cut short")
    table = fortran_floats(cell or "0" for entry in entries for cell in entry).reshape(-1, 6)
    values = table[:, 2]
    if kind in ("3", "4"):
        turned = values * np.exp(1j * np.radians(table[:, 3]))
        values = values + 1j * table[:, 3] if polar in ("", "0") else turned
    return Labelled(label(table[:, 0::4], table[:, 1::4]), values, form == _SYMMETRIC)
