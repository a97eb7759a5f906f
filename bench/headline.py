"""The speed targets: each a ratio of two jobs in one run, with default settings."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from bench import output
from bench.jobs import Job, Limits, Row, run_all

_default = partial(Job, hide=("umfpack", "pardiso"))
# More sizes, which fill in the scaling plot.
_SCALING = [
    *(_default(f"grid2d:{k}", task=task) for k in (100, 550) for task in ("gap_irka", "one_splu")),
    _default("grid2d:300", task="one_splu"),
    _default("grid2d:100", task="pymor"),
    *(_default(f"grid3d:{k}", "amg") for k in (22, 68)),
]
_HEADING = (
    "case",
    "target",
    "ratio",
    "in each turn",
    "seconds",
    "baseline s",
    "peak GB",
    "H2-gap",
    "the peer's gap",
)
_PHASES = {
    "set-up and ordering": "setup_seconds",
    "factorization": "factorize_seconds",
    "solving": "solve_seconds",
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
    grid, flow = _default("grid2d:300", measure=True), _default(wake, orders=(10,), measure=True)
    pymor, million = replace(grid, task="pymor"), _default("grid2d:1000")
    splu = replace(million, task="one_splu")
    small = _default("bracket:1", orders=(20,), task="reduce", measure=True)
    large = replace(small, model="bracket:1.65")
    return {
        "grid": Case("300² grid, r = 8, against pyMOR", "60× faster", grid, pymor),
        "wake": Case(
            "wake, r = 10, against pyMOR", "30× faster", flow, replace(flow, task="pymor")
        ),
        "orders": Case(
            "wake, 20 even orders, against r = 40",
            "at most 3×",
            _default(wake, orders=tuple(range(2, 41, 2))),
            _default(wake, orders=(40,)),
        ),
        "million": Case(
            "1000² grid, r = 8, against one `splu`", "at most 1.25×, 3 GB", million, splu
        ),
        "amg": Case(
            "100³ grid, r = 8, `amg`, against 46³",
            "at most 20×, 4 GB",
            _default("grid3d:100", "amg"),
            _default("grid3d:46", "amg"),
        ),
        "big-wake": Case(
            "own wake, refinement 4.6, r = 20, against one factorization",
            "converges in 8 GB",
            _default("wake:4.6", orders=(20,)),
            None,
        ),
        "bracket": Case(
            "bracket, 14,592 unknowns, `reduce`, r = 20, against `eigsh`",
            "at most 2×",
            small,
            replace(small, task="modes"),
        ),
        "big-bracket": Case(
            "bracket, 63,882 unknowns, `reduce`, r = 20, against `eigsh`",
            "at most 0.5×",
            large,
            replace(large, task="modes"),
        ),
        "huge-bracket": Case(
            "bracket, refinement 2.9, `reduce`, r = 20, against one factorization",
            "converges in 12 GB",
            _default("bracket:2.9", orders=(20,), task="reduce"),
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
    every = cases(str(options.wake.resolve()) if options.wake else "wake:1")
    names = options.cases or [*every, "scaling"]
    chosen = [every[name] for name in names if name in every]
    jobs = [job for case in chosen for job in (case.job, case.baseline) if job]
    jobs += _SCALING * ("scaling" in names)
    rows = run_all(sorted(jobs, key=lambda job: job.model), limits)  # Rivals run back to back.

    titles: dict[Job, str] = {}
    for case in chosen:
        if rows[case.job]["status"] == "ok":
            titles.setdefault(case.job, case.title.partition(", against")[0])
    tables = (
        output.table(_HEADING, [_cells(case, rows) for case in chosen]),
        output.table(
            ("case", "unknowns", "factorizations", "solves", *_PHASES, "other"),
            [[title, *_shares(rows[job])] for job, title in titles.items()],
        ),
    )
    output.write(options.out, "headline", "\n\n".join(tables), list(rows.values()))
    grids = [row for job, row in rows.items() if job.model.startswith("grid") and job.hide]
    output.plot_scaling(options.out / "headline.png", grids)


def _cells(case: Case, rows: dict[Job, Row]) -> list[object]:
    ours, base = rows[case.job], rows[case.baseline or case.job]
    for row in ours, base:
        if row["status"] != "ok":
            return [case.title, case.target, f"{row['task']}: {row['status'][:120]}"]
    times = base["all_seconds"]
    if not case.baseline:
        ours = ours | {"all_seconds": [ours["seconds"]]}
        times = [ours["factorize_seconds"] / ours["factorizations"]]
    rival = base["task"] == "pymor"
    turns = [
        (other / own if rival else own / other, own, other)
        for own, other in zip(ours["all_seconds"], times, strict=False)
    ]
    # Of an even number of turns, the worse of the middle two.
    ratio, seconds, baseline = sorted(turns, reverse=rival)[len(turns) // 2]
    digits = ".0f" if rival else ".2f"
    return [
        case.title,
        case.target,
        f"{ratio:{digits}}×" + " faster" * rival,
        ", ".join(f"{turn[0]:{digits}}" for turn in turns),
        f"{seconds:.2f}",
        f"{baseline:.2f}",
        f"{ours['peak_bytes'] / 1e9:.2f}",
        f"{ours['gap']:.4e}" + " (not converged)" * (not ours["converged"]),
        f"{base['gap']:.4e}" if case.baseline and case.baseline.measure else "",
    ]


def _shares(row: Row) -> list[object]:
    shares = [row[key] / row["seconds"] for key in _PHASES.values()]
    counts = f"{row['unknowns']:,}", row["factorizations"], row["solves"]
    return [*counts, *(f"{share:.0%}" for share in [*shares, 1 - sum(shares)])]
