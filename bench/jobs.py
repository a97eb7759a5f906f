"""Run one job in a process of its own, under a time and a memory cap."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).resolve().parent.parent
Row = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """``task`` is a function in ``worker``. ``hide`` names extras to treat as not installed."""

    model: str
    solver: str = "auto"
    orders: tuple[int, ...] = (8,)
    task: str = "gap_irka"
    ranks: int = 1
    hide: tuple[str, ...] = ()
    measure: bool = False
    max_gap: float | None = None
    threads: int | None = None


@dataclass(frozen=True)
class Limits:
    seconds: float = 900
    gigabytes: float = 12
    repeats: int = 3


# A job this long is run once: it averages the machine's noise by itself.
_LONG_SECONDS = 80


def run_all(jobs: Iterable[Job], limits: Limits) -> dict[Job, Row]:
    """Return each job's run of median time. A failure is a row whose status says why.

    The jobs take turns, so that a slow spell of the machine falls on all of them alike.
    """
    runs: dict[Job, list[Row]] = {job: [] for job in jobs}
    for _ in range(limits.repeats):
        for job, rows in runs.items():
            if not rows or rows[-1].get("seconds", _LONG_SECONDS) < _LONG_SECONDS:
                rows.append(row := run(job, limits))
                outcome = f"{row['seconds']:.2f} s" if row["status"] == "ok" else row["status"]
                print(f"{job.task} {job.model} {job.solver}: {outcome}", file=sys.stderr)
    return {job: _median(rows) for job, rows in runs.items()}


def _median(rows: list[Row]) -> Row:
    """Return the run of median time, with the highest peak of them all."""
    if rows[-1]["status"] != "ok":
        return rows[-1]
    return sorted(rows, key=lambda row: row["seconds"])[len(rows) // 2] | {
        "all_seconds": [row["seconds"] for row in rows],
        "peak_bytes": max(row["peak_bytes"] for row in rows),
    }


def mpirun(ranks: int) -> list[str]:
    """Return an Open MPI command that stays on this machine."""
    command = ["mpirun", "-n", str(ranks), "--oversubscribe", "--bind-to", "none"]
    command += ["--mca", "btl", "self,vader", "--mca", "oob_tcp_if_include", "lo"]
    return (
        command + ["-x", "OPENBLAS_NUM_THREADS=1"] + ["--allow-run-as-root"] * (os.geteuid() == 0)
    )


def run(job: Job, limits: Limits) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        answer, log = Path(folder, "answer.json"), Path(folder, "log")
        command = [sys.executable, "-m", "bench.worker", json.dumps(asdict(job)), str(answer)]
        with log.open("wb") as output:
            try:
                command = (mpirun(job.ranks) if job.ranks > 1 else []) + command
                process = psutil.Popen(command, cwd=ROOT, stdout=output, stderr=output)
                status = watch(process, limits)
            except OSError as error:
                status = f"failed: {error}"
        if status is None and answer.exists():
            return asdict(job) | json.loads(answer.read_text())
        last = (log.read_text(errors="replace").strip().splitlines() or ["no output"])[-1]
        return asdict(job) | {"status": status or f"crashed ({process.returncode}): {last}"}


def watch(process: psutil.Popen, limits: Limits) -> str | None:
    """Wait for the job, and end it at a cap. Resident memory is capped, as users feel it."""
    deadline, family = time.monotonic() + limits.seconds, [process]
    try:
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                if sum(member.memory_info().rss for member in family) > limits.gigabytes * 1e9:
                    return f"over {limits.gigabytes:g} GB"
            if time.monotonic() > deadline:
                return f"over {limits.seconds:g} s"
            time.sleep(0.2)
        return None
    finally:
        if process.poll() is None:
            for member in family:
                with suppress(psutil.Error):
                    member.kill()
            process.wait()
