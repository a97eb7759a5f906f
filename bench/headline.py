"""The speed targets: each a ratio of two jobs in one run, with default settings."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

from bench import output
from bench.jobs import Job, Limits, Row, run

_NO_EXTRAS = ("umfpack", "pardiso")
_PHASES = {
    "set-up and ordering": "setup_seconds",
    "factorization": "factorize_seconds",
    "solves": "solve_seconds",
    "orthogonalization": "orthogonalize_seconds",
    "dense work": "dense_seconds",
}


class Case(NamedTuple):
    """``baseline`` None stands for one of the job's own factorizations."""

    title: str
    target: str
    job: Job
    baseline: Job | None


def cases(wake: str) -> dict[str, Case]:
    default = partial(Job, hide=_NO_EXTRAS)
    grid, flow = default("grid2d:300", measure=True), default(wake, orders=(10,), measure=True)
    pymor, million = replace(grid, task="pymor"), default("grid2d:1000")
    splu = replace(million, task="one_splu")
    return {
        "grid": Case("300² grid, r = 8, against pyMOR", "60× faster", grid, pymor),
        "wake": Case(
            "wake, r = 10, against pyMOR", "30× faster", flow, replace(flow, task="pymor")
        ),
        "orders": Case(
            "wake, 20 even orders, against r = 40",
            "at most 3×",
            default(wake, orders=tuple(range(2, 41, 2))),
            default(wake, orders=(40,)),
        ),
        "million": Case(
            "1000² grid, r = 8, against one `splu`", "at most 1.25×, 3 GB", million, splu
        ),
        "amg": Case(
            "100³ grid, r = 8, `amg`, against 46³",
            "at most 20×, 4 GB",
            default("grid3d:100", "amg"),
            default("grid3d:46", "amg"),
        ),
        "big-wake": Case(
            "own wake, refinement 4.4, r = 20, against one factorization",
            "converges in 8 GB",
            default("wake:4.4", orders=(20,)),
            None,
        ),
        "grid-pardiso": Case(
            "300² grid, `pardiso`, against pyMOR",
            "",
            replace(grid, solver="pardiso", hide=()),
            pymor,
        ),
        "million-pardiso": Case(
            "1000² grid, `pardiso`, against one `splu`", "", Job("grid2d:1000", "pardiso"), splu
        ),
        "grid-umfpack": Case(
            "300² grid, against pyMOR with UMFPACK", "", grid, replace(pymor, hide=())
        ),
    }


def headline(options: Namespace, limits: Limits) -> None:
    rows: list[Row] = []

    @cache
    def once(job: Job) -> Row:
        rows.append(run(job, limits))
        return rows[-1]

    every = cases(str(options.wake.resolve()) if options.wake else "wake:1")
    chosen = [every[name] for name in options.cases or every]
    heading = (
        "case",
        "target",
        "ratio",
        "seconds",
        "baseline s",
        "peak GB",
        "H2-gap",
        "baseline's gap",
    )
    text = output.table(heading, [_cells(case, once) for case in chosen])
    jobs = {case.job: case.title.partition(", against")[0] for case in reversed(chosen)}
    profile = [
        [title, *_shares(once(job))]
        for job, title in reversed(jobs.items())
        if once(job)["status"] == "ok"
    ]
    text += "\n\n" + output.table(
        ("case", "unknowns", "factorizations", "solves", *_PHASES, "other"), profile
    )
    output.write(options.out, "headline", text, rows)
    output.plot_scaling(
        options.out / "headline.png",
        [row for row in rows if row["model"].startswith("grid") and row["hide"]],
    )


def _cells(case: Case, once: Callable[[Job], Row]) -> list[object]:
    ours = once(case.job)
    base = once(case.baseline) if case.baseline else ours
    for row in ours, base:
        if row["status"] != "ok":
            return [case.title, case.target, f"{row['task']}: {row['status'][:120]}"]
    seconds = (
        base["seconds"] if case.baseline else ours["factorize_seconds"] / ours["factorizations"]
    )
    rival = base["task"] == "pymor"
    return [
        case.title,
        case.target,
        f"{seconds / ours['seconds']:.1f}× faster"
        if rival
        else f"{ours['seconds'] / seconds:.2f}×",
        f"{ours['seconds']:.2f}",
        f"{seconds:.2f}",
        f"{ours['peak_bytes'] / 1e9:.2f}",
        f"{ours['gap']:.4e}" + " (not converged)" * (not ours["converged"]),
        f"{base['gap']:.4e}" if rival else "",
    ]


def _shares(row: Row) -> list[object]:
    shares = [row[key] / row["seconds"] for key in _PHASES.values()]
    counts = f"{row['unknowns']:,}", row["factorizations"], row["solves"]
    return [*counts, *(f"{share:.0%}" for share in [*shares, 1 - sum(shares)])]
