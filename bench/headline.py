"""Measure the speed targets with default settings, most as a ratio of two times in one run."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from bench import output
from bench.jobs import Job, Limits, Row, run_all

# A job as in a default install, which lacks the optional backends.
_default_install_job = partial(Job, hide=("umfpack", "pardiso"))
# More sizes, which fill in the scaling plot.
_SCALING_PLOT_JOBS = [
    *(
        _default_install_job(f"grid2d:{k}", task=task)
        for k in (100, 550)
        for task in ("gap_irka", "one_splu")
    ),
    _default_install_job("grid2d:300", task="one_splu"),
    _default_install_job("grid2d:100", task="pymor"),
    *(_default_install_job(f"grid3d:{k}", "amg") for k in (22, 68)),
]
# The columns of the table of targets.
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
# The counts of work by which a sequence of calls is compared with its first call.
_WORK_KEYS = "factorizations", "solves"
# The heading of each phase of a reduction, and the key of its time in a row.
_PHASES = {
    "set-up and ordering": "setup_seconds",
    "factorization": "factorize_seconds",
    "solving": "solve_seconds",
    "orthogonalization": "orthogonalize_seconds",
    "dense work": "dense_seconds",
}


class SpeedCase(NamedTuple):
    """A speed case is one line of the table of targets.

    - ``title``: what is timed, and against what.
    - ``target``: the figure to meet, as text.
    - ``job``: the call that is timed.
    - ``baseline``: the call whose time it is compared with, if any.
    """

    title: str
    target: str
    job: Job
    baseline: Job | None


def cases(wake: str, data: Path, ports: str) -> dict[str, SpeedCase]:
    """Return every speed case by its name on the command line.

    ``wake`` and ``ports`` name the cylinder wake and the model with many ports. ``data`` is the
    folder of published models. A case is a title, a target, a timed call and perhaps a baseline
    call. With ``measure``, a call's H2-gap is computed afterwards instead of estimated.
    """

    def reduce(model: object, order: int = 20, **more: Any) -> Job:
        """Return the timed call of ``reduce`` on that model, without the optional backends."""
        return _default_install_job(str(model), orders=(order,), task="reduce", **more)

    def against(title: str, target: str, job: Job, **changes: Any) -> SpeedCase:
        """Return a speed case that times ``job`` against a copy with those ``changes``, if any."""
        return SpeedCase(title, target, job, replace(job, **changes) if changes else None)

    grid = _default_install_job("grid2d:300", measure=True)
    flow = _default_install_job(wake, orders=(10,), measure=True)
    rail = reduce(data / "rail_79841.mat", measure=True)
    million = _default_install_job("grid2d:1000")
    small = reduce("bracket:1", measure=True)
    large = reduce("bracket:1.65", measure=True)
    by_max_gap = reduce(data / "rail_5177.mat", max_gap=1e-4)
    orders = tuple(range(2, 41, 2))
    case_models = data.parent / "cases/models"
    return {
        **{
            f"sweep-{name}": against(
                f"{name}, 400 frequencies, against a factorization for each",
                target,
                _default_install_job(model, task="sweep"),
                task="direct_sweep",
            )
            for name, model, target in (
                ("wake", wake, "5× faster, 20 factorizations"),
                ("bracket", "bracket:1", "20× faster"),
            )
        },
        "simulate": against(
            "wake, `simulate` in closed loop at 301 times",
            "500 solves",
            _default_install_job(wake, task="simulate"),
        ),
        "sampled": against(
            "2,000 samples of a small loop, against `dlsim`",
            "5×",
            _default_install_job("grid2d:20", task="sampled_loop"),
            task="dlsim",
        ),
        "glass": against(
            "heated glass, `approximate`, against a dense `eig`",
            "20×",
            _default_install_job(str(case_models / "heated_glass.mat"), task="approximate"),
            task="dense_eig",
        ),
        "power-plane": against(
            "power plane, `stabilize`, against a dense `eig`",
            "100×",
            _default_install_job(str(case_models / "power_plane.mat"), task="stabilize"),
            task="dense_eig",
        ),
        "demo": against(
            "`largegap demo`, against its own reduction",
            "3×",
            _default_install_job("wake:1", task="demo", max_gap=1e-2),
            task="reduce",
        ),
        "rail": against(
            "rail, `reduce`, r = 20, against pyMOR's LQG-BT", "20× faster", rail, task="pymor_lqg"
        ),
        "grid": against("300² grid, r = 8, against pyMOR", "75× faster", grid, task="pymor"),
        "wake": against("wake, r = 10, against pyMOR", "50× faster", flow, task="pymor"),
        "million": against(
            "1000² grid, r = 8, against one `splu`", "0.6×", million, task="one_splu"
        ),
        "cavity": against(
            "open cavity, `reduce`, r = 20, against one complex `splu`",
            "6×, 1.1 GB",
            reduce("cavity:1"),
            task="one_splu",
        ),
        "big-wake": against(
            "wake at refinement 4.6, `reduce`, r = 20", "3.5 GB", reduce("wake:4.6")
        ),
        "max-gap": against(
            "small rail, `max_gap=1e-4`, against the order found",
            "2×",
            by_max_gap,
            task="reduce_as_found",
        ),
        "many-ports": against("20 inputs and outputs, `reduce`, r = 50", "2 s", reduce(ports, 50)),
        "bracket": against(
            "bracket of 14,592, `reduce`, r = 20, against `eigsh`", "1×", small, task="modes"
        ),
        "slab": against(
            "slab of 12,636, `reduce`, r = 20, against `eigsh`",
            "1×",
            reduce("slab:13", measure=True),
            task="modes",
        ),
        **{
            name: against(
                f"block of {unknowns}, `reduce`, r = 20, against `eigsh`",
                target,
                reduce(model, measure=True),
                task="modes",
            )
            for name, model, unknowns, target in (
                ("block", "block:4", "12,636", "1×"),
                ("big-block", "block:7", "62,370", "0.5×"),
            )
        },
        "wake-extras": against(
            "wake, r = 10, with our extras, against pyMOR with UMFPACK",
            "",
            replace(flow, hide=()),
            task="pymor",
        ),
        **{
            f"stabilize-{name}": against(
                f"{name}, `stabilize`, against `reduce` at its order",
                "1.5×",
                _default_install_job(model, task="stabilize"),
                task="reduce_as_designed",
            )
            for name, model in (("wake", wake), ("cavity", "cavity:1"))
        },
        "prepared": against(
            "prepared wake, a sequence of 11 calls, against its first",
            "2× the factorizations, 3.5× the solves",
            _default_install_job(wake, orders=(10, 20), task="prepared_sequence"),
        ),
        "range": against(
            "wake at Re = 80, 100 and 120, one `stabilize`, against three",
            "1.5×",
            _default_install_job("grid2d:4", task="stabilize_range"),
            task="stabilize_each",
        ),
        "lag": against(
            "slab, `stabilize` behind an amplifier and a delay, against none",
            "1.5×",
            _default_install_job("slab:13", task="stabilize_with_lag"),
            task="stabilize",
        ),
        "big-bracket": against(
            "bracket of 63,882, `reduce`, r = 20, against `eigsh`", "0.5×", large, task="modes"
        ),
        "huge-bracket": against(
            "bracket of 311,850, `reduce`, r = 20", "12 GB", reduce("bracket:2.9")
        ),
        "orders": against(
            "wake, 20 even orders, against r = 40",
            "3×",
            _default_install_job(wake, orders=orders),
            orders=(40,),
        ),
        "amg": against(
            "100³ grid, r = 8, `amg`, against 46³",
            "20×, 4 GB",
            _default_install_job("grid3d:100", "amg"),
            model="grid3d:46",
        ),
        "rail-threads": against("rail, against one thread", "", rail, threads=1, measure=False),
        "million-threads": against("1000² grid, against one thread", "", million, threads=1),
    }


def headline(options: Namespace, limits: Limits) -> None:
    """Run the ``headline`` command, and write the ratios, the time of each phase and a plot.

    Each case is a timed call, and its ratio compares it with a baseline such as pyMOR, to check the
    project's speed targets. The phases are parts of a reduction, such as factorization. Generated
    models replace any missing file of the wake or of the model with many ports. The case "scaling"
    adds more grid sizes for the plot.
    """
    data = options.data.resolve()
    wake = options.wake or data / "wake_re90.mat"
    ports = data.parent / "cases/models/many_ports.mat"
    every = cases(
        str(wake.resolve()) if wake.exists() else "wake:1",
        data,
        str(ports) if ports.exists() else "ports:16",
    )
    names = options.cases or [*every, "scaling"]
    chosen = [every[name] for name in names if name in every]
    jobs = [job for case in chosen for job in (case.job, case.baseline) if job]
    if "scaling" in names:
        jobs += _SCALING_PLOT_JOBS
    # Jobs on the same model run back to back, so that they meet the same load on the machine.
    rows = run_all(sorted(jobs, key=lambda job: job.model), limits)

    titles: dict[Job, str] = {}
    for case in chosen:
        if "dense_seconds" in rows[case.job]:
            titles.setdefault(case.job, case.title.partition(", against")[0])
    tables = (
        output.table(_HEADING, [_cells(case, rows) for case in chosen]),
        output.table(
            ("case", "unknowns", "factorizations", "solves", *_PHASES, "other"),
            [[title, *_phase_cells(rows[job])] for job, title in titles.items()],
        ),
    )
    output.write(options.out, "headline", "\n\n".join(tables), list(rows.values()))
    grids = [row for job, row in rows.items() if job.model.startswith("grid") and not job.threads]
    output.plot_scaling(options.out / "headline.png", grids)


def _cells(case: SpeedCase, rows: dict[Job, Row]) -> list[object]:
    """Return the table cells for one speed target, or the reason why one of its runs failed.

    Against pyMOR or direct solves the ratio is a speed-up. Otherwise it is our time over the
    baseline's. A sequence of calls on a prepared system is compared by its counts of work with its
    own first call. The case pairs a timed call, its ``job``, with an optional ``baseline`` call,
    and ``rows`` has the measurements of each. A gap is shown for the baseline only if it was
    computed (``measure``).
    """
    ours, base = rows[case.job], rows[case.baseline or case.job]
    for row in ours, base:
        if row["status"] != "ok":
            return [case.title, case.target, f"{row['task']}: {row['status'][:120]}"]
    is_speedup = base["task"].startswith(("pymor", "direct"))
    repeats = [
        (other / own if is_speedup else own / other, own, other)
        for own, other in zip(ours["all_seconds"], base["all_seconds"], strict=False)
    ]
    # Take the median ratio. Of an even number of repeats, take the worse of the middle two.
    ratio, seconds, baseline = sorted(repeats, reverse=is_speedup)[len(repeats) // 2]
    digits = ".0f" if ratio > 20 else ".2f"
    figure = all_ratios = baseline_seconds = ""
    if case.baseline:
        figure = f"{ratio:{digits}}×" + (" faster" if is_speedup else "")
        all_ratios = ", ".join(f"{repeat[0]:{digits}}" for repeat in repeats)
        baseline_seconds = f"{baseline:.2f}"
    if "first_call" in ours:
        counts = (f"{ours[key] / ours['first_call'][key]:.2f}× the {key}" for key in _WORK_KEYS)
        figure = ", ".join(counts)
    if "work" in ours:
        work = "{} factorizations, {} solves".format(*ours["work"])
        figure = f"{figure}; {work}" if figure else work
    gap = ""
    if "gap" in ours:
        gap = f"{ours['gap']:.4e}" + ("" if ours["converged"] else " (not converged)")
    return [
        case.title,
        case.target,
        figure,
        all_ratios,
        f"{seconds:.2f}",
        baseline_seconds,
        f"{ours['peak_bytes'] / 1e9:.2f}",
        gap,
        f"{base['gap']:.4e}" if case.baseline and case.baseline.measure and "gap" in base else "",
    ]


def _phase_cells(row: Row) -> list[object]:
    """Return table cells with a run's size, its work, and the part of its time in each phase.

    The phases are those of a reduction, such as factorization, solving and dense work. The last
    cell is the time in none of them.
    """
    fractions = [row[key] / row["seconds"] for key in _PHASES.values()]
    counts = f"{row['unknowns']:,}", row["factorizations"], row["solves"]
    return [*counts, *(f"{fraction:.0%}" for fraction in [*fractions, 1 - sum(fractions)])]
