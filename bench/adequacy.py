"""Count how many adequate reductions get covered. Dense computations are the judge."""

import multiprocessing
import time
import warnings
from argparse import Namespace
from collections import Counter

import numpy as np
import scipy.linalg as la
from threadpoolctl import threadpool_limits

import largegap as lg
from bench import output
from bench.jobs import Limits, Row
from bench.plants import FAMILIES, explicit, random_plant
from bench.rewritings import rewritten
from largegap.solvers.interface import Array

Dense = tuple[Array, Array, Array]
# The judge's own rounding error, in the plain model's units, where the rates are about 10.
_ON_AXIS = 1e-9


def case(seed: int) -> tuple[lg.System, lg.System, float, Row]:
    """Return a plain model, the form that largegap gets, its speed, and a row about it."""
    rng, family = np.random.default_rng(seed), list(FAMILIES)[seed % len(FAMILIES)]
    plain = random_plant(rng, family, int(rng.integers(206, 250)))
    system, speed, steps = rewritten(rng, plain)
    order = int(rng.integers(2, 15))
    return plain, system, speed, {"seed": seed, "family": family, "form": steps, "order": order}


def trial(seed: int) -> Row:
    plain, system, speed, row = case(seed)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        try:
            result = lg.reduce(system, row["order"])
            design = lg.design_controller(result)
        except lg.LargeGapError as error:
            return row | {"status": "refused", "verdict": str(error)}
        row |= {"seconds": time.perf_counter() - start, "notes": result.notes}
        plant, K, rom = explicit(plain), design.controller, result.rom
        growth = _growth(plant, (K.A / speed, K.B / speed, K.C), K.D)
        gap = _hinf_gap(plant, (rom.A / speed, rom.B / speed, rom.C)) if growth < 0 else np.inf
    said = None if design.check is None else design.check.stable
    return row | {
        "status": design.status,
        "verdict": design.verdict,
        "margin": design.margin,
        "estimate": design.gap,
        "gap": float(gap),
        "growth": growth,
        "adequate": bool(gap < design.margin),
        "false": said is not None and abs(growth) > _ON_AXIS and said != (growth < 0),
    }


def _growth(plant: Dense, controller: Dense, gain: Array) -> float:
    (A, B, C), (F, G, H) = plant, controller
    return float(la.eigvals(np.block([[A + B @ gain @ C, B @ H], [G @ C, F]])).real.max())


def _factors(A: Array, B: Array, C: Array) -> Dense:
    """Return the poles and the two residue factors of ``[M, N] − [I, 0]``."""
    even = np.sqrt(la.norm(B) / la.norm(C))
    B, C = B / even, C * even
    Z = la.schur(np.block([[A.T, -C.T @ C], [-B @ B.T, -A]]), sort="lhp")[1][:, : len(A)]
    F = np.linalg.solve(Z[: len(A)].T, Z[len(A) :].T) @ C.T
    poles, X = la.eig(A - F @ C)
    return poles, np.linalg.solve(X, np.hstack([-F, B])), C @ X


def _hinf_gap(plant: Dense, rom: Dense) -> float:
    """Sample the difference of the factors, on a grid and across each resonance."""
    one, other = _factors(*plant), _factors(*rom)
    poles = np.r_[one[0], other[0]]
    sharp = poles[poles.imag > -5 * poles.real]
    across = sharp.imag[:, None] + sharp.real[:, None] * np.linspace(-2, 2, 17)
    points = 1j * np.r_[np.geomspace(1e-3, 1e4, 400), across.ravel()]
    first, second = ((C / (points[:, None, None] - p)) @ B for p, B, C in (one, other))
    return float(np.linalg.norm(first - second, 2, axis=(1, 2)).max())


def counts(rows: list[Row]) -> dict[str, int]:
    statuses = Counter(row["status"] for row in rows)
    adequate = [row for row in rows if row.get("adequate")]
    return {
        "models": len(rows),
        **{name: statuses[name] for name in ("covered", "not covered", "unverified", "refused")},
        "falsely covered": sum(row["status"] == "covered" and row["growth"] >= 0 for row in rows),
        "wrong loop checks": sum(row.get("false", False) for row in rows),
        "adequate": len(adequate),
        "of those, covered": sum(row["status"] == "covered" for row in adequate),
    }


def adequacy(options: Namespace, _: Limits) -> None:
    with multiprocessing.get_context("spawn").Pool() as pool:
        rows = pool.map(trial, range(options.first, options.first + options.count), chunksize=1)
    groups = {name: [row for row in rows if row["family"] == name] for name in FAMILIES}
    lines = [[name, *counts(part).values()] for name, part in (groups | {"all": rows}).items()]
    output.write(options.out, "adequacy", output.table(["family", *counts(rows)], lines), rows)
