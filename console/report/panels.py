"""What each chart of the report shows."""

import warnings
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from console.report.chart import AMBER, BLUE, INK, MUTED, RED, SERIES, Chart, Panel, chart, grade_colour
from controller.journal.history import Series, number
from grid_models import signals
from hil.recorded import Curve, Recorded

_MAX_LINES = len(SERIES)
_MAX_BARS = 24
_ESTIMATE_STALE_S = 0.5
_FAINT = "#a9b4bf"
_CLOSE_UP_S = (-0.2, 2.0)


def panels(recorded: Recorded, others: Mapping[str, Recorded]) -> list[Panel]:
    return [
        _frequency(recorded, others),
        _close_up(recorded),
        _required(recorded),
        _voltage(recorded),
        _balance(recorded),
        _generation(recorded),
        _discovery(recorded),
        _utilisation_by_bus(recorded),
        _utilisation_by_grade(recorded),
        _shed_by_grade(recorded),
        _shed_by_bus(recorded),
    ]


def comparison_panels(recorded: Recorded, others: Mapping[str, Recorded]) -> list[Panel]:
    panel = Panel("compare", "Load shed, run by run", "Lined up at the disturbance.", wide=True)
    with chart(panel, "kW", _span(recorded)) as drawing:
        _each_run(drawing, recorded, others, "shed_kw")
        drawing.axes.set_ylim(bottom=0)
    return [panel]


def shed_by_bus_and_grade(recorded: Recorded) -> dict[str, list[float]]:
    """When the most was off: kW by grade, and last what the plant saw open and no journal did."""
    peak = int(np.argmax(recorded.columns["shed_kw"]))
    # A daemon hears of an open breaker a little after the plant does.
    until_s = recorded.t_s[peak] + (0.5 if recorded.summary else 0)
    table = {bus: [0.0] * recorded.site.grades for bus in recorded.site.index}
    for at_s, bus, grade, kw in recorded.shed_changes:
        if at_s <= until_s:
            table[bus][grade - 1] += kw
    for bus, row in table.items():
        row.append(max(float(recorded.columns[f"shed_bus_{bus}_kw"][peak]) - sum(row), 0))
    return {bus: [round(kw, 3) + 0.0 for kw in row] for bus, row in table.items()}


def _span(recorded: Recorded) -> tuple[float, float]:
    return float(recorded.t_s[0]), float(recorded.t_s[-1])


def _early(recorded: Recorded, before_s: float, after_s: float) -> tuple[float, float]:
    start_s, end_s = _span(recorded)
    if recorded.event_s is None or recorded.event_s >= end_s:
        return start_s, end_s
    return max(recorded.event_s + before_s, start_s), min(recorded.event_s + after_s, end_s)


def _column(recorded: Recorded, name: str) -> Curve:
    return recorded.columns.get(name, np.full(len(recorded.t_s), np.nan))


def _estimates(recorded: Recorded, key: str) -> dict[str, Curve]:
    by_bus: dict[str, Series] = defaultdict(list)
    for entry in recorded.records("estimate", "trip"):
        by_bus[entry.bus].append((entry.utc_ms, number(entry.data.get(key))))
    return {bus: recorded.held(series, _ESTIMATE_STALE_S) for bus, series in by_bus.items()}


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


def _each_run(drawing: Chart, recorded: Recorded, others: Mapping[str, Recorded], column: str) -> None:
    name = f"this run ({recorded.site.protection.strategy})" if others else None
    drawing.line(recorded.t_s, recorded.columns[column], name, BLUE, linewidth=2, zorder=3)
    for place, (label, other) in enumerate(others.items()):
        shift_s = (recorded.event_s or 0) - (other.event_s or 0)
        drawing.line(other.t_s + shift_s, other.columns[column], label, SERIES[1 + place % (_MAX_LINES - 1)])


