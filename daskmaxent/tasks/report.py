"""One self-contained HTML page about a model and its training.

The template `report.html.jinja` draws the plots. Their geometry is worked out here, in the units of
an SVG view box.
"""

import math
from collections.abc import Sequence
from importlib import resources
from pathlib import PurePath
from typing import Any, NamedTuple

import jinja2
import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.storage import files
from daskmaxent.storage.inputs import format_suffix
from daskmaxent.storage.outputs import open_output

_TICKS_PER_AXIS = 5


class PlotFrame(NamedTuple):
    """The size of a plot, and the edges of the area within its axes."""

    width: int = 480
    height: int = 250
    left: int = 58
    right: int = 464
    top: int = 12
    bottom: int = 204


FRAME = PlotFrame()


class PlotAxis(NamedTuple):
    positions: list[float]
    """Where each point lies along this axis."""
    ticks: list[tuple[float, str]]
    """Each tick's position and label."""


class LinePlot(NamedTuple):
    x_title: str
    x: PlotAxis
    y: PlotAxis


def write_report(stored: StoredModel, path: str) -> None:
    if path != files.STANDARD_STREAM and format_suffix(path) not in (".html", ".htm"):
        raise InputError(f"{path}: the report is a web page. Give a name that ends in .html.")
    if stored.is_from_arpa:
        raise InputError(
            f"{stored.folder.path} comes from an ARPA file: there is no training to report."
        )
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "thousands": "{:,}".format,
        "count_of": lambda count, noun: f"{count:,} {noun}{'' if count == 1 else 's'}",
        "duration": _format_duration,
        "setting": _format_setting,
    }
    template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    info = stored.info()
    page = environment.from_string(template).render(
        name=PurePath(stored.folder.path).name,
        info=info,
        frame=FRAME,
        convergence=_convergence_plots(info),
        sections=stored.report_sections(),
    )
    with open_output(path) as file:
        file.write(page.encode(errors="backslashreplace"))


def _convergence_plots(info: dict[str, Any]) -> dict[str, LinePlot]:
    """Return the plots by their captions."""
    history = info["training"]["history"]
    if len(history) < 2:
        return {}
    tokens = max(info["corpus"]["words"] + info["corpus"]["sentences"], 1)
    objective = [step["objective"] / tokens for step in history]
    iterations = [step["iteration"] for step in history]
    plots = {"Objective, in nats a token": line_plot(iterations, objective, "iteration")}
    above_final = [
        (step["seconds"], value - objective[-1])
        for step, value in zip(history, objective, strict=True)
        if value > objective[-1]
    ]
    if len(above_final) > 1:
        seconds, gaps = zip(*above_final, strict=True)
        plots["Distance from the final objective"] = line_plot(seconds, gaps, "seconds", log_y=True)
    return plots


def line_plot(
    x: Sequence[float], y: Sequence[float], x_title: str, log_y: bool = False
) -> LinePlot:
    x_ticks = _round_ticks(0, max(x), _are_integers(x))
    if log_y:
        y = np.log10(y).tolist()
        powers = _round_ticks(math.floor(min(y)), math.ceil(max(y)), integers_only=True)
        y_ticks = {power: f"{10.0**power:g}" for power in powers}
    else:
        y_ticks = _round_ticks(min(y), max(y), _are_integers(y))
    x_axis = _place_on_axis(x, x_ticks, FRAME.left, FRAME.right)
    y_axis = _place_on_axis(y, y_ticks, FRAME.bottom, FRAME.top)
    return LinePlot(x_title, x_axis, y_axis)


def _are_integers(values: Sequence[float]) -> bool:
    return all(isinstance(value, int) for value in values)


def _round_ticks(low: float, high: float, integers_only: bool) -> dict[float, str]:
    """Return labels by value, spanning the range in steps of 1, 2 or 5 times a power of ten."""
    if high - low <= 1e-9 * abs(high):
        high = low + max(abs(low), 1)
    min_step = (high - low) / _TICKS_PER_AXIS
    if integers_only:
        min_step = max(min_step, 1)
    unit = 10.0 ** math.floor(math.log10(min_step))
    step = next(factor * unit for factor in (1, 2, 5, 10) if factor * unit >= min_step)
    decimals = max(0, -math.floor(math.log10(step)))
    multiples = range(math.floor(low / step), math.ceil(high / step) + 1)
    return {n * step: f"{n * step:,.{decimals}f}" for n in multiples}


def _place_on_axis(
    values: Sequence[float], ticks: dict[float, str], start: int, end: int
) -> PlotAxis:
    def position(value: float) -> float:
        return round(float(np.interp(value, [min(ticks), max(ticks)], [start, end])), 1)

    placed_ticks = [(position(value), label) for value, label in ticks.items()]
    return PlotAxis(list(map(position, values)), placed_ticks)


def _format_duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _format_setting(value: Any) -> str:
    if value is None or value == []:
        return "\N{EN DASH}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(map(_format_setting, value))
    return f"{value:.3g}" if isinstance(value, float) else str(value)
