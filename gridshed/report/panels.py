"""What each chart of the report shows."""

import math
import warnings
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from grid_models.site import signals
from gridshed.report.chart import AMBER, BLUE, INK, MUTED, RED, SERIES, Chart, Panel, chart, grade_colour
from hil.runs.recorded import Curve, Recorded

_MAX_LINES = len(SERIES)
_MAX_BARS = 24
_DETECTION_S = 0.3
_MEDIAN_BUS = "median bus; shading spans them all"
_FAINT = "#a9b4bf"
_CLOSE_UP_S = (-0.2, 2.0)

Span = tuple[float, float]


def panels(recorded: Recorded, others: Mapping[str, Recorded]) -> dict[str, list[Panel]]:
    """By section of the page."""
    span = active_span(recorded, others)
    return {
        "overview": [_frequency(recorded, others, span), _shed(recorded, others, span)],
        "decisions": [_close_up(recorded), *(draw(recorded, span) for draw in (_required, _discovery, _data_age))],
        "power": [draw(recorded, span) for draw in (_voltage, _balance, _generation)],
        "shed": [
            *(draw(recorded, span) for draw in (_utilisation_by_bus, _utilisation_by_grade, _shed_by_grade)),
            _shed_by_bus(recorded),
        ],
    }


def active_span(recorded: Recorded, others: Mapping[str, Recorded]) -> Span:
    """The time that the charts show: all of it, less a tail in which nothing changes in any of the runs."""
    start_s, end_s = _whole(recorded)
    settled_s = max(run.settled_s + _shift_s(recorded, run) for run in (recorded, *others.values()))
    shown_s = math.ceil(1.1 * settled_s + 1)
    return start_s, shown_s if recorded.event and start_s < shown_s < 0.8 * end_s else end_s


def shed_by_bus_and_grade(recorded: Recorded) -> dict[str, list[float]]:
    """When the most was off: kW by grade, and last what the plant saw open and no journal did."""
    peak = int(np.argmax(recorded.columns["shed_kw"]))
    # A daemon hears of an open breaker a little after the plant does.
    until_s = recorded.t_s[peak] + (0.5 if recorded.summary else 0)
    table = {bus: [0.0] * recorded.site.grades for bus in recorded.site.index}
    for utc_ms, bus, grade, kw in recorded.shed.changes:
        if recorded.seconds(utc_ms) <= until_s:
            table[bus][grade - 1] += kw
    for bus, row in table.items():
        row.append(max(float(recorded.columns[f"shed_bus_{bus}_kw"][peak]) - sum(row), 0))
    return {bus: [round(kw, 3) + 0.0 for kw in row] for bus, row in table.items()}


def _whole(recorded: Recorded) -> Span:
    return float(recorded.t_s[0]), float(recorded.t_s[-1])


def _early(recorded: Recorded, before_s: float, after_s: float) -> Span:
    start_s, end_s = _whole(recorded)
    if recorded.event_s is None or recorded.event_s >= end_s:
        return start_s, end_s
    return max(recorded.event_s + before_s, start_s), min(recorded.event_s + after_s, end_s)


def _column(recorded: Recorded, name: str) -> Curve:
    return recorded.columns.get(name, np.full(len(recorded.t_s), np.nan))


