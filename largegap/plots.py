"""Plots of a reduction, a design or a loop. Each draws on given or new axes, and returns them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from largegap.control.design import Design, loop_of
from largegap.control.plant_list import as_list
from largegap.dense.feedback import feedback_loop, loop_matrix
from largegap.dense.loop_shaping import central_controller
from largegap.dense.statespace import SchurForm
from largegap.dense.weighted_error import frequency_grid
from largegap.errors import ModelError, public
from largegap.loops.loop_figures import LoopAnalysis
from largegap.reduction.result import Result, balanced_surrogate_of, plant_of, ports_of
from largegap.reporting.charts import FAINT_COLOR, FULL_COLOR, OPEN_LOOP_COLOR, SMALL_COLOR
from largegap.reporting.loop_curves import LoopCurves
from largegap.simulation import propagator
from largegap.solvers.interface import Array
from largegap.solvers.threads import managed_threads

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "bode",
    "convergence",
    "gap_against_order",
    "nyquist",
    "poles_and_shifts",
    "singular_values",
]

# The most singular values that are drawn for one model.
_MOST_SINGULAR_VALUES = 3
# The number of time steps in a step response.
_TIME_STEPS = 2000
# The line styles that tell outputs apart.
_LINE_STYLES: Any = "-", "--", ":", "-."


# What the plots of a loop accept.
Loops = LoopAnalysis | Design | Sequence[LoopAnalysis]


def _axes(ax: "Axes | None", title: str = "", x: str = "", y: str = "") -> "Axes":
    """Return ``ax``, or new axes if it is None, with a title, axis labels and a grid."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(title=title, xlabel=x, ylabel=y)
    ax.grid(True, alpha=0.25)
    return ax


def _use_integer_ticks(ax: "Axes") -> None:
    """Put the ticks of the horizontal axis at integers only, as for orders or sweeps."""
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)


