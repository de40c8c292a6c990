"""Charts as plain values, which templates/chart.html draws as SVG.

Positions are percentages of the plot, from its left and its top. The browser stretches them to any width
while text and dots keep their size, which a picture from a plotting library cannot do.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scheduler.core.arrays import Doubles


@dataclass(frozen=True)
class Axis:
    title: str
    low: float
    high: float
    #: Value and label.
    marks: Sequence[tuple[float, str]]

    @classmethod
    def up_to(
        cls, title: str, top: float, label: Callable[[float], str] = "{:,g}".format, steps: int = 4
    ) -> "Axis":
        """From 0 to the first round number that is not below `top`."""
        step = round_step((top or 1) / steps)
        values = [step * number for number in range(max(math.ceil(top / step - 1e-9), 1) + 1)]
        return cls(title, 0, values[-1], [(value, label(value)) for value in values])

    @classmethod
    def of_shares(cls, title: str, top: float, steps: int = 4) -> "Axis":
        return cls.up_to(title, top, lambda share: f"{100 * share:g}%", steps)

    @classmethod
    def of_ratios(cls, title: str, top: float) -> "Axis":
        return cls.up_to(title, top, "{:g}\N{MULTIPLICATION SIGN}".format)

    def place(self, values: ArrayLike) -> Doubles:
        places: Doubles = 100 * (np.asarray(values, np.float64) - self.low) / (self.high - self.low)
        return places.round(2)


class Shape(NamedTuple):
    #: CSS classes: a kind, and perhaps a policy's name for its colour.
    style: str
    #: SVG path data.
    path: str


class Dot(NamedTuple):
    style: str
    x: float
    y: float
    tooltip: str
    label: str


@dataclass
class Chart:
    #: Read out in place of the picture.
    description: str
    x: Axis
    y: Axis
    #: In CSS pixels.
    height: int = 240
    shapes: list[Shape] = field(default_factory=list)
    dots: list[Dot] = field(default_factory=list)

    def line(self, style: str, xs: ArrayLike, ys: ArrayLike) -> None:
        self.shapes.append(Shape(f"line {style}", f"M{self._points(xs, ys)}"))

    def area(self, style: str, xs: ArrayLike, ys: ArrayLike) -> None:
        """A line, shaded down to the axis."""
        places = self.x.place(xs)
        self.shapes.append(Shape(f"area {style}", f"M{places[0]:g},100 {self._points(xs, ys)} V100Z"))
        self.line(style, xs, ys)

    def bars(self, style: str, edges: Doubles, heights: Doubles) -> None:
        places, tops = self.x.place(edges), 100 - self.y.place(heights)
        bars = zip(places, places[1:], tops, strict=False)
        path = "".join(f"M{left:g},100V{top:g}H{right:g}V100Z" for left, right, top in bars if top < 100)
        self.shapes.append(Shape(f"bars {style}", path))

    def rules(self, style: str, xs: ArrayLike) -> None:
        """Vertical lines, from top to bottom."""
        path = "".join(f"M{x:g},0V100" for x in np.unique(self.x.place(xs)))
        self.shapes.append(Shape(f"line {style}", path))

    def dot(self, style: str, x: float, y: float, tooltip: str, label: str = "") -> None:
        """The label is left out if it would lie on another."""
        left, top = float(self.x.place(x)), round(100 - float(self.y.place(y)), 2)
        if label and any(dot.label and abs(dot.x - left) < 14 and abs(dot.y - top) < 8 for dot in self.dots):
            label = ""
        self.dots.append(Dot(style, left, top, tooltip, label))

    def _points(self, xs: ArrayLike, ys: ArrayLike) -> str:
        return " ".join(f"{x:g},{100 - y:g}" for x, y in zip(self.x.place(xs), self.y.place(ys), strict=True))


class Panel(NamedTuple):
    """One policy's chart, among others with the same axes."""

    policy: str
    note: str
    chart: Chart


def round_step(least: float) -> float:
    """The smallest of 1, 2, 2.5 and 5 times a power of ten that is `least` or more."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (1, 2, 2.5, 5, 10) if factor * power >= least * (1 - 1e-9))
