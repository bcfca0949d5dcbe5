"""The geometry of the report's plots, in the units of an SVG view box. The template draws them.

One self-contained HTML page about a model and its training.
"""

import math
import os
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


class Frame(NamedTuple):
    width: int = 480
    height: int = 250
    left: int = 58
    right: int = 464
    top: int = 12
    bottom: int = 204


FRAME = Frame()
_TICKS = 5


class Axis(NamedTuple):
    places: list[float]
    """Of the data."""
    ticks: list[tuple[float, str]]


class Plot(NamedTuple):
    x_title: str
    x: Axis
    y: Axis


def line_plot(x: Sequence[float], y: Sequence[float], x_title: str, log_y: bool = False) -> Plot:
    across = _axis(x, _round_ticks(0, max(x), x), FRAME.left, FRAME.right)
    if not log_y:
        ticks = _round_ticks(min(y), max(y), y)
        return Plot(x_title, across, _axis(y, ticks, FRAME.bottom, FRAME.top))
    powers = np.log10(y).tolist()
    whole = [math.floor(min(powers)), math.ceil(max(powers))]
    ticks = {power: f"{10.0**power:g}" for power in _round_ticks(whole[0], whole[1], whole)}
    return Plot(x_title, across, _axis(powers, ticks, FRAME.bottom, FRAME.top))


def _round_ticks(low: float, high: float, values: Sequence[float]) -> dict[float, str]:
    """Labelled multiples of 1, 2 or 5 times a power of ten, that span the range."""
    if high - low <= 1e-9 * abs(high):
        high = low + max(abs(low), 1)
    rough = (high - low) / _TICKS
    if all(isinstance(value, int) for value in values):
        rough = max(rough, 1)
    unit = 10.0 ** math.floor(math.log10(rough))
    step = next(size * unit for size in (1, 2, 5, 10) if size * unit >= rough)
    decimals = max(0, -math.floor(math.log10(step)))
    steps = range(math.floor(low / step), math.ceil(high / step) + 1)
    return {n * step: f"{n * step:,.{decimals}f}" for n in steps}


def _axis(values: Sequence[float], ticks: dict[float, str], start: int, end: int) -> Axis:
    def place(value: float) -> float:
        return round(float(np.interp(value, [min(ticks), max(ticks)], [start, end])), 1)

    return Axis(list(map(place, values)), [(place(at), text) for at, text in ticks.items()])


def write_report(stored: StoredModel, path: files.PathLike) -> None:
    path = os.fspath(path)
    if path != files.STANDARD_STREAM and format_suffix(path) not in (".html", ".htm"):
        raise InputError(f"{path}: the report is a web page. Give a name that ends in .html.")
    if stored.is_from_arpa:
        raise InputError(
            f"{stored.folder.path} comes from an ARPA file: there is no training to report."
        )
    pages = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    pages.filters |= {
        "grouped": "{:,}".format,
        "count_of": lambda count, noun: f"{count:,} {noun}{'s' * (count != 1)}",
        "duration": _duration,
        "setting": _setting,
    }
    template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    info = stored.info()
    page = pages.from_string(template).render(
        name=PurePath(stored.folder.path).name,
        info=info,
        frame=FRAME,
        convergence=_convergence(info),
        sections=stored.report_sections(),
    )
    with open_output(path) as file:
        file.write(page.encode(errors="backslashreplace"))


def _convergence(info: dict[str, Any]) -> dict[str, Plot]:
    history = info["training"]["history"]
    if len(history) < 2:
        return {}
    tokens = max(info["corpus"]["words"] + info["corpus"]["sentences"], 1)
    objective = [step["objective"] / tokens for step in history]
    iterations = [step["iteration"] for step in history]
    plots = {"Objective, in nats a token": line_plot(iterations, objective, "iteration")}
    above = [
        (step["seconds"], value - objective[-1])
        for step, value in zip(history, objective, strict=True)
        if value > objective[-1]
    ]
    if len(above) > 1:
        seconds, gaps = zip(*above, strict=True)
        plots["Distance from the final objective"] = line_plot(seconds, gaps, "seconds", log_y=True)
    return plots


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.{1 if seconds >= 10 else 2}f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _setting(value: Any) -> str:
    if value is None or value == []:
        return "\N{EN DASH}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(map(_setting, value))
    return f"{value:.3g}" if isinstance(value, float) else str(value)
