"""The daemons' state as a terminal shows it: plain when healthy, with colour for the abnormal."""

from collections.abc import Mapping
from datetime import datetime

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from controller.bus_status import LoadStatus, Status
from controller.core.plan import plan_of
from grid_models.site.schema import Site
from gridshed.remote.overview import AlarmRow, Loss, alarm_rows, listed, losses
from gridshed.terminal.plain_text import printable

_NAMED = 12
_NEW_ALARM_STYLES = {"high": "bold red", "medium": "bold yellow", "low": ""}
_STATE_NOTES = {"held": "opened by an operator", "stranded": "stranded", "open": "not opened by gridshed"}


def site_view(site: Site, statuses: Mapping[str, Status], silent: Mapping[str, str], loads: bool) -> RenderableType:
    """Every cell is a ``Text``, so no name is taken for markup."""
    buses = _table("Bus", "Mode", "State", "Grid", ">Hz", ">pu", "Meter", ">Shed kW", ">Links", ">Reserve kW")
    for name in site.index:
        if name in statuses:
            buses.add_row(*_bus_row(site, statuses[name]))
        elif name in silent:
            buses.add_row(_cell(name), _cell("NO DATA", "magenta"))
    now = datetime.now().astimezone()
    parts: list[RenderableType] = [_cell(f"{site.name}, {now:%Y-%m-%d %H:%M:%S %Z}", "bold"), buses]
    if events := [status for status in statuses.values() if status["state"] == "event"]:
        parts.append(_event(events))
    if waits := [wait_s for status in statuses.values() if (wait_s := status.get("restore_in_s")) is not None]:
        parts.append(_cell(f"The next load may return in {min(waits):.0f} s.", "yellow"))
    if loads and statuses:
        parts += [_cell(""), _loads(next(iter(statuses.values())))]
    else:
        parts += _abnormal_loads(statuses)
    if answers := losses(statuses):
        whole = len(statuses) == len(site.buses)
        parts += [_cell(""), _losses(answers, "Loads that would go" + ("" if whole else " at these buses"))]
    parts.append(_cell(""))
    parts += [_cell(f"Bus {name}: {cause}.", "magenta") for name, cause in silent.items()]
    alarms = alarm_rows(statuses)
    parts += map(_alarm, alarms)
    if statuses and not alarms:
        parts.append(_cell("No alarms" + " at the buses that answer" * bool(silent) + "."))
    return Group(*parts)


def _event(statuses: list[Status]) -> Text:
    """Each figure is 0 until a rule has estimated it, and a fast trip needs neither."""
    deficit_kw, required_kw = max(s["deficit_kw"] for s in statuses), max(s["required_kw"] for s in statuses)
    known = [f"deficit {deficit_kw:.0f} kW"] * (deficit_kw > 0) + [f"{required_kw:.0f} kW to shed"] * (required_kw > 0)
    return _cell(f"Event: {', '.join(known) or 'in progress'}.", "bold red")


def _listed(names: list[str]) -> str:
    return listed(names, _NAMED)


def _alarm(row: AlarmRow) -> Text:
    mark, style = ("acknowledged", "") if row.acknowledged else ("ALARM", _NEW_ALARM_STYLES[row.priority])
    texts = [text if len(row.texts) == 1 else f"[{_listed(buses)}] {text}" for text, buses in row.texts.items()]
    words = " ".join(texts[:_NAMED]) + " ..." * (len(texts) > _NAMED) + " (It has passed.)" * row.passed
    since = datetime.fromtimestamp(row.since_utc_s)
    return _cell(f"{mark} {row.priority} {since:%m-%d %H:%M:%S} bus {_listed(row.buses)}, {row.alarm}: {words}", style)


