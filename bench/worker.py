"""The process that runs one benchmark job. It times the call, never imports or assembly.

Each task is a function of the system and the job, and returns a row of measurements.
"""

import json
import re
import resource
import sys
import threading
import time
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from dataclasses import asdict, replace
from importlib import import_module
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import scipy.io
import scipy.optimize
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, splu

import largegap as lg
from bench.jobs import Job, Row
from bench.models import build
from largegap.cli import main as run_command
from largegap.model.contract import OpeningOptions
from largegap.model.opening import open_model
from largegap.model.projections import basis
from largegap.reduction import fixed_points
from largegap.solvers.libraries import pardiso
from largegap.solvers.memory import return_freed_memory
from largegap.solvers.tall import columns
from largegap.solvers.threads import managed_threads
from largegap.surrogate import balanced_surrogate, error_estimate, surrogate

# For each phase that largegap does not time itself, its functions as pairs of owner and name.
_PHASES: dict[str, list[tuple[Any, str]]] = {
    "orthogonalize_seconds": [
        *((columns.Columns, name) for name in ("append", "subtract", "orthogonalize", "finish")),
        (basis.Basis, "_project"),
    ],
    "dense_seconds": [
        (surrogate.Surrogate, "_schur_form"),
        (error_estimate.ErrorEstimate, "record"),
        (balanced_surrogate.BalancedSurrogate, "__init__"),
        (fixed_points, "best_fixed_point"),
    ],
}


