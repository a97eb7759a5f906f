"""What each command does. Its docstring is its line in the help."""

import json
import math
import os
import sys
from argparse import ArgumentTypeError, Namespace
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from largegap import solvers
from largegap.analysis import comparison
from largegap.approximation import method as approximation
from largegap.cli import values
from largegap.control import stabilization
from largegap.control.controller import Design, design_controller
from largegap.control.loop_check import check_loop
from largegap.errors import FileError, ModelError
from largegap.files.atomic import require_writable
from largegap.files.loading import Reading, read
from largegap.files.meaning.roles import fits
from largegap.files.options import Options
from largegap.files.own_rows import read_own_rows
from largegap.files.saving import require_saveable, save
from largegap.model.opening import census
from largegap.model.system import System
from largegap.reduction import methods
from largegap.reduction.result import Result
from largegap.reporting import summary
from largegap.reporting.report import write_report
from largegap.shortfall import NOT_CONVERGED
from largegap.solvers.registry import resolve
from largegap.solvers.tall.ranks import ALONE
from largegap.wording import format_poles, plural

SUCCESS, BAD_INPUT, NOT_MET = 0, 2, 3


def reduce(options: Namespace) -> int:
    """reduce a model, and design a controller for it"""
    start_solver(options)
    _check_outputs(options)
    reading = _read(options)
    system = reading.system
    result = _reduced(system, options)
    if options.out:
        save(options.out, result)
    design = design_controller(result) if options.controller else None
    if design:
        save(options.controller, design.controller)
    _finish(options, reading, result, design)
    failed = NOT_CONVERGED.intersection(result.shortfalls) or (design and design.shortfalls)
    return NOT_MET if failed else SUCCESS


def approximate(options: Namespace) -> int:
    """make a small model that predicts the full one, for simulation"""
    start_solver(options)
    _check_outputs(options)
    ratio = _modal_damping(options)
    reading = _read(options)
    if ratio is not None and not (options.form or isinstance(reading.outcome, System)):
        options.form = "second-order"  # The ratio says that M and K are a structure.
        reading = _read(options)
    small = approximation.approximate(
        reading.system,
        options.order,
        tolerance=options.tolerance,
        band=options.band,
        damping_ratio=ratio,
        solver=options.solver,
        threads=options.threads,
        bases=options.bases,
        progress=sys.stderr.isatty(),
    )
    if options.out:
        save(options.out, small)
    if options.structure:
        if small.structure is None:
            raise ModelError("--structure needs a model of second order, and this one is of first")
        save(options.structure, small.structure)
    rows = summary.approximation_rows(reading.system, small)
    _conclude(
        options, reading, rows, small.notes, summary.approximation_data(reading.system, small)
    )
    return NOT_MET if small.shortfalls else SUCCESS


def _modal_damping(options: Namespace) -> float | None:
    """Take a ratio that has no frequencies out of the options for reading."""
    words = options.damping_ratio or []
    if len(words) != 1 or "," in words[0]:
        return None
    options.damping_ratio = None
    try:
        return values.share(words[0])
    except ArgumentTypeError as error:
        raise ModelError(f"--damping-ratio: {error}") from None


def stabilize(options: Namespace) -> int:
    """design a small controller, u = K y, and check it on the full model"""
    start_solver(options)
    _check_outputs(options)
    reading = _read(options)
    pre, post = (path and read(path, Options()).system for path in (options.pre, options.post))
    design = stabilization.stabilize(
        reading.system,
        bandwidth=options.bandwidth,
        integral=options.integral,
        max_order=options.max_order,
        pre=pre,
        post=post,
        threads=options.threads,
        solver=options.solver,
        progress=sys.stderr.isatty(),
    )
    assert design.result is not None
    if options.out:
        save(options.out, design.controller)
    _finish(options, reading, design.result, design)
    return NOT_MET if design.shortfalls else SUCCESS


def _finish(options: Namespace, reading: Reading, result: Result, design: Design | None) -> None:
    system = reading.system
    if options.report:
        write_report(options.report, system, result, design, title=options.model.name)
    rows, data = summary.as_rows(system, result, design), summary.as_data(system, result, design)
    _conclude(options, reading, rows, result.notes, data)


def _conclude(
    options: Namespace,
    reading: Reading,
    rows: list[tuple[str, str]],
    notes: Sequence[str],
    data: dict[str, Any],
) -> None:
    written = [str(path) for path in _outputs(options).values()]
    rows = [("read as", reading.equation), *rows, *(("note", note) for note in notes)]
    rows.append(("written", ", ".join(written) or "nothing; add --out FILE"))
    show(options, rows, data | {"read_as": reading.equation, "written": written})


def check(options: Namespace) -> int:
    """search the full model's closed loop, u = K y, for unstable poles"""
    start_solver(options)
    controller = read(options.controller, Options()).system
    found = check_loop(
        _read(options).system,
        controller,
        solver=options.solver,
        threads=options.threads,
        progress=sys.stderr.isatty(),
    )
    stable = {True: "yes", False: "NO", None: "undecided"}[found.stable]
    rows = [("stable", stable), ("poles", format_poles(found.poles)), ("verdict", found.verdict)]
    poles = [[pole.real, pole.imag] for pole in found.poles.tolist()]
    bound = found.growth_bound if found.growth_bound < math.inf else None  # JSON has no infinity.
    data = {"stable": found.stable, "poles": poles, "growth_bound": bound, "verdict": found.verdict}
    show(options, rows, data | {"shortfalls": summary.names(found.shortfalls)})
    return NOT_MET if found.shortfalls else SUCCESS


