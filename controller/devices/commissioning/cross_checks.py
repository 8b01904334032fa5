"""Signals that contradict each other: statuses, contacts, and powers that do not add up."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from controller.devices.commissioning.findings import Finding, Range, Survey
from controller.messages import Value
from grid_models.site import signals
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site

# Through an open breaker a meter may read this share of the rating, or this many kW, from offset and noise.
_IDLE_SHARE, _IDLE_KW = 0.05, 0.1
# Losses, meters' errors and loads that moved between two readings, as a share of the larger side of the balance.
_BALANCE_SHARE = 0.1
# What load without a meter may draw, as shares of its rating. Less suggests kW that were scaled as if they were W.
_UNMETERED_SHARES = (0.005, 2.0)
_SLIPS = {-1: "the other sign", 10: "10 times", 100: "100 times", 1000: "1000 times", 0.1: "a tenth", 3: "3 times"}


@dataclass(slots=True)
class BusValues:
    """A bus's signals. Those that something has been found wrong with are left out of ``kw``."""

    bus: Bus
    owners: Mapping[str, Survey]
    ranges: Mapping[str, Range]
    wrong: set[str | None] = field(default_factory=set)

    def last(self, name: str) -> Value:
        return self.owners[name].last(name) if name in self.owners else None

    def kw(self, name: str) -> float | None:
        return self.owners[name].usual(name) if name in self.owners and name not in self.wrong else None

    def finding(self, name: str, kind: str, text: str) -> Finding:
        return self.owners[name].finding(name, kind, text)


def diagnose_breakers(site: Site, values: BusValues, surveys: list[Survey]) -> Iterator[Finding]:
    """Statuses that disagree with their outputs, their second contacts or the power that flows."""
    bus, last = values.bus, values.last
    for breaker in (breaker for survey in surveys for breaker in survey.map.breakers.values()):
        output, status = last(breaker.point.name), last(breaker.status)
        if breaker.pulse_s:
            for name in (point.name for point in breaker.points if last(point.name)):
                yield values.finding(name, "pulse-on", "this pulsed output is on at rest; check invert and the address")
        elif None not in (output, status) and output != status:
            what = "coil" if breaker.point.table == "coil" else "bit"
            said = f"the {what} says {_word(output)} and the status says {_word(status)}"
            advice = "check invert and both addresses, unless it was switched by hand"
            yield values.finding(breaker.point.name, "status", f"{said}; {advice}")
    for name in signals.supply_statuses(site, bus):
        second = signals.second_contact(name)
        if last(second) is not None and last(second) == last(name):
            said = f"it and {name} both read {str(last(name)).lower()}, and one must be true while the other is false"
            yield values.finding(second, "contacts", f"{said}; check the wiring, invert and both addresses")
    sources = [(signals.generator_status(g.name), signals.generator_power(g.name), g.kva) for g in bus.generators]
    loads = [(signals.load_status(load.name), signals.load_power(load.name), load.kw) for load in bus.blocks]
    for name, power, size_kw in [(signals.TIE_STATUS, signals.TIE_POWER, bus.load_kw), *sources, *loads]:
        kw = last(power)
        if last(name) is False and kw and kw in values.ranges[power] and abs(kw) > max(_IDLE_SHARE * size_kw, _IDLE_KW):
            yield values.finding(name, "status", f"reads open while {kw:.4g} kW flows; check invert and the address")
    known = [name for name, _, _ in loads if last(name) is not None]
    if known and not any(map(last, known)):
        yield values.finding(known[0], "status", "every load of the bus reads open; check invert, unless they are")


def diagnose_bus_load(values: BusValues) -> Iterator[Finding]:
    """The bus's own meter against those of its loads."""
    total_kw = values.kw(signals.BUS_LOAD)
    metered, unmetered_kw = _loads(values)
    if total_kw is None or not metered:
        return
    metered_kw = sum(metered.values())
    if not _within(total_kw, metered_kw, metered_kw + _UNMETERED_SHARES[1] * unmetered_kw, max(total_kw, metered_kw)):
        text = f"reads {total_kw:.4g} kW, but the bus's metered loads draw {metered_kw:.4g} kW; check each scale"
        yield values.finding(signals.BUS_LOAD, "balance", text)