def _install_phase_timers() -> dict[str, float]:
    """Wrap the functions of each phase in timers, and return the totals that they update.

    Of nested calls, the outermost counts. Only the main thread is timed, so that the phases and the
    rest add up to the time taken. A phase is a part of a reduction that largegap does not time
    itself: orthogonalization, or dense work.
    """
    seconds: dict[str, float] = dict.fromkeys(_PHASES, 0.0)
    is_running = False

    def timed(phase: str, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return the function wrapped so that its time is added to that phase."""

        def wrapper(*arguments: Any, **options: Any) -> Any:
            """Call the function, and time it unless another timer is running."""
            nonlocal is_running
            if is_running or threading.current_thread() is not threading.main_thread():
                return function(*arguments, **options)
            start = time.perf_counter()
            is_running = True
            try:
                return function(*arguments, **options)
            finally:
                is_running = False
                seconds[phase] += time.perf_counter() - start

        return wrapper

    for phase, places in _PHASES.items():
        for owner, name in places:
            setattr(owner, name, timed(phase, getattr(owner, name)))
    return seconds


def _timed(function: Callable[[], Any]) -> tuple[Any, Row]:
    """Call the function, and return its value and a row with its time and peak memory.

    Each benchmark job is measured here. On Linux, the kernel's record of the peak, "VmHWM", is
    first reset by a write to ``clear_refs``.
    """
    if sys.platform == "linux":  # The peak is to be that of the call, and not of the assembly.
        return_freed_memory()
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")
    start = time.perf_counter()
    value = function()
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if sys.platform == "linux":  # There, that figure includes the peak of the parent process.
        peak = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return value, {"seconds": seconds, "peak_bytes": peak}


def gap_irka(system: lg.System, job: Job) -> Row:
    """Time gap-IRKA at each of ``job.orders``, and return a row of measurements.

    The job describes one timed call of a speed benchmark, with its backend and threads. The row has
    the time, the memory, the work and the H2-gap at the last order.
    """
    return _measure_largegap(
        system,
        job,
        lambda: lg.reduce_orders(
            system, job.orders, "gap-irka", solver=job.solver, threads=job.threads
        ),
    )


def reduce(system: lg.System, job: Job) -> Row:
    """Time ``reduce`` to the job's ``max_gap`` if it has one, and else to its first order.

    The job describes one timed call of a speed benchmark. The row returned has its time, memory and
    work, and the H2-gap reached.
    """
    goal = {"max_gap": job.max_gap} if job.max_gap else {"order": job.orders[0]}
    return _measure_largegap(
        system, job, lambda: [lg.reduce(system, solver=job.solver, threads=job.threads, **goal)]
    )


def reduce_as_found(system: lg.System, job: Job) -> Row:
    """Time ``reduce`` at the order that ``max_gap`` leads to.

    ``job.max_gap`` is the largest gap allowed, for which an untimed call finds the order. This is
    the baseline that shows what the search for that order costs.
    """
    order = lg.reduce(system, max_gap=job.max_gap).rom.order
    return reduce(system, replace(job, orders=(order,), max_gap=None))


def stabilize(system: lg.System, job: Job) -> Row:
    """Time ``stabilize`` with its default settings.

    The job describes one timed call of a speed benchmark, and names the backend. The row returned
    has the time, memory and work of the design.
    """
    return _measure_largegap(system, job, lambda: [lg.stabilize(system, solver=job.solver).result])


def stabilize_with_lag(system: lg.System, job: Job) -> Row:
    """Time ``stabilize`` with a first-order actuator and a delay in the loop.

    They are chosen for the slab, whose first mode is near 700 rad/s. Each adds 4° of phase lag
    there.
    """
    hardware = {"actuator": lg.System([[-1e4]], [1e4], [1.0]), "delay": 1e-4}
    return _measure_largegap(
        system, job, lambda: [lg.stabilize(system, solver=job.solver, **hardware).result]
    )


def prepared_sequence(system: lg.System, job: Job) -> Row:
    """Time a typical sequence of designs, checks and reductions on one prepared system.

    The row counts the factorizations and solves of the whole sequence, and under "first_call" those
    of its first call, to show how much work is reused.
    """
    plant = lg.prepare(system, job.solver)

    def run() -> list[lg.Result]:
        """Make the whole sequence of calls, and return the results of the reductions."""
        design = lg.stabilize(plant)
        first_call_work.update(asdict(plant.stats))
        # Reading a margin computes it, which is part of the work that is timed.
        _, _, delay_margin = design.gain_margin, design.phase_margin, design.delay_margin
        lg.unstable_poles(plant)
        delayed = lg.stabilize(plant, delay=delay_margin / 4)
        lg.check_loop(plant, design.controller)
        lg.check_loop(plant, design.controller, delay=delay_margin / 2)
        results = [lg.reduce(plant, order) for order in job.orders]
        with TemporaryDirectory() as folder:
            lg.write_report(Path(folder) / "report.html", plant, delayed)
        return results

    first_call_work: Row = {}
    return (
        _measure_largegap(system, job, run) | asdict(plant.stats) | {"first_call": first_call_work}
    )


def reduce_as_designed(system: lg.System, job: Job) -> Row:
    """Time ``reduce`` at the order that ``stabilize`` chooses.

    It is the baseline that shows what a design costs beyond its reduction.
    """
    return reduce(system, replace(job, orders=(lg.stabilize(system).result.rom.order,)))


def _measure_largegap(system: lg.System, job: Job, run: Callable[[], list[lg.Result]]) -> Row:
    """Time ``run``, and return a row with its work, its phases, and its last result's H2-gap.

    ``run`` makes the calls that a benchmark job times, and their work is the counts of
    factorizations and solves. The gap is computed afresh if ``job.measure`` is set. Otherwise it is
    largegap's estimate. The phases are the times spent on orthogonalization and on dense work.
    """
    phases = _install_phase_timers()
    results, row = _timed(run)
    work = max(results, key=lambda result: result.stats.seconds).stats
    row = asdict(work) | phases | row | {"converged": all(r.converged for r in results)}
    last = results[-1]
    gap = lg.h2_gap(system, last.rom) if job.measure else last.gap_estimate
    return row | {"gap": gap, "order": last.rom.order}


def pymor(system: lg.System, job: Job) -> Row:
    """Run pyMOR's gap-IRKA, or for the task ``pymor_lqg`` its low-rank LQG balanced truncation.

    It is a baseline for largegap's speed. The row has the time, the peak memory and the H2-gap. If
    UMFPACK is hidden from largegap, pyMOR runs without it too.
    """
    from pymor.core.config import config

    if "umfpack" in job.hide:
        config.HAVE_UMFPACK = False
    from pymor.core.logger import set_log_levels
    from pymor.reductors.bt import LQGBTReductor
    from pymor.reductors.h2 import GapIRKAReductor

    set_log_levels({"pymor": "ERROR"})
    kind = LQGBTReductor if job.task == "pymor_lqg" else GapIRKAReductor
    reductor = kind(lg.interop.to_pymor(system))
    rom, row = _timed(lambda: reductor.reduce(job.orders[0]))
    return row | {"gap": lg.h2_gap(system, lg.interop.from_pymor(rom))}


# Both tasks share one function, which tells them apart by ``job.task``.
pymor_lqg = pymor


def modes(system: lg.System, job: Job) -> Row:
    """Time ``eigsh`` for 40 modes of a structure, as the baseline of modal truncation.

    The row also has the H2-gap of the truncation to the job's order, with two states for each mode.
    """
    n = system.order // 2
    M, K, D = system.E[n:, n:], -system.A[n:, :n], -system.A[n:, n:]
    (_, shapes), row = _timed(lambda: eigsh(K, 40, M, sigma=0))
    V = shapes[:, : job.orders[0] // 2]
    parts = (V.T @ (X @ V) for X in (M, D, K))
    rom = lg.System.second_order(*parts, V.T @ system.B[n:], system.C[:, :n] @ V)
    return row | {"gap": lg.h2_gap(system, rom)}


def one_splu(system: lg.System, job: Job) -> Row:
    """Time one sparse LU by SciPy: at a real shift for a grid, and at a complex one for a flow.

    It is a baseline: the time of a whole reduction is stated as a multiple of this one.
    """
    if system.J is None:
        matrix = sp.csc_array(150 * sp.eye_array(system.order) - system.A)
    else:
        blocks = [[(1 + 10j) * system.E - system.A, system.J.T], [system.J, None]]
        matrix = sp.block_array(blocks, format="csc")
    return _timed(lambda: splu(matrix))[1]


def _with_work(system: lg.System, call: Callable[[lg.PreparedSystem], Any]) -> Row:
    """Time a call on a freshly prepared system, and add its counts of factorizations and solves."""
    with lg.prepare(system) as plant:
        row = _timed(lambda: call(plant))[1]
        return row | {"work": [plant.stats.factorizations, plant.stats.solves]}


def _sweep_frequencies(system: lg.System) -> Any:
    """Return 400 frequencies over the dynamics that matter: of the bracket, or else of the wake."""
    return np.geomspace(100, 1e5, 400) if system.J is None else np.geomspace(0.1, 100, 400)


def sweep(system: lg.System, job: Job) -> Row:
    """Time ``frequency_response`` at 400 frequencies, for the table of speed targets."""
    frequencies = _sweep_frequencies(system)
    return _with_work(system, lambda plant: lg.frequency_response(plant, frequencies))


def direct_sweep(system: lg.System, job: Job) -> Row:
    """Time one factorization for each of 400 frequencies, from a fiftieth of them.

    This is the baseline of a sweep: a factorization and one solve for each input, without iterative
    refinement. The model is opened and ordered beforehand, so that is not multiplied too.
    """

    def solve_at(frequencies: Any) -> None:
        """Factorize the model at each frequency, solve for B, and free the factors."""
        for point in 1j * frequencies:
            dynamics.solve(point, dynamics.B)
            dynamics.factorizations.free(point)

    with managed_threads():
        dynamics = open_model(system, OpeningOptions(scaled=False)).dynamics
        solve_at(np.ones(1))
        row = _timed(lambda: solve_at(_sweep_frequencies(system)[25::50]))[1]
    return row | {"seconds": 50 * row["seconds"]}


def simulate(system: lg.System, job: Job) -> Row:
    """Time the step response of the wake with the controller of ``stabilize``, at 301 times."""
    K = lg.stabilize(system).controller
    return _with_work(system, lambda plant: lg.simulate(plant, np.linspace(0, 30, 301), 1, K))


def sampled_loop(system: lg.System, job: Job) -> Row:
    """Time 2,000 samples of a loop of 10 states: by ``simulate``, or by SciPy for the task dlsim.

    The plant is ``system`` reduced to 8 states, and the controller has 2.
    """
    from scipy import signal

    plant, step = lg.reduce(system, 8).rom, 1e-3
    K = signal.dlti(0.5 * np.eye(2), np.ones((2, 1)), -np.ones((1, 2)), 0, dt=step)
    times = step * np.arange(2000)
    if job.task == "sampled_loop":
        return _timed(lambda: lg.simulate(plant, times, 1, K))[1]
    A, B, C, *_ = signal.cont2discrete((plant.A, plant.B, plant.C, plant.D), step)
    loop = np.block([[A, B @ K.C], [K.B @ C, K.A]]), np.r_[B, 0 * K.B], np.c_[C, 0 * K.C], 0, step
    return _timed(lambda: signal.dlsim(loop, np.ones(len(times))))[1]


# Both tasks share one function, which tells them apart by ``job.task``.
dlsim = sampled_loop


def approximate(system: lg.System, job: Job) -> Row:
    """Time ``approximate`` with its default tolerance, for the table of speed targets."""
    return _timed(lambda: lg.approximate(system))[1]


def dense_eig(system: lg.System, job: Job) -> Row:
    """Time the eigendecomposition of a random matrix of the model's size, as a baseline."""
    matrix = np.random.default_rng(0).standard_normal((system.order, system.order))
    return _timed(lambda: np.linalg.eig(matrix))[1]


def stabilize_range(system: lg.System, job: Job) -> Row:
    """Time one design for the wake at three Reynolds numbers, or as a baseline, one each."""
    wakes = [lg.problems.cylinder_wake(reynolds) for reynolds in (80, 100, 120)]
    if job.task == "stabilize_range":
        return _timed(lambda: lg.stabilize(wakes))[1]
    return _timed(lambda: [lg.stabilize(wake) for wake in wakes])[1]


# Both tasks share one function, which tells them apart by ``job.task``.
stabilize_each = stabilize_range


def demo(system: lg.System, job: Job) -> Row:
    """Time all of the command ``largegap demo``, which builds its own wake."""
    with TemporaryDirectory() as folder, redirect_stdout(StringIO()):
        return _timed(lambda: run_command(["demo", "--out", folder]))[1]


def reading(job: Job) -> Row:
    """Time the reading of the job's files, by ``load`` or by SciPy's ``mmread``.

    The job is one timed call of a benchmark. Its ``model`` is the path, and its ``task`` names the
    reader. The row returned has the time and the peak memory.
    """
    path = Path(job.model)
    read = {"load": lambda: lg.load(path), "mmread": lambda: scipy.io.mmread(path / "A.mtx")}
    return _timed(read[job.task])[1] | {"status": "ok"}


def _hide_backends(extras: tuple[str, ...]) -> None:
    """Make those optional backends appear not to be installed in this process.

    The benchmark then measures what a default install would do.
    """

    def missing() -> None:
        """Fail as the loader of a library that is not installed would."""
        raise ImportError("hidden by the benchmark")

    if "umfpack" in extras:
        sys.modules["scikits.umfpack"] = sys.modules["scikits"] = None  # type: ignore[assignment]
    if "pardiso" in extras:
        pardiso._library = missing  # type: ignore[assignment]


def main() -> None:
    """Run the job given as JSON in the first argument, and write its row to the second, a path.

    The job is one timed call, whose ``task`` names a function of this module or a way to read a
    file. Libraries are imported beforehand, so that their import is not timed. An exception is
    reported in the row's status.
    """
    job = Job(**json.loads(sys.argv[1]))
    _hide_backends(job.hide)
    # These are multigrid, an ordering, a sparse LDLᵀ solver and a part of SciPy.
    for module in "pyamg", "pymetis", "rslab", "scipy.cluster.hierarchy":
        with suppress(ImportError):
            import_module(module)
    try:
        if job.solver == "mumps":
            lg.solvers.join_mpi()
        if job.task in ("load", "mmread"):
            Path(sys.argv[2]).write_text(json.dumps(reading(job)))
            return
        system = build(job.model)
        task = globals()[job.task]
        unknowns = system.order + (0 if system.J is None else system.J.shape[0])
        row = task(system, job) | {"status": "ok", "unknowns": unknowns}
    except Exception as error:
        row = {"status": f"failed: {type(error).__name__}: {' '.join(str(error).split())}"}
    Path(sys.argv[2]).write_text(json.dumps(row))


if __name__ == "__main__":
    main()
