"""The daemons' state as a terminal shows it: plain when healthy, with colour for the abnormal."""

from collections.abc import Mapping
from datetime import UTC, datetime

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from controller.bus_status import LoadStatus, Status
from grid_models.site.schema import Site
from gridshed.terminal.plain_text import printable


def site_view(site: Site, statuses: Mapping[str, Status], silent: Mapping[str, str], loads: bool) -> RenderableType:
    """Every cell is a ``Text``, so no name is taken for markup."""
    buses = _table("Bus", "Mode", "State", "Grid", ">Hz", ">pu", "Meter", ">Shed kW", ">Links")
    for name in site.index:
        if name in statuses:
            buses.add_row(*_bus_row(site, statuses[name]))
        elif name in silent:
            buses.add_row(_cell(name), _cell("NO DATA", "magenta"))
    parts: list[RenderableType] = [_cell(f"{site.name}, {datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC", "bold"), buses]
    if events := [status for status in statuses.values() if status["state"] == "event"]:
        deficit_kw, required_kw = max(s["deficit_kw"] for s in events), max(s["required_kw"] for s in events)
        parts.append(_cell(f"Event: deficit {deficit_kw:.0f} kW, {required_kw:.0f} kW to shed.", "bold red"))
    if loads and statuses:
        parts += [_cell(""), _loads(next(iter(statuses.values())))]
    elif inhibited := [f"{x['name']} at bus {n}" for n, s in statuses.items() for x in s["loads"] if x["inhibited"]]:
        parts.append(_cell(f"Inhibited: {', '.join(inhibited)}.", "cyan"))
    parts.append(_cell(""))
    parts += [_cell(f"Bus {name}: {cause}.", "magenta") for name, cause in silent.items()]
    alarms = [(name, alarm) for name, status in statuses.items() for alarm in status["alarms"]]
    for name, alarm in sorted(alarms, key=lambda found: (found[1]["acknowledged"], -found[1]["since_utc_s"])):
        since = datetime.fromtimestamp(alarm["since_utc_s"], UTC)
        mark, style = ("acknowledged", "yellow") if alarm["acknowledged"] else ("ALARM", "bold red")
        parts.append(_cell(f"{mark} {since:%m-%d %H:%M:%S} bus {name}, {alarm['alarm']}: {alarm['text']}", style))
    if statuses and not alarms:
        parts.append(_cell("No alarms" + " at the buses that answer" * bool(silent) + "."))
    return Group(*parts)


def _cell(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def _table(*headings: str) -> Table:
    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading.lstrip(">"), justify="right" if heading[0] == ">" else "left", overflow="fold")
    return table


def _bus_row(site: Site, status: Status) -> list[Text]:
    hz, pu, links, state = status["frequency_hz"], status["voltage_pu"], status["links"], status["state"]
    low = hz is None or hz < site.protection.trigger_hz
    lender = status["frequency_source"] not in (None, status["bus"])
    return [
        _cell(status["bus"]),
        _cell(status["mode"], "" if status["mode"] == "armed" else "cyan"),
        _cell(state, {"normal": "", "event": "bold red"}.get(state, "yellow")),
        _cell(status["grid"]),
        _cell("-" if hz is None else f"{hz:.3f}", "bold red" * low),
        _cell("-" if pu is None else f"{pu:.2f}"),
        _cell(status["meter"] + f", using {status['frequency_source']}" * lender, "red" * (status["meter"] != "good")),
        _cell(f"{status['shed_kw']:.1f}", "yellow" * bool(status["shed_kw"])),
        _cell(f"{sum(links.values())}/{len(links)}", "" if all(links.values()) else "red"),
    ]


def _loads(status: Status) -> Table:
    table = _table("Load or source", ">Grade", ">kW", "Breaker", "Notes")
    breaker = {True: "closed", False: "open", None: "unknown"}
    for source in [*filter(None, [status["tie"]]), *status["generators"]]:
        kw = "-" if source["kw"] is None else f"{source['kw']:.1f}"
        table.add_row(*map(_cell, (source["name"], "", kw, breaker[source["closed"]], "source")))
    for load in status["loads"]:
        cells = (load["name"], str(load["grade"]), f"{load['kw']:.1f}", breaker[load["closed"]], _notes(load))
        style = "red" if load["failed"] else "yellow" if not load["closed"] else "cyan" * load["inhibited"]
        table.add_row(*(_cell(cell, style) for cell in cells))
    return table


def _notes(load: LoadStatus) -> str:
    notes = {"shed": load["shed"], "inhibited": load["inhibited"], "did not obey": load["failed"]}
    return ", ".join(word for word, applies in (notes | {"never shed": not load["sheddable"]}).items() if applies)
