"""The geometry of the report's plots, in the units of an SVG view box. The template draws them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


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
