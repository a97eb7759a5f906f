"""Read the value of a flag."""

import argparse
import math
import re

_MOST_ORDERS = 10_000
_NUMBER = r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_PREFIXES = {"u": 1e-6, "µ": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_IN_RADIANS = {"hz": 2 * math.pi, "rad/s": 1.0, "rpm": math.pi / 30}


def mapping(text: str) -> tuple[str, str | None]:
    role, equals, name = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form A=NAME")
    return role, name or None


def orders(text: str) -> list[int]:
    orders: list[int] = []
    for piece in text.split(","):
        match = re.fullmatch(r"(\d+)(?:(?::|-|\.\.)(\d+)(?::([1-9]\d*))?)?", piece)
        span = (
            range(int(match[1]), int(match[2] or match[1]) + 1, int(match[3] or 1)) if match else ()
        )
        if not span or span[-1] > _MOST_ORDERS:
            raise argparse.ArgumentTypeError(
                f"{piece!r} is not an order, or a range such as 2:40:2"
            )
        orders += span
    return orders


def share(text: str) -> float:
    if not (match := re.fullmatch(f"{_NUMBER}(%?)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a share, such as 0.01 or 1%")
    return float(match[1]) / (100 if match[2] else 1)


def band(text: str) -> tuple[float, float]:
    """Return it in radians per second."""
    ends = [_frequency(end) for end in text.split(":")]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise argparse.ArgumentTypeError(f"{text!r} is not a band LOW:HIGH, such as 10Hz:2kHz")
    return ends[0], ends[1]


def _frequency(text: str) -> float:
    match = re.fullmatch(f"{_NUMBER}(?:([{''.join(_PREFIXES)}]?)((?i:hz|rad/s|rpm)))?", text)
    if not match or (float(match[1]) and not match[3]):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a frequency with its unit, such as 10Hz, 2kHz, 50rad/s or 3000rpm"
        )
    return float(match[1]) * _PREFIXES[match[2]] * _IN_RADIANS[match[3].lower()] if match[3] else 0


def duration(text: str) -> float:
    """Without a unit, it is in the model's own."""
    if not (match := re.fullmatch(f"{_NUMBER}(?:([uµm]?)s)?", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time, such as 0.002 or 2ms")
    return float(match[1]) * _PREFIXES[match[2] or ""]