def _abnormal_loads(statuses: Mapping[str, Status]) -> list[Text]:
    loads = [(f"{load['name']} at bus {bus}", load) for bus, status in statuses.items() for load in status["loads"]]
    kinds = (
        ("Shed", "yellow", [name for name, load in loads if load["shed"] and not load.get("held")]),
        ("Opened by an operator", "cyan", [name for name, load in loads if load.get("held")]),
        ("Open", "", [name for name, load in loads if load["closed"] is False and not load["shed"]]),
        ("Inhibited", "cyan", [name for name, load in loads if load["inhibited"]]),
    )
    return [_cell(f"{title}: {_listed(names)}.", style) for title, style, names in kinds if names]


def _losses(answers: list[Loss], loads_heading: str) -> Table:
    table = _table("If lost now", ">kW", "Fast trip", ">Shed kW", ">Nadir Hz", ">Reserve kW", loads_heading)
    for loss in answers:
        fast = "stale" if loss.stale else "armed" if loss.armed else "no"
        figures = (_figure(loss.shed_kw, 0), _figure(loss.nadir_hz, 2), _figure(loss.reserve_kw, 0))
        style = "bold red" if not loss.survivable else "magenta" * loss.stale
        cells = (loss.source, _figure(loss.kw, 0), fast, *figures, loss.words(_NAMED))
        table.add_row(*(_cell(cell, style) for cell in cells))
    return table


def _figure(value: float | None, decimals: int) -> str:
    return "-" if value is None else f"{value:z.{decimals}f}"


def _cell(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def _table(*headings: str) -> Table:
    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading.lstrip(">"), justify="right" if heading[0] == ">" else "left", overflow="fold")
    return table


def _bus_row(site: Site, status: Status) -> list[Text]:
    hz, pu, links, state = status["frequency_hz"], status["voltage_pu"], status["links"], status["state"]
    # An island on droop may stay below the trigger for good.
    low_hz = site.protection.trigger_hz if state == "event" else plan_of(site).continuous_hz
    abnormal = hz is None or not low_hz <= hz <= site.unsafe_high_hz
    lender = status["frequency_source"] not in (None, status["bus"])
    return [
        _cell(status["bus"]),
        _cell(status["mode"], "" if status["mode"] == "armed" else "cyan"),
        _cell(state, {"normal": "", "event": "bold red"}.get(state, "yellow")),
        _cell(status["grid"]),
        _cell("-" if hz is None else f"{hz:.3f}", "bold red" * abnormal),
        _cell("-" if pu is None else f"{pu:.2f}"),
        _cell(status["meter"] + f", using {status['frequency_source']}" * lender, "red" * (status["meter"] != "good")),
        _cell(f"{status['shed_kw']:.1f}", "yellow" * bool(status["shed_kw"])),
        _cell(f"{sum(links.values())}/{len(links)}", "" if all(links.values()) else "red"),
        _cell(_figure(status.get("reserve_kw"), 0)),
    ]


def _loads(status: Status) -> Table:
    table = _table("Load or source", ">Grade", ">kW", "Breaker", "Notes")
    breaker = {True: "closed", False: "open", None: "unknown"}
    for source in [*filter(None, [status["tie"]]), *status["generators"]]:
        kw = "-" if source["kw"] is None else f"{source['kw']:.1f}"
        note = "source" if (charge := source.get("soc_percent")) is None else f"source, {charge:.0f} % charged"
        table.add_row(*map(_cell, (source["name"], "", kw, breaker[source["closed"]], note)))
    for load in status["loads"]:
        cells = (load["name"], str(load["grade"]), f"{load['kw']:.1f}", breaker[load["closed"]], _notes(load))
        style = "red" if load["failed"] else "yellow" if not load["closed"] else "cyan" * load["inhibited"]
        table.add_row(*(_cell(cell, style) for cell in cells))
    return table


def _notes(load: LoadStatus) -> str:
    notes = [
        _STATE_NOTES.get(load.get("state", ""), "shed" * load["shed"]),
        "inhibited" * load["inhibited"],
        "did not obey" * load["failed"],
        "never shed" * (not load["sheddable"]),
        f"last moved in {load['took_ms']:.0f} ms" if "took_ms" in load else "",
    ]
    return ", ".join(filter(None, notes))
