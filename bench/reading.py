"""Load a large, clean Matrix Market file, against SciPy's ``mmread``."""

import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np
import scipy.io

import largegap as lg
from bench import output
from bench.jobs import Job, Limits, run_all


def reading(options: Namespace, limits: Limits) -> None:
    system = lg.problems.convection_diffusion(1415)  # Ten million entries.
    system.A.data *= np.random.default_rng(0).uniform(1, 1.01, system.A.nnz)
    with tempfile.TemporaryDirectory() as folder:
        scipy.io.mmwrite(Path(folder, "A.mtx"), system.A)
        np.save(Path(folder, "B.npy"), system.B)
        np.save(Path(folder, "C.npy"), system.C)
        rows = list(
            run_all([Job(folder, task=task) for task in ("load", "mmread")], limits).values()
        )
    lines = [
        [row["task"], f"{row['seconds']:.2f}", f"{row['peak_bytes'] / 1e9:.2f}"] for row in rows
    ]
    ratios = [f"{rows[0][key] / rows[1][key]:.2f}×" for key in ("seconds", "peak_bytes")]
    table = output.table(("reader", "seconds", "peak GB"), [*lines, ["ratio", *ratios]])
    output.write(options.out, "reading", table, rows)
