"""Time each family's ordinary variations against its plain member."""

from argparse import Namespace
from dataclasses import replace

from bench import output
from bench.jobs import Job, Limits, Row, run_all
from bench.variations import variations_of

_ORDER, _LISTED = 12, 25
# A variation is ended at this many times its plain member's time, and these seconds to set it up.
_HOPELESS, _SETUP = 20, 15
# The seconds that a plain member may take.
_LONGEST = 120


def _job(family: str, states: int, variation: str) -> Job:
    name = f"varied:{family}:{states}:{variation}"
    return Job(name, orders=(_ORDER,), task="reduce", hide=("umfpack", "pardiso"))


def _outcome(row: Row) -> str:
    if row["status"] != "ok":
        return row["status"][:80]
    return "" if row["converged"] else "not converged"


def cliffs(options: Namespace, limits: Limits) -> None:
    rows: list[Row] = []
    for states in options.sizes:
        for family in options.families:
            (plain,) = run_all(
                [_job(family, states, "plain")], replace(limits, seconds=_LONGEST)
            ).values()
            about = {"family": family, "states": states}
            if plain["status"] != "ok":
                rows.append(plain | about | {"variation": "plain", "ratio": float("inf")})
                continue
            names = [name for name in variations_of(family)[1:] if name in options.variations]
            cap = replace(limits, seconds=_HOPELESS * plain["seconds"] + _SETUP)
            found = run_all([_job(family, states, name) for name in names], cap).values()
            for name, row in zip(names, found, strict=True):
                ratio = row.get("seconds", float("inf")) / plain["seconds"]
                rows.append(
                    row | about | {"variation": name, "plain": plain["seconds"], "ratio": ratio}
                )
    rows.sort(key=lambda row: -row["ratio"])
    lines = [
        [
            *(row[key] for key in ("family", "states", "variation")),
            *(f"{row[key]:.2f}" if key in row else "" for key in ("seconds", "plain", "ratio")),
            _outcome(row),
        ]
        for row in rows[:_LISTED]
    ]
    header = "family", "states", "variation", "seconds", "plain, s", "ratio", "remark"
    within = sum(row["ratio"] <= 3 for row in rows)
    summary = f"{within} of {len(rows)} variations are within 3 times their plain member."
    output.write(options.out, "cliffs", f"{output.table(header, lines)}\n\n{summary}", rows)
