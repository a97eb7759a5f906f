"""One self-contained HTML page about a reduction."""

import base64
import io
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from os import PathLike
from typing import Any

from largegap import plots
from largegap.control.controller import Design
from largegap.files.atomic import replacing
from largegap.model.system import System, writers_of
from largegap.reduction.result import Result
from largegap.reporting.summary import as_rows, has_margins

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; max-width: 72rem; margin: 2rem auto;
       padding: 0 1rem; }
h1 { font-size: 1.6rem; overflow-wrap: anywhere; }
th { text-align: left; vertical-align: top; color: #57606a; font-weight: 500; padding-right: 2rem;
     white-space: nowrap; }
.note { border-left: 4px solid #e07b00; background: #fff6e9; padding: 0.5rem 1rem; }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(28rem, 100%), 1fr));
         gap: 1rem; margin-top: 2rem; }
img { width: 100%; }
"""


def write_report(
    path: str | PathLike[str],
    system: System,
    result: Result,
    design: Design | None = None,
    *,
    title: str = "Reduced model",
    extra_plots: Sequence[Callable[[Any], object]] = (),
) -> None:
    """Write the summary and the plots. Each of ``extra_plots`` is called with axes to draw on."""
    rows = as_rows(system, result, design)  # The margins take all the ranks.
    write = partial(_write, path, result, design, rows, title, extra_plots)
    writers_of(result.rom).write_once(path, write)


def _write(
    path: str | PathLike[str],
    result: Result,
    design: Design | None,
    facts: list[tuple[str, str]],
    title: str,
    extra_plots: Sequence[Callable[[Any], object]],
) -> None:
    own = plots.singular_values, plots.gap_against_order, plots.poles_and_shifts, plots.convergence
    loop = plots.closed_loop_poles, plots.sensitivity, plots.step_response
    drawings: list[Callable[[Any], object]] = [
        *extra_plots,
        *(partial(plot, design) for plot in loop if design and has_margins(design)),
    ]
    images = map(_image, drawings + [partial(plot, result) for plot in own])
    rows = [f"<tr><th>{escape(name)}</th><td>{escape(text)}</td></tr>" for name, text in facts]
    page = f"""<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title>
<style>{_STYLE}</style>
<h1>{escape(title)}</h1>
{"".join(f'<p class="note">{escape(note)}</p>' for note in result.notes)}
<table>{"".join(rows)}</table>
<div class="plots">{"".join(images)}</div>
</html>
"""
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))


def picture(draw: Callable[[Any], object]) -> tuple[bytes, str]:
    """Return a plot as PNG, and its title."""
    from matplotlib.figure import Figure

    figure, buffer = Figure(figsize=(6.4, 4.2), dpi=150, layout="constrained"), io.BytesIO()
    ax = figure.add_subplot()
    draw(ax)
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue(), ax.get_title()


def _image(draw: Callable[[Any], object]) -> str:
    png, title = picture(draw)
    return (
        f'<img alt="{escape(title)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
    )
