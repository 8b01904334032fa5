"""A fit as a picture: the whole recording, and its largest steps from close by."""

import io
import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridshed.report.chart import INK, MUTED, RED
from gridshed.terminal.plain_text import printable
from hil.fitting import Learnt

FORMATS = (".png", ".svg", ".pdf")
_CLOSE_UPS = 3
_LEAD_IN_S = 2.0
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlelocation": "left",
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e9edf1",
}


def draw_fit(learnt: Learnt, name: str, suffix: str) -> bytes:
    steps = sorted(learnt.steps, key=lambda step: -step.kw)[:_CLOSE_UPS]
    steps = sorted([step for step in steps if step.kw > 0] or steps, key=lambda step: step.t_s)
    from_s, to_s = learnt.steps[0].t_s - _LEAD_IN_S, float(learnt.t_s[-1])
    picture = io.BytesIO()
    # A name may have letters that the font lacks.
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):
        figure = Figure((10, 8), layout="constrained")
        grid = figure.add_gridspec(3, len(steps), height_ratios=(3, 1.5, 3))
        whole = figure.add_subplot(grid[0, :], ylabel="Frequency, Hz")
        whole.set_title(f"{printable(name)}: the best fit is {learnt.rms_hz:.3f} Hz RMS from the recording")
        _frequency(whole, learnt, from_s, to_s)
        figure.legend(*whole.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
        power = figure.add_subplot(grid[1, :], sharex=whole, ylabel="Power, kW", xlabel="Time, s")
        shown = learnt.power.between(from_s, to_s)
        power.plot(learnt.power.t_s[shown], learnt.power.values[shown], color=INK, linewidth=0.8)
        for place, step in enumerate(steps):
            axes = figure.add_subplot(grid[2, place], xlabel="Time, s", ylabel="" if place else "Frequency, Hz")
            axes.set_title(f"{step.kw:+.0f} kW from {step.before_kw:.0f} kW")
            span_s = max(3 * step.nadir_s, 1.5)
            _frequency(axes, learnt, step.t_s - span_s / 10, min(step.t_s + span_s, step.end_s))
        figure.savefig(picture, format=suffix.removeprefix("."), dpi=110)
    return picture.getvalue()


def _frequency(axes: Axes, learnt: Learnt, from_s: float, to_s: float) -> None:
    hz = learnt.frequency
    shown = hz.between(from_s, to_s)
    axes.plot(hz.t_s[shown], hz.values[shown], ".", color=MUTED, markersize=3, label="Recorded")
    model_hz = np.full(len(hz.t_s), np.nan)
    model_hz[np.searchsorted(hz.t_s, learnt.t_s)] = learnt.model_hz
    axes.plot(hz.t_s[shown], model_hz[shown], color=RED, linewidth=1, label="The model as written, with its margin")
