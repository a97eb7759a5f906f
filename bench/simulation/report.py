"""Each method's error at one order, against SciPy's own solves, and its time."""

import sys
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean, median
from typing import Any, TypeVar

import numpy as np

import largegap as lg
from bench import output
from bench.jobs import Limits, Row
from bench.simulation import rivals
from bench.simulation.models import Case, Pencil, cases
from largegap.solvers.interface import Array

T = TypeVar("T")
_POINTS, _POINTS_IF_LARGE = 400, 10
_RIVALS = {"Krylov": rivals.krylov, "modes": rivals.modes, "pyMOR": rivals.balanced_truncation}
# A call this long is not repeated.
_LONG_SECONDS = 10


def _timed(call: Callable[[], T], repeats: int) -> tuple[T, float]:
    times: list[float] = []
    while len(times) < repeats and sum(times) < _LONG_SECONDS:
        start = time.perf_counter()
        value = call()
        times.append(time.perf_counter() - start)
    return value, median(times)


def _frequencies(case: Case, small: lg.Approximation) -> Array:
    """An even grid, and the resonances. Those are the small model's, so none of its is spared."""
    poles = np.linalg.eigvals(small.rom.A)
    low, high = case.band or (abs(poles).min() / 100, abs(poles).max() * 100)
    peaks = poles.imag[poles.imag > abs(poles.real)]
    even = np.geomspace(low, high, _POINTS_IF_LARGE if case.large else _POINTS)
    return np.union1d(even, peaks[(peaks > low) & (peaks < high)])


def _row(name: str, case: Case, repeats: int) -> Row:
    pencil = case.build()
    call = partial(lg.approximate, pencil.system(), case.order, band=case.band)
    small, seconds = _timed(call, repeats)
    even, frequencies = pencil.evened(), _frequencies(case, small)
    true = even.response(frequencies)
    gain = abs(true) if case.band else abs(true).max(axis=0)

    def error(G: Array) -> float:
        return float((abs(G - true) / gain).max())

    row: Row = {"model": name, "unknowns": len(pencil.B), "order": case.order}
    row |= {"stated": small.error, "seconds": seconds}
    row["error"] = error(lg.frequency_response(small.rom, frequencies))
    for rival, method in _RIVALS.items():
        if rival != "pyMOR" or _suits_pymor(pencil):
            forms, row[f"{rival} seconds"] = _timed(partial(method, even, case.order), repeats)
            row[rival] = min(error(response(frequencies)) for response in forms)
    return row | {"ratio": row["error"] / min(row["Krylov"], row["modes"])}


def _suits_pymor(pencil: Pencil) -> bool:
    """A structure needs its dense Gramians, and so a small size and a regular mass."""
    return len(pencil.terms) == 2 or (len(pencil.B) < 1200 and pencil.terms[2].diagonal().all())


def simulation(options: Namespace, limits: Limits) -> None:
    every, rows = cases(options.data.resolve()), []
    for name in options.cases or every:
        rows.append(_row(name, every[name], limits.repeats))
        print(rows[-1], file=sys.stderr, flush=True)
    errors = "stated", "error", *_RIVALS, "ratio"
    times = "seconds", "modes seconds", "pyMOR seconds"

    def cells(row: Row) -> list[Any]:
        figures = (f"{row[key]:.2g}" if key in row else "" for key in (*errors, *times))
        return [row["model"], f"{row['unknowns']:,}", row["order"], *figures]

    table = output.table(("model", "unknowns", "order", *errors, *times), map(cells, rows))
    mean = geometric_mean(row["ratio"] for row in rows)
    summary = f"In the geometric mean, our error is {mean:.2g} of the better of Krylov and modes."
    output.write(options.out, "simulation", f"{table}\n\n{summary}", rows)
