"""One chart of the report as inline SVG, in the report's style."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hil.runs.recorded import Curve

INK = "#1b2733"
MUTED = "#66727f"
BLUE = "#1460aa"
AMBER = "#b86e00"
RED = "#c0272d"
SERIES = (BLUE, "#e08214", "#2a9d78", "#8856a7", "#c9508b", "#7f6a3c", "#3aa6c9", "#8a9a1b")
_MAX_POINTS = 2400
_INCHES = {"main": (7.7, 3.7), "side": (3.7, 3.74), "half": (5.7, 2.7), "third": (3.7, 2.5)}
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "text.parse_math": False,  # A name may hold "$".
    "font.size": 9,
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": "#b9c1ca",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e9edf1",
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "lines.linewidth": 1.4,
}


@dataclass
class Panel:
    """A chart with its words. The legend is HTML, where it wraps and where any name is plain text."""

    key: str
    title: str
    caption: str
    size: Literal["main", "side", "half", "third"] = "half"
    svg: str = ""
    """Empty where there is nothing to draw."""
    legend: list[tuple[str, str, str]] = field(default_factory=list)
    """Name, colour, and ``line``, ``dashed`` or ``area``."""


class Chart:
    def __init__(self, panel: Panel, axes: Axes) -> None:
        self.panel = panel
        self.axes = axes
        self.drawn = False
        self._asides: list[tuple[float, str, str]] = []

    def line(self, t_s: Curve, values: Curve, name: str | None, colour: str, **style: Any) -> None:
        if np.isfinite(values).any():
            self.axes.plot(*thinned(t_s, values), color=colour, **style)
            self.name(name, colour, "dashed" if "linestyle" in style else "line")

    def name(self, name: str | None, colour: str, look: str) -> None:
        self.drawn = True
        if name and (name, colour, look) not in self.panel.legend:
            self.panel.legend.append((name, colour, look))

    def level(self, value: float, text: str, colour: str) -> None:
        """A threshold, named in the margin."""
        self.axes.axhline(value, color=colour, linewidth=0.8, linestyle=(0, (5, 3)), zorder=1.5)
        self.aside(value, text, colour)

    def aside(self, value: float, text: str, colour: str) -> None:
        """Words in the right-hand margin, where no curve can cross them."""
        self._asides.append((value, text, colour))

    def place_asides(self, width_in: float, height_in: float) -> None:
        """Make the margin, and push the words apart where they would overlap."""
        if not self._asides:
            return
        left, bottom, width, height = self.axes.get_position().bounds
        margin_in = 0.062 * max(len(text) for _, text, _ in self._asides)
        self.axes.set_position((left, bottom, width - margin_in / width_in, height))
        low, high = self.axes.get_ylim()
        line, above = 0.15 / (height * height_in), -math.inf
        for value, text, colour in sorted(self._asides):
            above = max((value - low) / (high - low), above + line)
            place = self.axes.transAxes
            self.axes.annotate(text, (1, above), (4, 0), place, "offset points", va="center", color=colour)


@contextmanager
def chart(panel: Panel, unit: str, span_s: tuple[float, float] | None) -> Iterator[Chart]:
    """Draw inside the block; the panel then holds the SVG. Without ``span_s`` the x axis is not time."""
    width, height = _INCHES[panel.size]
    # Glyphs that matplotlib's font lacks are no loss, since the browser sets the text.
    with matplotlib.rc_context(_STYLE | {"svg.hashsalt": panel.key}), warnings.catch_warnings(action="ignore"):
        figure = Figure(figsize=(width, height))
        axes = figure.add_axes((0.6 / width, 0.42 / height, 1 - 0.72 / width, 1 - 0.5 / height))
        axes.set_ylabel(unit)
        if span_s:
            axes.set_xlim(*span_s)
            axes.set_xlabel("Time, s")
        drawing = Chart(panel, axes)
        yield drawing
        if drawing.drawn:
            drawing.place_asides(width, height)
            text = io.StringIO()
            figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
            svg = text.getvalue()
            # Each SVG numbers its groups from 1, and ids must be unique in a page.
            panel.svg = svg[svg.index("<svg") :].replace('<g id="', f'<g id="{panel.key}-')


def thinned(t_s: Curve, values: Curve) -> tuple[Curve, Curve]:
    """Fewer points, among them each stretch's lowest and highest, so that no nadir or spike is lost."""
    size = 2 * len(t_s) // _MAX_POINTS
    if size < 3:
        return t_s, values
    stretches = values[: len(values) // size * size].reshape(-1, size)
    starts = np.arange(len(stretches)) * size
    rest = np.arange(stretches.size - 1, len(values))
    rows = np.unique(np.concatenate([[0], starts + stretches.argmin(1), starts + stretches.argmax(1), rest]))
    return t_s[rows], values[rows]


def grade_colour(grade: int, grades: int) -> str:
    """Red for vital load, which should never be seen shed; then blue, paler as priority falls."""
    if grade == 1:
        return RED
    share = (grade - 2) / max(grades - 2, 1)
    return matplotlib.colors.to_hex(matplotlib.colormaps["Blues"](0.92 - 0.45 * share))