@public
def singular_values(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Plot the leading singular values of the full and the reduced model, and of their error.

    The surrogate stands in for the full model, so this takes no full-order solve.

    Parameters
    ----------
    result
        A reduction, as :func:`largegap.reduce` returns it.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import largegap as lg
    >>> from matplotlib.figure import Figure
    >>> result = lg.reduce(lg.problems.convection_diffusion(6), 4)
    >>> lg.plots.singular_values(result, Figure().add_subplot()).get_title()
    'Singular values'
    """
    ax = _axes(ax, "Singular values", "frequency (rad per unit time)", "gain")
    with managed_threads():
        full, reduced = balanced_surrogate_of(result).model_schur, SchurForm(plant_of(result))
        rates = abs(np.r_[result.shifts, reduced.poles])
        low = max(rates.min() / 30, 1e-4 * abs(result.shifts).min())
        high = rates.max() * 10
        peaks = frequency_grid(np.r_[full.poles, reduced.poles])
        grid = np.union1d(np.geomspace(low, high, 300), peaks[(peaks > low) & (peaks < high)])
        G, reduced_G = (schur.values((1e-9 + 1j) * grid) for schur in (full, reduced))
    for response, count, label, style in (
        (G, _MOST_SINGULAR_VALUES, "full (surrogate)", {"color": FULL_COLOR, "lw": 2}),
        (
            reduced_G,
            _MOST_SINGULAR_VALUES,
            f"order {result.rom.order}",
            {"color": SMALL_COLOR, "ls": "--"},
        ),
        (G - reduced_G, 1, "error", {"color": FAINT_COLOR, "ls": ":"}),
    ):
        values = np.linalg.svd(response, compute_uv=False)[:, :count]
        ax.loglog(grid, values, **style)[0].set_label(label)
    ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-14 * abs(G).max()))
    ax.legend()
    return ax


@public
def gap_against_order(results: Result | Sequence[Result], ax: "Axes | None" = None) -> "Axes":
    """Plot the estimated H2-gaps of reductions against their order.

    For comparison, a curve shows LQG balanced truncation of the surrogate at every order where its
    gap exceeds the surrogate's own error.

    Parameters
    ----------
    results
        One reduction, or several of the same model. Each method gets its own marker.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import largegap as lg
    >>> from matplotlib.figure import Figure
    >>> result = lg.reduce(lg.problems.convection_diffusion(6), 4)
    >>> lg.plots.gap_against_order(result, Figure().add_subplot()).get_title()
    'Gap against order'
    """
    results = [results] if isinstance(results, Result) else list(results)
    ax = _axes(ax, "Gap against order", "order", "H2-gap (estimate)")
    balanced = min(map(balanced_surrogate_of, results), key=lambda r: r.error.h2)
    highest = max(result.rom.order for result in results)
    orders = np.arange(1, min(balanced.model.order, int(1.5 * highest) + 4))
    with managed_threads():
        gaps = np.array([balanced.best_gaps(int(order)).h2 for order in orders])
    known = gaps > balanced.error.h2
    ax.semilogy(
        orders[known], gaps[known], ".-", color=FAINT_COLOR, label="LQG-BT of the surrogate"
    )
    for j, method in enumerate(dict.fromkeys(result.method for result in results)):
        points = [(r.rom.order, r.gap_estimate) for r in results if r.method == method]
        ax.semilogy(
            *np.transpose(points),
            "osD^"[j],
            color=(SMALL_COLOR, FULL_COLOR, OPEN_LOOP_COLOR, "k")[j],
            label=method,
        )
    _use_integer_ticks(ax)
    ax.legend()
    return ax


@public
def poles_and_shifts(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Plot the reduced model's poles, the shifts, and the full model's unstable poles.

    Parameters
    ----------
    result
        A reduction, as :func:`largegap.reduce` returns it.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import largegap as lg
    >>> from matplotlib.figure import Figure
    >>> result = lg.reduce(lg.problems.convection_diffusion(6), 4)
    >>> lg.plots.poles_and_shifts(result, Figure().add_subplot()).get_title()
    'Poles and shifts'
    """
    ax = _axes(ax, "Poles and shifts", "real part", "imaginary part")
    ax.axvline(0, color=FAINT_COLOR, lw=1)
    for points, marker, color, size, label in (
        (np.linalg.eigvals(result.rom.A), "x", SMALL_COLOR, 7, "reduced poles"),
        (result.shifts, "+", FULL_COLOR, 8, "shifts"),
        (result.unstable_poles, "o", OPEN_LOOP_COLOR, 12, "unstable poles, full model"),
    ):
        if len(points):
            ax.plot(points.real, points.imag, marker, color=color, ms=size, mfc="none", label=label)
    sizes = abs(result.shifts)
    if sizes.max() > 100 * sizes.min() > 0:
        linear = 10 ** np.ceil(np.log10(sizes.min()))
        ax.set_xscale("symlog", linthresh=linear)
        ax.set_yscale("symlog", linthresh=linear)
        ax.xaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, frameon=False, fontsize="small"
    )
    return ax