@dataclass(slots=True)
class Balance:
    """The whole site's power, where every source could be read."""

    terms: list[tuple[BusValues, str, float]]
    """Each meter, with its reading signed as supply."""
    unmetered_kw: float

    @property
    def is_proof(self) -> bool:
        """Whether all is metered and adds up, which a misread register would hardly allow."""
        return not self.unmetered_kw and self._holds(0, 0)

    def findings(self) -> Iterator[tuple[str, Finding]]:
        """With the name of a bus."""
        if self._holds(0, 0):
            return
        supply_kw = sum(kw for _, name, kw in self.terms if not _is_load(name))
        drawn_kw = supply_kw - sum(kw for _, _, kw in self.terms)
        loads = [f"the metered loads draw {drawn_kw:.4g} kW"] if any(_is_load(term[1]) for term in self.terms) else []
        loads += [f"loads of {self.unmetered_kw:.4g} kW without a meter are on"] if self.unmetered_kw else []
        mends = [
            (values, name, f"{name} of bus {values.bus.name} with {slip}" + " its scale" * (factor != -1))
            for factor, slip in _SLIPS.items()
            for values, name, kw in self.terms
            if self._holds(kw, factor * kw) and factor * (values.kw(name) or 0) in values.ranges[name]
        ]
        text = f"the sources give {supply_kw:.4g} kW, but {' and '.join(loads) or 'no load is on'}; "
        if mends:
            text += f"it would add up for {', or '.join(mend for _, _, mend in mends[:3])}"
        else:
            text += "check each power's sign and scale, and that the site file has every source and load"
        values, name, _ = (mends or self.terms)[0]
        yield values.bus.name, values.finding(name, "balance", text)

    def _holds(self, old_kw: float, new_kw: float) -> bool:
        """Whether it adds up with one term changed."""
        left_kw = sum(kw for _, _, kw in self.terms) - old_kw + new_kw
        flow_kw = sum(max(kw, 0) for _, _, kw in self.terms) - max(old_kw, 0) + max(new_kw, 0)
        least, most = (share * self.unmetered_kw for share in _UNMETERED_SHARES)
        return _within(left_kw, least, most, max(flow_kw, flow_kw - left_kw))


def site_balance(site: Site, buses: list[BusValues]) -> Balance | None:
    """None unless every bus was read, and every source has a meter that nothing is wrong with."""
    balance = Balance([], 0.0)
    for values in buses:
        sources = [signals.TIE_POWER] * values.bus.tie + [
            signals.generator_power(g.name) for g in values.bus.generators
        ]
        for name in sources:
            if (kw := values.kw(name)) is None:
                return None
            balance.terms.append((values, name, kw))
        total_kw = values.kw(signals.BUS_LOAD)
        metered, unmetered_kw = _loads(values) if total_kw is None else ({signals.BUS_LOAD: total_kw}, 0)
        balance.terms += [(values, name, -kw) for name, kw in metered.items()]
        balance.unmetered_kw += unmetered_kw
    return balance if len(buses) == len(site.buses) and balance.terms else None


def _loads(values: BusValues) -> tuple[dict[str, float], float]:
    """What the bus's metered loads draw, and the rating of the others that are not known to be off."""
    metered, unmetered_kw = {}, 0.0
    for load in values.bus.blocks:
        if (kw := values.kw(signals.load_power(load.name))) is not None:
            metered[signals.load_power(load.name)] = kw
        elif values.last(signals.load_status(load.name)) is not False:
            unmetered_kw += load.kw
    return metered, unmetered_kw


def _within(kw: float, low_kw: float, high_kw: float, flow_kw: float) -> bool:
    slack_kw = _BALANCE_SHARE * flow_kw + _IDLE_KW
    return low_kw - slack_kw <= kw <= high_kw + slack_kw


def _is_load(name: str) -> bool:
    return name.startswith("load")


def _word(closed: Value) -> str:
    return "closed" if closed else "open"
