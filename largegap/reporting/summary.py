"""What a run did, as data for JSON and as rows for people."""

import math
from dataclasses import asdict
from typing import Any

from largegap.control.controller import Design
from largegap.model.system import System
from largegap.reduction.result import Result, reference_of
from largegap.shortfall import Shortfall
from largegap.wording import format_names, format_poles, plural


def as_data(system: System, result: Result, design: Design | None = None) -> dict[str, Any]:
    data: dict[str, Any] = {
        "states": system.order,
        "inputs": system.inputs,
        "outputs": system.outputs,
        "input_names": system.input_names,
        "output_names": system.output_names,
        "constraints": 0 if system.J is None else system.J.shape[0],
        "method": result.method,
        "order": result.rom.order,
        "unstable_poles": [[pole.real, pole.imag] for pole in result.unstable_poles.tolist()],
        "converged": bool(result.converged),
        "sweeps": len(result.history),
        "gap_estimate": result.gap_estimate,
        "gap_range": [_finite(end) for end in result.gap_range],
        "hinf_bound": result.hinf_bound,
        **asdict(result.stats),
        "shortfalls": names(result.shortfalls),
        "notes": list(result.notes),
    }
    if design is not None:
        data["controller"] = {
            "margin": design.margin,
            "hinf_gap_estimate": design.gap,
            "covered": design.covered,
            "status": design.status,
            "verdict": design.verdict,
            "shortfalls": names(design.shortfalls),
            "order": design.controller.order,
        }
    if design is not None and has_margins(design):
        data["controller"] |= {  # JSON has no infinity.
            "gain_margin": [_finite(factor) for factor in design.gain_margin],
            "phase_margin": design.phase_margin,
            "delay_margin": _finite(design.delay_margin),
        }
    return data


def port_rows(system: System) -> list[tuple[str, str]]:
    sides = {"input names": system.input_names, "output names": system.output_names}
    return [(side, format_names(names)) for side, names in sides.items() if names]


def has_margins(design: Design) -> bool:
    return design.result is not None and Shortfall.TIME_LIMIT not in design.shortfalls


def names(shortfalls: tuple[Shortfall, ...]) -> list[str]:
    return [shortfall.name for shortfall in shortfalls]


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def as_rows(system: System, result: Result, design: Design | None = None) -> list[tuple[str, str]]:
    stats, unstable = result.stats, result.unstable_poles
    sweeps = f", {plural(len(result.history), 'sweep')}" if result.history else ""
    shaped = ", of the shaped plant" if reference_of(result).weights else ""
    rows = [
        ("full model", system.describe()),
        *port_rows(system),
        (
            "unstable poles",
            f"{len(unstable)}: {format_poles(unstable)}" if len(unstable) else "none",
        ),
        ("reduced model", f"order {result.rom.order}, by {result.method}" + shaped),
        ("converged", ("yes" if result.converged else "NO") + sweeps),
        ("H2-gap estimate", f"{result.gap_estimate:.3e}"),
        (
            "surrogate",
            f"order {stats.surrogate_order}, estimated error {stats.surrogate_error:.1e}",
        ),
        ("solver", stats.backend + (f" ({stats.reason})" if stats.reason else "")),
        (
            "work",
            f"{plural(stats.factorizations, 'factorization')}, {plural(stats.solves, 'solve')}",
        ),
        ("cache", f"hits {stats.hits}, misses {stats.misses}, {stats.bytes / 1e6:,.1f} MB"),
        ("time", f"{stats.seconds:.2f} s"),
    ]
    if result.hinf_bound is not None:
        rows.insert(5, ("H∞-gap bound", f"{result.hinf_bound:.3e}"))
    rows += [("recovery", text) for text in stats.recoveries]
    if design is not None:
        rows.append(("controller", f"{plural(design.controller.order, 'state')}. {design.verdict}"))
    if design is not None and has_margins(design):
        rows += [
            ("gain margin", "a factor from {:.3g} to {:.3g}".format(*design.gain_margin)),
            ("phase margin", f"{design.phase_margin:.3g}°"),
            ("delay margin", f"{design.delay_margin:.3g}"),
        ]
    return rows