def compare(options: Namespace) -> int:
    """print a table of gaps for several methods and orders"""
    start_solver(options)
    orders = [order for group in options.orders for order in group]
    table = comparison.compare(
        _read(options).system,
        orders,
        options.methods,
        solver=options.solver,
        progress=sys.stderr.isatty(),
    )
    entries = [
        {"method": m, "order": r, **entry._asdict()} for (m, r), entry in table.entries.items()
    ]
    print(
        json.dumps({"surrogate_order": table.surrogate_order, "entries": entries}, indent=2)
        if options.json
        else table
    )
    return NOT_MET if table.timed_out else SUCCESS


def info(options: Namespace) -> int:
    """show how a model is read"""
    reading = _read(options)
    rows = [("format", reading.format), ("read as", reading.equation)]
    if reading.nodes:
        rows.append(("map", f"{plural(len(reading.nodes.labels), 'equation')}, by node"))
    if not isinstance(system := reading.outcome, System):
        rows += [
            (name, _describe(value))
            for name, value in reading.matrices.items()
            if fits(value) and 0 not in value.shape
        ]
        rows += [
            ("still needed", str(system)),
            ("ignored", ", ".join(reading.ignored) or "nothing"),
        ]
        show(options, rows, {name.replace(" ", "_"): text for name, text in rows})
        return SUCCESS
    rows += [("model", system.describe()), *summary.port_rows(system)]
    for name in "ABCDEJ":
        if (matrix := getattr(system, name)) is not None:
            rows.append((name, _describe(matrix)))
    structure = ", ".join(plural(count, noun) for noun, count in census(system).items())
    rows += [("structure", structure), ("ignored", ", ".join(reading.ignored) or "nothing")]
    sizes = {"states": system.order, "inputs": system.inputs, "outputs": system.outputs}
    show(options, rows, {name.replace(" ", "_"): text for name, text in rows} | sizes)
    return SUCCESS


def backends(options: Namespace) -> int:
    """list the linear solvers, and how to install the missing ones"""
    statuses = solvers.backends()
    rows = [
        (name, f"missing ({problem}); {install}".rstrip("; ") if problem else "works")
        for name, problem, install in statuses
    ]
    show(options, rows, [status._asdict() for status in statuses])
    return SUCCESS


def show(options: Namespace, rows: list[tuple[str, str]], data: Any) -> None:
    width = max(len(name) for name, _ in rows)
    print(
        json.dumps(data, indent=2)
        if options.json
        else "\n".join(f"{name:<{width}}  {text}" for name, text in rows)
    )


def start_solver(options: Namespace) -> None:
    """Fail early on an unknown solver. Under MPI, every rank but the first stops here to serve."""
    options.solver = "auto" if options.ranks is not ALONE else options.solver
    if options.solver.lower() == "mumps":
        solvers.join_mpi()
    resolve(options.solver)


def _describe(matrix: Any) -> str:
    size, kind = " x ".join(map(str, matrix.shape)), "sparse" if sp.issparse(matrix) else "dense"
    return f"{size}, {kind}, {(matrix != 0).sum():,} nonzero, largest {abs(matrix).max():.6g}"


def _read(options: Namespace) -> Reading:
    if options.ranks is ALONE:
        return read(options.model, reading_options(options))
    return read_own_rows(options.model, reading_options(options), options.ranks)


def reading_options(options: Namespace) -> Options:
    given: dict[str, Any] = {
        field.name: getattr(options, field.name, None) for field in fields(Options)
    }
    for name in "inputs", "outputs", "damping", "damping_ratio":
        given[name] = given[name] and [
            part for word in given[name] for part in word.split(",") if part
        ]
    given |= {"names": dict(options.var), "sampled": False}
    return Options(**given)


def _outputs(options: Namespace) -> dict[str, Path]:
    flags = "out", "controller", "structure", "report"
    return {flag: path for flag in flags if (path := getattr(options, flag, None))}


def _check_outputs(options: Namespace) -> None:
    if options.ranks.own:
        return
    taken = {os.path.realpath(options.model)}
    for flag, path in _outputs(options).items():
        if flag == "report":
            require_writable(path)
        else:
            require_saveable(path)
        if os.path.realpath(path) in taken:
            raise FileError(f"cannot write {path}: it is the model, or another output")
        taken.add(os.path.realpath(path))


def _reduced(system: System, options: Namespace) -> Result:
    common: dict[str, Any] = {"bases": options.bases, "progress": sys.stderr.isatty()}
    if options.method != "reduce" and (options.max_gap, options.max_order) != (None, None):
        raise ModelError(f"--max-gap and --max-order go with --method reduce, not {options.method}")
    if options.method == "lqg-bt":
        return methods.lqg_bt(system, options.order, max_states=options.max_states, **common)
    common |= {
        "solver": options.solver,
        "max_sweeps": options.max_sweeps,
        "threads": options.threads,
    }
    if options.method == "reduce":
        return methods.reduce(
            system, options.order, max_gap=options.max_gap, max_order=options.max_order, **common
        )
    method = methods.irka if options.method == "irka" else methods.gap_irka
    return method(system, options.order, **common)