def _thresholds(drawing: Chart, recorded: Recorded) -> None:
    protection = recorded.site.protection
    drawing.level(protection.trigger_hz, f"trigger {protection.trigger_hz:g} Hz", MUTED)
    drawing.level(protection.safety_hz, f"safety {protection.safety_hz:g} Hz", AMBER)
    drawing.level(protection.unsafe_hz, f"unsafe {protection.unsafe_hz:g} Hz", RED)
    low, high = drawing.axes.get_ylim()
    drawing.axes.set_ylim(min(low, protection.unsafe_hz - 0.2), max(high, recorded.site.nominal_hz + 0.2))


def _trips(drawing: Chart, recorded: Recorded) -> None:
    at_s = [recorded.seconds(trip.utc_ms) for trip in recorded.records("trip")]
    if at_s and drawing.drawn:
        drawing.axes.vlines(at_s, 0.95, 1, transform=drawing.axes.get_xaxis_transform(), color=INK, linewidth=0.8)
        drawing.name("trip", INK, "tick")


def _frequency(recorded: Recorded, others: Mapping[str, Recorded]) -> Panel:
    caption = "True frequency at the plant." if recorded.summary else "The median of the buses' meters."
    panel = Panel("frequency", "Frequency", caption, wide=True)
    with chart(panel, "Hz", _span(recorded)) as drawing:
        _each_run(drawing, recorded, others, "frequency_hz")
        hz = recorded.columns["frequency_hz"]
        if np.isfinite(hz).any() and np.nanmin(hz) < recorded.site.protection.trigger_hz:
            row = int(np.nanargmin(hz))
            drawing.axes.plot(recorded.t_s[row], hz[row], "o", color=BLUE, markersize=5, zorder=4)
            drawing.name(f"nadir {hz[row]:.2f} Hz at {recorded.t_s[row]:.2f} s", BLUE, "dot")
        _thresholds(drawing, recorded)
        _trips(drawing, recorded)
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
        predicted = [curve[rows] for curve in _estimates(recorded, "predicted_nadir_hz").values()]
        _band(drawing, t_s, predicted, "predicted nadir", SERIES[3])
        drawing.axes.set_ylim(low - 0.01 * site.nominal_hz, high)
        _trips(drawing, recorded)
    return panel


def _required(recorded: Recorded) -> Panel:
    caption = "Lines are the median of the buses; shading spans them all."
    panel = Panel("required", "Required against actual shed", caption)
    with chart(panel, "kW", _span(recorded)) as drawing:
        t_s = recorded.t_s
        _band(drawing, t_s, list(_estimates(recorded, "deficit_kw").values()), "estimated deficit", MUTED)
        _band(drawing, t_s, list(_estimates(recorded, "required_kw").values()), "required", SERIES[1])
        drawing.line(t_s, recorded.columns["shed_kw"], "actually off", BLUE)
        drawing.axes.set_ylim(0, max(drawing.axes.get_ylim()[1], 1))
    return panel


def _voltage(recorded: Recorded) -> Panel:
    panel = Panel("voltage", "Voltage", "Per unit of nominal.")
    with chart(panel, "pu", _span(recorded)) as drawing:
        site = recorded.site
        buses = [bus for bus in site.buses if bus.name in recorded.excerpt.readings]
        meters = [recorded.reading(bus.name, signals.VOLTAGE) / site.nominal_v(bus) for bus in buses]
        _band(drawing, recorded.t_s, meters, "meters", _FAINT)
        drawing.line(recorded.t_s, _column(recorded, "voltage_pu"), "lowest bus", BLUE)
        low, high = drawing.axes.get_ylim()
        drawing.axes.set_ylim(min(low, 0.95), max(high, 1.02))
    return panel


