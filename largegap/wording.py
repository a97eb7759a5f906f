"""Counts and poles, as messages and summaries write them."""

from collections.abc import Sequence

from largegap.solvers.interface import Array


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    return f"{100 * share:,.0f}%" if 0.1 <= abs(share) < 1e4 else f"{100 * share:.2g}%"


def format_poles(poles: Array, most: int = 6) -> str:
    upper = poles[poles.imag >= -1e-8 * abs(poles)]
    words = [
        f"{pole.real:.5g}" + (f" ± {pole.imag:.5g}i" if pole.imag > 1e-8 * abs(pole) else "")
        for pole in upper[:most]
    ]
    if len(upper) > most:
        words.append("...")
    return ", ".join(words) or "none"


def format_names(names: Sequence[str], most: int = 8) -> str:
    """A name may hold a comma."""
    return "; ".join([*names[:most], *(["..."] if len(names) > most else [])])
