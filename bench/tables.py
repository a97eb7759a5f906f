"""Both tables of the paper, beside the published values."""

import csv
import warnings
from argparse import Namespace
from pathlib import Path

import largegap as lg
from bench import output
from bench.jobs import Limits, Row
from largegap.analysis.comparison import compare


def published(name: str) -> dict[int, dict[str, float]]:
    """Return ``values[order]["h2_gap_irka"]`` and so on; blanks are left out."""
    with (Path(__file__).parent / "reference" / f"{name}.csv").open() as file:
        return {
            int(row.pop("order")): {key: float(value) for key, value in row.items() if value}
            for row in csv.DictReader(file)
        }


def column(norm: str, method: str) -> str:
    return f"{norm}_{method.replace('-', '_')}"


def tables(options: Namespace, _: Limits) -> None:
    warnings.simplefilter("ignore", lg.ConvergenceWarning)  # The tables mark those entries.
    parts, rows = [], list[Row]()
    for title, name, system in (
        ("Table 1", "table1_convection_diffusion", lg.problems.convection_diffusion(20)),
        ("Table 2", "table2_cylinder_wake", lg.problems.cylinder_wake()),
    ):
        paper = published(name)
        ours = compare(system, paper)
        columns = [(method, norm) for norm in ("h2", "hinf") for method in ours.methods]
        heading = [
            "r",
            *(f"{'H2' if norm == 'h2' else 'H∞'} {ours.title(m)}" for m, norm in columns),
        ]
        cells = [
            [
                order,
                *(
                    f"{ours.cell(m, order, norm)} ({_printed(values, norm, m)})"
                    for m, norm in columns
                ),
            ]
            for order, values in paper.items()
        ]
        notes = " ".join(ours.footnotes()).replace("*", "\\*")
        parts += [
            f"## {title}",
            f"{system.describe()}. The paper's values are in brackets.",
            output.table(heading, cells),
            notes,
        ]
        rows += [
            {"table": title, "method": m, "order": r, **e._asdict()}
            for (m, r), e in ours.entries.items()
        ]
    output.write(options.out, "tables", "\n\n".join(parts), rows)


def _printed(values: dict[str, float], norm: str, method: str) -> str:
    return f"{values[key]:.2e}" if (key := column(norm, method)) in values else "–"
