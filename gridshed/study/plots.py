"""A study's results as pictures."""

import io
import math
import warnings
from statistics import fmean
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridshed.report.chart import AMBER, INK, MUTED, RED, SERIES
from gridshed.study.tables import by_conditions
from gridshed.terminal.plain_text import printable
from hil.study.outcomes import UNJUDGED
from hil.study.search import Study
from hil.study.sweep import Variant

MAX_PAGES = 12
CURVE_FILES = [f"curves-{number}.png" for number in range(1, MAX_PAGES + 1)]
_ROWS_PER_PAGE = 4
_MAX_BARS = 100
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e9edf1",
    "legend.frameon": False,
    "savefig.dpi": 120,
}


def draw_plots(study: Study) -> dict[str, bytes]:
    """Each picture by the name of its file."""
    groups = list(by_conditions(study).values())
    pages = [groups[first : first + _ROWS_PER_PAGE] for first in range(0, len(groups), _ROWS_PER_PAGE)][:MAX_PAGES]
    # A name may have letters that the font lacks.
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):
        curves = {name: _png(_curves(study, page)) for name, page in zip(CURVE_FILES, pages, strict=False)}
        return {"survival.png": _png(_survival(study))} | curves


def _png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    return picture.getvalue()


def _colours(study: Study) -> dict[str, str]:
    methods = dict.fromkeys(variant.method for variant in study.sweep.variants)
    return {method: SERIES[n % len(SERIES)] for n, method in enumerate(methods)}


def _curves(study: Study, groups: list[list[Variant]]) -> Figure:
    figure = Figure(figsize=(11, 0.8 + 3.1 * len(groups)), layout="constrained")
    figure.suptitle(printable(study.site.name), x=0.01, ha="left", fontweight="bold")
    protection, deficits_kw, colours = study.site.protection, study.sweep.deficits_kw, _colours(study)
    grid = figure.subplots(len(groups), 2, squeeze=False, sharex=True, sharey="col")
    for variants, (shed, nadir) in zip(groups, grid, strict=True):
        for variant in variants:
            _line(shed, study, variant, "shed_kw", colours[variant.method])
            _line(nadir, study, variant, "nadir_hz", colours[variant.method])
        limits_kw = [study.limit_kw(variants[0], kw) for kw in deficits_kw]
        limits = [math.nan if kw is None else kw for kw in limits_kw]
        shed.plot(deficits_kw, limits, "--", marker="_", color=INK, linewidth=1, label="physical limit")
        shed.plot([], [], "x", color=MUTED, label="not survived")
        for name, hz, colour in (("safety", protection.safety_hz, AMBER), ("unsafe", protection.unsafe_hz, RED)):
            nadir.axhline(hz, color=colour, linewidth=0.8, linestyle=":")
            nadir.text(0.005, hz, name, transform=nadir.get_yaxis_transform(), va="bottom", color=colour)
        label = printable(variants[0].conditions.label)[:70]
        shed.set(title="Load shed, kW" + (f": {label}" if label else ""), xlabel="Deficit, kW")
        nadir.set(title="Nadir, Hz", xlabel="Deficit, kW")
        for axes in (shed, nadir):
            axes.tick_params(labelbottom=True)
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 7))
    return figure


def _line(axes: Axes, study: Study, variant: Variant, name: str, colour: str) -> None:
    """The mean over the seeds, in a band from their least to their most."""
    outcomes = {kw: study.worst(variant, kw) for kw in study.sweep.deficits_kw}
    values = {kw: study.figures(variant, kw, name) for kw, outcome in outcomes.items() if outcome not in UNJUDGED}
    deficits_kw, means = list(values), list(map(fmean, values.values()))
    axes.plot(deficits_kw, means, color=colour, linewidth=1.4, label=printable(variant.method))
    lows, highs = list(map(min, values.values())), list(map(max, values.values()))
    axes.fill_between(deficits_kw, lows, highs, color=colour, alpha=0.2, linewidth=0)
    for marker, size, survived in (("o", 3.5, True), ("x", 7, False)):
        marked = [n for n, kw in enumerate(deficits_kw) if (outcomes[kw] == "survived") == survived]
        axes.plot([deficits_kw[n] for n in marked], [means[n] for n in marked], marker, color=colour, markersize=size)


def _survival(study: Study) -> Figure:
    variants, colours = study.sweep.variants[:_MAX_BARS], _colours(study)
    figure = Figure(figsize=(11, 1.2 + 0.3 * len(variants)), layout="constrained")
    part = f" (the first {_MAX_BARS} variants)" if len(study.sweep.variants) > _MAX_BARS else ""
    figure.suptitle(printable(study.site.name) + part, x=0.01, ha="left", fontweight="bold")
    largest, excess = figure.subplots(1, 2, sharey=True)
    for row, variant in enumerate(variants):
        bracket = study.brackets[variant]
        open_ended = "≥ " if bracket.next_outcome in (None, *UNJUDGED) else ""
        _bar(largest, row, bracket.survived_kw, colours[variant.method], open_ended)
        above_kw = [
            fmean(study.figures(variant, kw, "shed_kw")) - limit_kw
            for kw in study.survived(variant)
            if (limit_kw := study.limit_kw(variant, kw)) is not None
        ]
        _bar(excess, row, round(fmean(above_kw), 1) if above_kw else None, colours[variant.method], "")
    largest.set_yticks(range(len(variants)), [printable(variant.label)[:70] for variant in variants])
    largest.set_ylim(len(variants) - 0.5, -0.5)
    largest.set_title("Largest deficit survived, kW")
    excess.set_title("Shed above the limit, kW (mean of the deficits survived)")
    for axes in (largest, excess):
        axes.grid(False, axis="y")
        axes.margins(x=0.15)
    return figure


def _bar(axes: Axes, row: int, kw: float | None, colour: str, sign: str) -> None:
    bar = axes.barh(row, kw or 0, height=0.65, color=colour)
    axes.bar_label(bar, ["none" if kw is None else f"{sign}{kw:g}"], padding=3)