def _balance(recorded: Recorded) -> Panel:
    caption = "Generation is electrical output, so it includes what the machines give from their inertia."
    panel = Panel("balance", "Generation, import and load", caption)
    with chart(panel, "kW", _span(recorded)) as drawing:
        drawing.line(recorded.t_s, _column(recorded, "generation_kw"), "generation", BLUE)
        drawing.line(recorded.t_s, _column(recorded, "import_kw"), "import", SERIES[2])
        drawing.line(recorded.t_s, _column(recorded, "load_kw"), "load", INK, linestyle="--", linewidth=1)
    return panel


def _generation(recorded: Recorded) -> Panel:
    sources = sorted(recorded.site.generators, key=lambda generator: -generator.limit_kw)
    named = sources if len(sources) <= _MAX_LINES else sources[: _MAX_LINES - 1]
    panel = Panel("generation", "Generation by source", "The largest first.")
    with chart(panel, "kW", _span(recorded)) as drawing:
        for generator, colour in zip(named, SERIES, strict=False):
            drawing.line(recorded.t_s, _column(recorded, f"generator_{generator.name}_kw"), generator.name, colour)
        if rest := [_column(recorded, f"generator_{generator.name}_kw") for generator in sources[len(named) :]]:
            drawing.line(recorded.t_s, np.sum(rest, axis=0), f"{len(rest)} others together", MUTED, linestyle="--")
    return panel


def _discovery(recorded: Recorded) -> Panel:
    found = _estimates(recorded, "total_load_kw")
    truth, against = _column(recorded, "load_kw"), "the true load" if recorded.summary else "the sum of the meters"
    if not np.isfinite(truth).any() and len(found) > 1:
        with warnings.catch_warnings(action="ignore"):
            truth, against = np.nanmedian(list(found.values()), axis=0), "the median of the buses"
    caption = f"Each bus's figure for the total load, against {against}. Shading spans the buses."
    panel = Panel("discovery", "Discovery error", caption)
    with chart(panel, "%", _span(recorded)) as drawing:
        errors = [100 * (curve / np.where(truth > 0, truth, np.nan) - 1) for curve in found.values()]
        _band(drawing, recorded.t_s, errors, "median bus", BLUE)
        low, high = drawing.axes.get_ylim()
        drawing.axes.set_ylim(min(low, -2), max(high, 2))
    return panel


def _utilisation_by_bus(recorded: Recorded) -> Panel:
    site = recorded.site
    known = site.index if recorded.summary else recorded.excerpt.readings
    levels = {
        bus.name: 100 - 100 * recorded.columns[f"shed_bus_{bus.name}_kw"] / bus.load_kw
        for bus in site.buses
        if bus.loads and bus.name in known
    }
    panel = Panel("utilisation-bus", "Utilisation by bus", "The share of each bus's rated load that is on.")
    with chart(panel, "%", _span(recorded)) as drawing:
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


def _utilisation_by_grade(recorded: Recorded) -> Panel:
    site = recorded.site
    rated_kw: dict[int, float] = defaultdict(float)
    for bus in site.buses:
        for load in bus.loads if recorded.summary or bus.name in recorded.excerpt.readings else ():
            rated_kw[load.grade] += load.kw * load.count
    panel = Panel("utilisation-grade", "Utilisation by grade", "The share of each grade's rated load that is on.")
    with chart(panel, "%", _span(recorded)) as drawing:
        for grade, kw in sorted(rated_kw.items()):
            level = 100 - 100 * recorded.columns[f"shed_grade_{grade}_kw"] / kw
            style = {"linestyle": "--", "zorder": 3} if grade == 1 else {}
            drawing.line(recorded.t_s, level, _grade_name(grade), grade_colour(grade, site.grades), **style)
        drawing.axes.set_ylim(-2, 103)
    return panel


def _shed_by_grade(recorded: Recorded) -> Panel:
    grades = recorded.site.grades
    panel = Panel("shed-grade", "Load shed by grade", "At rated power, stacked from the lowest priority up.")
    with chart(panel, "kW", _span(recorded)) as drawing:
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
        panel.caption += " The table of buses below names them all."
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