@public
def convergence(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Plot the largest relative change of a shift in each sweep of a reduction.

    Parameters
    ----------
    result
        A reduction, as :func:`largegap.reduce` returns it.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import largegap as lg
    >>> from matplotlib.figure import Figure
    >>> result = lg.reduce(lg.problems.convection_diffusion(6), 4)
    >>> lg.plots.convergence(result, Figure().add_subplot()).get_title()
    'Convergence of the sweeps'
    """
    ax = _axes(ax, "Convergence of the sweeps", "sweep", "largest relative change of a shift")
    if result.history:
        changes = np.maximum(result.history, np.finfo(float).eps)
        ax.semilogy(np.arange(1, len(changes) + 1), changes, ".-", color=FULL_COLOR)
        _use_integer_ticks(ax)
    else:
        ax.text(0.5, 0.5, "no sweeps were needed", ha="center", transform=ax.transAxes)
    return ax


@public
def feedback(
    times: Array, open_loop: Array, closed_loop: Array, ax: "Axes | None" = None
) -> "Axes":
    """Plot the norm of the outputs against time, without and with the controller.

    Parameters
    ----------
    times
        The times of the samples.
    open_loop, closed_loop
        The outputs without and with the controller, with one row for each time.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import largegap as lg
    >>> from matplotlib.figure import Figure
    >>> import numpy as np
    >>> t = np.linspace(0, 1, 20)
    >>> growing, decaying = np.exp(t)[:, None], np.exp(-t)[:, None]
    >>> lg.plots.feedback(t, growing, decaying, Figure().add_subplot()).get_title()
    'The full model after a short push'
    """
    ax = _axes(ax, "The full model after a short push", "time", "norm of the outputs")
    sizes = [np.linalg.norm(outputs, axis=1) for outputs in (open_loop, closed_loop)]
    ax.semilogy(times, sizes[0], color=OPEN_LOOP_COLOR, label="without control")
    ax.semilogy(times, sizes[1], color=FULL_COLOR, label="with the reduced-order controller")
    ax.set_ylim(bottom=sizes[1][len(times) // 2 :].min() / 3)
    ax.legend()
    return ax


@public
def closed_loop_poles(design: Design, ax: "Axes | None" = None) -> "Axes":
    """Plot the slower poles of the surrogate, in open loop and with the controller.

    Parameters
    ----------
    design
        A design, as :func:`largegap.stabilize` returns it.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import largegap as lg
    >>> from matplotlib.figure import Figure
    >>> design = lg.stabilize(lg.System([[1.0]], [1.0], [1.0]))
    >>> lg.plots.closed_loop_poles(design, Figure().add_subplot()).get_title()
    'Closed-loop poles'
    """
    ax = _axes(ax, "Closed-loop poles", "real part", "imaginary part")
    plant, controller = loop_of(design)
    with managed_threads():
        alone, closed = (np.linalg.eigvals(X.A) for X in (plant, feedback_loop(plant, controller)))
    radius = 1.5 * abs(_design_poles(design)).max()
    ax.axvline(0, color=FAINT_COLOR, lw=1)
    for poles, marker, color, label in (
        (alone, "o", OPEN_LOOP_COLOR, "open loop"),
        (closed, "x", FULL_COLOR, "closed loop"),
    ):
        poles = poles[abs(poles) < radius]
        ax.plot(poles.real, poles.imag, marker, color=color, mfc="none", label=label)
    ax.legend()
    return ax


@public
def bode(loop: Loops, ax: "Axes | None" = None) -> "Axes":
    """Plot the loop gain ``L = −G K`` against the frequency, with its phase on a second axis.

    With several channels, the curves are its leading singular values and the phases of its
    eigenvalues. The surrogate stands in for the full model.

    Parameters
    ----------
    loop
        The analysis of a loop, a design, or a list of analyses to overlay.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Raises
    ------
    ModelError
        If the first argument is none of those.

    Examples
    --------
    >>> import largegap as lg
    >>> from matplotlib.figure import Figure
    >>> loop = lg.analyze_loop(lg.System([[1.0]], [1.0], [1.0]), -2.0)
    >>> lg.plots.bode(loop, Figure().add_subplot()).get_title()
    'Loop gain'
    """
    curves, ax = _curves_of(loop), _axes(ax)
    curves.gain(ax)
    curves.phase(ax.twinx())
    return ax


@public
def nyquist(loop: Loops, ax: "Axes | None" = None) -> "Axes":
    """Plot the loop gain ``L = −G K`` in the complex plane, around the critical point −1.

    The curve is for positive frequencies. With several channels, there is one for each of its
    leading eigenvalues. The surrogate stands in for the full model.

    Parameters
    ----------
    loop
        The analysis of a loop, a design, or a list of analyses to overlay.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Raises
    ------
    ModelError
        If the first argument is none of those.

    Examples
    --------
    >>> import largegap as lg
    >>> from matplotlib.figure import Figure
    >>> loop = lg.analyze_loop(lg.System([[1.0]], [1.0], [1.0]), -2.0)
    >>> lg.plots.nyquist(loop, Figure().add_subplot()).get_title()
    'Nyquist'
    """
    curves, ax = _curves_of(loop), _axes(ax)
    curves.nyquist(ax)
    return ax


@public
def sensitivity(design: Loops, ax: "Axes | None" = None) -> "Axes":
    """Plot the largest singular values of ``S = (I − G K)⁻¹`` and of ``T = I − S``.

    These are the sensitivity and the complementary sensitivity, with the surrogate as G. Of several
    loops, only S is drawn.

    Parameters
    ----------
    design
        The analysis of a loop, a design, or a list of analyses to overlay.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Raises
    ------
    ModelError
        If the first argument is none of those.

    Examples
    --------
    >>> import largegap as lg
    >>> from matplotlib.figure import Figure
    >>> loop = lg.analyze_loop(lg.System([[1.0]], [1.0], [1.0]), -2.0)
    >>> lg.plots.sensitivity(loop, Figure().add_subplot()).get_title()
    'Sensitivity'
    """
    curves, ax = _curves_of(design), _axes(ax)
    curves.sensitivity(ax)
    return ax


def _curves_of(given: Loops) -> LoopCurves:
    """Return the frequency responses of an analysis, of a list of them, or of a design's loops."""
    loops = as_list(given.loops if isinstance(given, Design) else given)
    if not (loops and all(isinstance(loop, LoopAnalysis) for loop in loops)):
        raise ModelError(
            f"this plots what analyze_loop or a design gives, not {type(given).__name__}"
        )
    with managed_threads():
        return LoopCurves(loops)


@public
def step_response(design: Design, ax: "Axes | None" = None) -> "Axes":
    """Plot the outputs and the control effort after a unit step disturbance on the first input.

    The loop is that of the controller with the surrogate. The effort has a second vertical axis.

    Parameters
    ----------
    design
        A design, as :func:`largegap.stabilize` returns it.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import largegap as lg
    >>> from matplotlib.figure import Figure
    >>> design = lg.stabilize(lg.System([[1.0]], [1.0], [1.0]))
    >>> lg.plots.step_response(design, Figure().add_subplot()).get_title()
    'A step disturbance on the first input'
    """
    inputs, outputs = (
        [name.replace("$", r"\$") for name in names or ()]
        for names in (design.controller.output_names, design.controller.input_names)
    )
    title = f"A step disturbance on {inputs[0] if inputs else 'the first input'}"
    ax = _axes(ax, title, "time", "outputs")
    plant, controller = loop_of(design)
    assert design.result is not None
    ports = ports_of(design.result)
    plant, controller = ports.wide_plant(plant), ports.wide_controller(controller)
    poles = _design_poles(design)
    p = len(plant.C)
    step = 10 / max(-poles.real.max(), 0.01 * abs(poles).min()) / _TIME_STEPS
    with managed_threads():
        signals = propagator.step_response(feedback_loop(plant, controller), step, _TIME_STEPS)
    signals[:, p] -= 1  # The plant's first input includes the step, which is no control effort.
    times = step * np.arange(_TIME_STEPS + 1)
    effort_axes = ax.twinx()
    lines = ax.plot(times, signals[:, :p], color=FULL_COLOR, lw=1)
    if 0 < len(outputs) <= len(_LINE_STYLES):
        for line, dashes in zip(lines, _LINE_STYLES, strict=False):
            line.set_linestyle(dashes)
        ax.legend(lines, outputs)
    effort_axes.plot(times, signals[:, p:], color=SMALL_COLOR, lw=1)
    ax.yaxis.label.set_color(FULL_COLOR)
    effort_axes.set_ylabel("control effort", color=SMALL_COLOR)
    return ax


def _design_poles(design: Design) -> Array:
    """Return the poles of the reduced model in a loop with its central H∞ controller.

    That is the Glover-McFarlane controller which aims at the best margin divided by 1.1. The poles
    serve only to set the ranges of time and frequency in the plots of a design.
    """
    assert design.result is not None
    plant = plant_of(design.result)
    return np.linalg.eigvals(loop_matrix(plant, central_controller(plant, 1.1)[0]))