def _band(drawing: Chart, t_s: Curve, curves: list[Curve], name: str, colour: str) -> None:
    """The median of the buses, over their whole range."""
    if not curves:
        return
    step = max(len(t_s) // 2400, 1)
    table = np.array(curves)[:, ::step]
    with warnings.catch_warnings(action="ignore"):  # Rows for which no bus has a value.
        low, middle, high = np.nanmin(table, axis=0), np.nanmedian(table, axis=0), np.nanmax(table, axis=0)
    drawing.axes.fill_between(t_s[::step], low, high, color=colour, alpha=0.18, linewidth=0)
    drawing.line(t_s[::step], middle, name, colour)


def _shift_s(recorded: Recorded, other: Recorded) -> float:
    """What lines the other run up with this one, at the disturbance."""
    return (recorded.event_s or 0) - (other.event_s or 0)


def run_colours(others: Mapping[str, Recorded]) -> list[str]:
    """This run's, and then each other's."""
    return [BLUE, *(SERIES[1 + place % (_MAX_LINES - 1)] for place in range(len(others)))]


def _each_run(drawing: Chart, recorded: Recorded, others: Mapping[str, Recorded], column: str) -> None:
    name = f"this run ({recorded.site.protection.strategy})" if others else None
    drawing.line(recorded.t_s, recorded.columns[column], name, BLUE, linewidth=2.2, zorder=3)
    for (label, other), colour in zip(others.items(), run_colours(others)[1:], strict=True):
        drawing.line(other.t_s + _shift_s(recorded, other), other.columns[column], label, colour)


def _thresholds(drawing: Chart, recorded: Recorded) -> None:
    protection = recorded.site.protection
    drawing.level(protection.trigger_hz, f"trigger {protection.trigger_hz:g}", MUTED)
    drawing.level(protection.safety_hz, f"safety {protection.safety_hz:g}", AMBER)
    drawing.level(protection.unsafe_hz, f"unsafe {protection.unsafe_hz:g}", RED)
    high_hz = recorded.site.unsafe_high_hz
    # Only where frequency came near it, since it would otherwise take a quarter of the chart from the dip.
    if drawing.axes.get_ylim()[1] > (recorded.site.nominal_hz + high_hz) / 2:
        drawing.level(high_hz, f"unsafe {high_hz:g}", RED)
    low, high = drawing.axes.get_ylim()
    drawing.axes.set_ylim(min(low, protection.unsafe_hz - 0.2), max(high, recorded.site.nominal_hz + 0.3))


def _trips(drawing: Chart, recorded: Recorded) -> None:
    at_s = [recorded.seconds(trip.utc_ms) for trip in recorded.records("trip")]
    if at_s and drawing.drawn:
        drawing.axes.vlines(at_s, 0.95, 1, transform=drawing.axes.get_xaxis_transform(), color=INK, linewidth=0.8)
        drawing.name("trip", INK, "tick")


def _frequency(recorded: Recorded, others: Mapping[str, Recorded], span: Span) -> Panel:
    caption = "True frequency at the plant." if recorded.summary else "The median of the buses' meters."
    if recorded.figures["blackout"]:
        caption += " The line is flat from the blackout on."
    elif span[1] < (end_s := _whole(recorded)[1]):
        caption += f" All is steady from {span[1]:g} s until the record ends at {end_s:.0f} s."
    panel = Panel("frequency", "Frequency", caption, "main")
    with chart(panel, "Hz", span) as drawing:
        _each_run(drawing, recorded, others, "frequency_hz")
        hz = recorded.columns["frequency_hz"]
        if np.isfinite(hz).any() and np.nanmin(hz) < recorded.site.protection.trigger_hz:
            row = int(np.nanargmin(hz))
            drawing.axes.plot(recorded.t_s[row], hz[row], "o", color=BLUE, markersize=5, zorder=4)
            drawing.name(f"nadir {hz[row]:.2f} Hz at {recorded.t_s[row]:.2f} s", BLUE, "dot")
        if (peak_hz := recorded.figures["peak_hz"] or 0) > max(recorded.site.unsafe_high_hz, np.nanmax([0, *hz]) + 0.1):
            panel.caption += f" It is the lowest island's; another rose to {peak_hz:.2f} Hz."
        _thresholds(drawing, recorded)
        _trips(drawing, recorded)
    return panel


def _shed(recorded: Recorded, others: Mapping[str, Recorded], span: Span) -> Panel:
    panel = Panel("shed", "Load shed", "Open breakers, at their loads' rated power.", "side")
    with chart(panel, "kW", span) as drawing:
        _each_run(drawing, recorded, others, "shed_kw")
        if not others:
            drawing.name("all buses" if recorded.whole_site else "the buses whose journals are here", BLUE, "line")
        for run, colour in zip((recorded, *others.values()), run_colours(others), strict=True):
            kw = float(np.interp(span[1] - _shift_s(recorded, run), run.t_s, run.columns["shed_kw"]))
            drawing.aside(kw, f"{kw:,.0f} kW", colour)
        drawing.axes.set_ylim(0, max(drawing.axes.get_ylim()[1], 1))
    return panel


def _close_up(recorded: Recorded) -> Panel:
    caption = "What the meters read, and the nadir that the buses expected if no more were shed."
    panel = Panel("close-up", "The first two seconds", caption)
    start_s, end_s = _early(recorded, *_CLOSE_UP_S)
    rows = (recorded.t_s >= start_s) & (recorded.t_s <= end_s)
    t_s, site = recorded.t_s[rows], recorded.site
    with chart(panel, "Hz", (start_s, end_s)) as drawing:
        drawing.line(t_s, recorded.columns["frequency_hz"][rows], "frequency", BLUE, linewidth=2, zorder=3)
        _thresholds(drawing, recorded)
        low, high = drawing.axes.get_ylim()
        meters = [recorded.reading(bus, signals.FREQUENCY)[rows] for bus in recorded.excerpt.readings]
        _band(drawing, t_s, meters, "meters", MUTED)
        predicted = [curve[rows] for curve in recorded.estimates("predicted_nadir_hz").values()]
        _band(drawing, t_s, predicted, "predicted nadir", SERIES[3])
        drawing.axes.set_ylim(low - 0.01 * site.nominal_hz, high)
        _trips(drawing, recorded)
    return panel


def _required(recorded: Recorded, span: Span) -> Panel:
    caption = "The deficit is as if nothing were shed, so it falls as generators ramp up. Shading spans the buses."
    panel = Panel("required", "Required against actual shed", caption)
    with chart(panel, "kW", span) as drawing:
        t_s = recorded.t_s
        _band(drawing, t_s, list(recorded.estimates("deficit_kw").values()), "estimated deficit", MUTED)
        name = "actually off" if recorded.whole_site else "off at these buses"
        drawing.line(t_s, recorded.columns["shed_kw"], name, BLUE, linewidth=2.2)
        if not recorded.whole_site:
            _band(drawing, t_s, list(recorded.estimates("shed_kw").values()), "off in all, as heard", SERIES[2])
        if required := list(recorded.estimates("required_kw").values()):
            drawing.line(t_s, np.fmax.reduce(required), "required", SERIES[1])
        drawing.axes.set_ylim(0, max(drawing.axes.get_ylim()[1], 1))
    return panel


def _voltage(recorded: Recorded, span: Span) -> Panel:
    panel = Panel("voltage", "Voltage", "Per unit of nominal. Shading spans the meters.", "third")
    with chart(panel, "pu", span) as drawing:
        site = recorded.site
        buses = [bus for bus in site.buses if bus.name in recorded.excerpt.readings]
        meters = [recorded.reading(bus.name, signals.VOLTAGE) / site.nominal_v(bus) for bus in buses]
        _band(drawing, recorded.t_s, meters, "meters", _FAINT)
        drawing.line(recorded.t_s, _column(recorded, "voltage_pu"), "lowest bus", BLUE)
        low, high = drawing.axes.get_ylim()
        drawing.axes.set_ylim(min(low, 0.95), max(high, 1.02))
    return panel


def _balance(recorded: Recorded, span: Span) -> Panel:
    caption = "Generation includes what inertia gives."
    panel = Panel("balance", "Generation, import and load", caption, "third")
    with chart(panel, "kW", span) as drawing:
        drawing.line(recorded.t_s, _column(recorded, "generation_kw"), "generation", BLUE)
        drawing.line(recorded.t_s, _column(recorded, "import_kw"), "import", SERIES[2])
        drawing.line(recorded.t_s, _column(recorded, "load_kw"), "load", INK, linestyle="--", linewidth=1)
    return panel


def _generation(recorded: Recorded, span: Span) -> Panel:
    sources = sorted(recorded.site.generators, key=lambda generator: -generator.limit_kw)
    named = sources if len(sources) <= _MAX_LINES else sources[: _MAX_LINES - 1]
    panel = Panel("generation", "Generation by source", "Electrical output, the largest source first.", "third")
    with chart(panel, "kW", span) as drawing:
        for generator, colour in zip(named, SERIES, strict=False):
            drawing.line(recorded.t_s, _column(recorded, f"generator_{generator.name}_kw"), generator.name, colour)
        if rest := [_column(recorded, f"generator_{generator.name}_kw") for generator in sources[len(named) :]]:
            drawing.line(recorded.t_s, np.sum(rest, axis=0), f"{len(rest)} others together", MUTED, linestyle="--")
    return panel


def discovery_errors(recorded: Recorded) -> tuple[list[Curve], str]:
    """Each bus's error in per cent, and against what. A bus counts shed load in its total, so the truth must too."""
    load_kw = _column(recorded, "load_kw") + recorded.columns["shed_kw"]
    until_s = (recorded.event_s or 0) - (0 if recorded.summary else _DETECTION_S)
    before = load_kw[(recorded.t_s >= until_s - 1) & (recorded.t_s < until_s) & (load_kw > 0)]
    if len(before):
        true_kw = float(np.median(before))
        against = f"the {true_kw:,.0f} kW {'drawn' if recorded.summary else 'metered'} before the disturbance"
    else:
        true_kw, against = recorded.site.load_kw or np.nan, "the site's rated load"
    return [100 * (curve / true_kw - 1) for curve in recorded.estimates("total_load_kw").values()], against


def _discovery(recorded: Recorded, span: Span) -> Panel:
    errors, against = discovery_errors(recorded)
    panel = Panel("discovery", "Discovery error", f"Total load as each bus knew it, against {against}.")
    with chart(panel, "%", span) as drawing:
        _band(drawing, recorded.t_s, errors, _MEDIAN_BUS, BLUE)
        low, high = drawing.axes.get_ylim()
        drawing.axes.set_ylim(min(low, -2), max(high, 2))
    return panel


def _data_age(recorded: Recorded, span: Span) -> Panel:
    caption = "The oldest data in a bus's totals, during the event."
    panel = Panel("data-age", "Age of discovered data", caption)
    with chart(panel, "ms", span) as drawing:
        _band(drawing, recorded.t_s, list(recorded.estimates("data_age_ms").values()), _MEDIAN_BUS, BLUE)
        drawing.axes.set_ylim(0, max(1.1 * drawing.axes.get_ylim()[1], 10))
    return panel


def _utilisation_by_bus(recorded: Recorded, span: Span) -> Panel:
    site = recorded.site
    known = site.index if recorded.summary else recorded.excerpt.readings
    levels = {
        bus.name: 100 - 100 * recorded.columns[f"shed_bus_{bus.name}_kw"] / bus.load_kw
        for bus in site.buses
        if bus.loads and bus.name in known
    }
    panel = Panel("utilisation-bus", "Utilisation by bus", "The share of each bus's rated load that is on.")
    with chart(panel, "%", span) as drawing:
        if len(levels) <= _MAX_LINES:
            for (name, level), colour in zip(levels.items(), SERIES, strict=False):
                drawing.line(recorded.t_s, level, f"bus {name}", colour)
        else:
            panel.caption += " Shading spans the buses."
            _band(drawing, recorded.t_s, list(levels.values()), f"median of {len(levels)} buses", BLUE)
            for name, colour in zip(sorted(levels, key=lambda name: levels[name].min())[:3], SERIES[1:], strict=False):
                drawing.line(recorded.t_s, levels[name], f"bus {name}", colour, linewidth=1)
        drawing.axes.set_ylim(max(min(drawing.axes.get_ylim()[0], 90), -2), 101)
    return panel


def _utilisation_by_grade(recorded: Recorded, span: Span) -> Panel:
    site = recorded.site
    rated_kw: dict[int, float] = defaultdict(float)
    for bus in site.buses:
        for load in bus.loads if recorded.summary or bus.name in recorded.excerpt.readings else ():
            rated_kw[load.grade] += load.kw * load.count
    panel = Panel("utilisation-grade", "Utilisation by grade", "The share of each grade's rated load that is on.")
    with chart(panel, "%", span) as drawing:
        for grade, kw in sorted(rated_kw.items()):
            level = 100 - 100 * recorded.columns[f"shed_grade_{grade}_kw"] / kw
            style = {"linestyle": "--", "zorder": 3} if grade == 1 else {}
            drawing.line(recorded.t_s, level, _grade_name(grade), grade_colour(grade, site.grades), **style)
        drawing.axes.set_ylim(-2, 103)
    return panel


def _shed_by_grade(recorded: Recorded, span: Span) -> Panel:
    grades = recorded.site.grades
    panel = Panel("shed-grade", "Load shed by grade", "At rated power, stacked from the lowest priority up.")
    with chart(panel, "kW", span) as drawing:
        curves = np.array([recorded.columns[f"shed_grade_{grade}_kw"] for grade in range(grades, 0, -1)])
        rows = np.unique([0, *np.flatnonzero(np.diff(curves).any(axis=0)) + 1, len(recorded.t_s) - 1])
        colours = [grade_colour(grade, grades) for grade in range(grades, 0, -1)]
        drawing.axes.stackplot(recorded.t_s[rows], curves[:, rows], colors=colours, step="post", linewidth=0)
        for grade in range(1, grades + 1):
            drawing.name(_grade_name(grade), grade_colour(grade, grades), "area")
        drawing.axes.set_ylim(0, max(drawing.axes.get_ylim()[1], 1))
    return panel


def _shed_by_bus(recorded: Recorded) -> Panel:
    table, grades = shed_by_bus_and_grade(recorded), recorded.site.grades
    panel = Panel("shed-bus", "Load shed by bus and grade", "When the most was off.")
    if len(table) > _MAX_BARS:
        panel.caption += " Only buses that shed are drawn; the table below has them all."
        table = {bus: row for bus, row in table.items() if any(row)}
    if not table:
        return panel
    with chart(panel, "kW", None) as drawing:
        axes, names, base = drawing.axes, list(table), np.zeros(len(table))
        for grade in [*range(grades, 0, -1), grades + 1]:
            kw = np.array([row[grade - 1] for row in table.values()])
            colour = grade_colour(grade, grades) if grade <= grades else _FAINT
            if len(places := np.flatnonzero(kw)):
                axes.bar(places, kw[places], 0.7, bottom=base[places], color=colour)
                drawing.name(_grade_name(grade) if grade <= grades else "grade not journalled", colour, "area")
            base += kw
        labels = [name if len(name) <= 12 else name[:11] + "…" for name in names]
        every = -(-len(names) * (max(map(len, labels)) + 2) // 70)
        axes.set_xticks(range(0, len(names), every), labels[::every])
        axes.set(xlim=(-0.7, len(names) - 0.3), ylim=(0, max(base.max() * 1.05, 1)), xlabel="Bus")
        axes.grid(axis="x", visible=False)
        drawing.drawn = True
    return panel


def _grade_name(grade: int) -> str:
    return "grade 1 (vital)" if grade == 1 else f"grade {grade}"
