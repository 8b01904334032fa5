"""A daemon's Prometheus metrics, which docs/scada.md lists."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import get_args

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from comms.guard import REASONS
from controller.alarm_priority import PRIORITIES, priority
from controller.bus_status import Contingency
from controller.services.cached import Cached
from controller.services.host import Host, Spread
from controller.services.http import Application, Request, Response
from grid_models.site.settings import Mode

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
# Writing the page holds up protection, so the names of loads, whose number has no other bound, get this many samples.
_MOST_NAMED = 100


class Metrics(Collector):
    """A value that is not known has no sample."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._labels = {"site": host.site.name, "bus": host.bus.name}
        registry = CollectorRegistry()
        registry.register(self)
        self._page = Cached(lambda: Response(generate_latest(registry), _CONTENT_TYPE))
        self.serve = Application({"GET /metrics": self._get}, names=None)

    async def _get(self, _: Request) -> Response:
        return self._page()

    def collect(self) -> Iterator[Metric]:
        status = self._host.status()
        health, counts, alarms = status["daemon"], status["counters"], status["alarms"]
        for name, text, value in (
            ("frequency_hertz", "Frequency in use", status["frequency_hz"]),
            ("rocof_hertz_per_second", "Rate of change of frequency", status["rocof_hz_s"]),
            ("voltage_ratio", "Voltage, per unit", status["voltage_pu"]),
            ("meter_good", "Whether this bus's own frequency meter is trusted", status["meter"] == "good"),
            ("deficit_watts", "Estimated deficit of the island", status["deficit_kw"] * 1000),
            ("required_shed_watts", "Shed required of the island in this event", status["required_kw"] * 1000),
            ("island_shed_watts", "Load shed across the island", status["island_shed_kw"] * 1000),
            ("shed_watts", "Load shed at this bus", status["shed_kw"] * 1000),
            ("sheddable_watts", "Load that this bus can still shed", status["sheddable_kw"] * 1000),
            ("reserve_watts", "Unused rating of the island's sources", _scaled(status.get("reserve_kw"), 1000)),
            ("restore_wait_seconds", "Until this bus's next load may return", status.get("restore_in_s")),
            ("loads_held_open", "Loads that an operator opened by name", sum("held" in x for x in status["loads"])),
            ("loads_inhibited", "Inhibited loads", sum(load["inhibited"] for load in status["loads"])),
            ("buses_heard", "Buses whose data is in the totals, this one included", len(status["heard"])),
            ("data_age_seconds", "Age of the oldest such data", max(status["heard"].values(), default=0) / 1000),
            ("alarms", "Active alarms", len(alarms)),
            ("alarms_unacknowledged", "Of those, unacknowledged", sum(not a["acknowledged"] for a in alarms)),
            ("uptime_seconds", "Time since the daemon started", health["uptime_s"]),
            ("peak_memory_bytes", "Peak resident memory", round(health["peak_rss_mib"] * 2**20)),
        ):
            yield self._family(name, text, "gauge", "", {"": value})
        for name, text, label, choices, chosen in (
            ("mode", "1 for the mode in force", "mode", get_args(Mode), status["mode"]),
            ("state", "1 for the present state", "state", ("normal", "event", "shed", "restoring"), status["state"]),
            ("grid", "1 for the state of the grid tie", "grid", ("connected", "islanded", "unknown"), status["grid"]),
        ):
            yield self._family(name, text, "gauge", label, {choice: choice == chosen for choice in choices})
        yield self._family("link_up", "Whether a radio neighbour is heard", "gauge", "neighbour", status["links"])
        yield self._family("alarm", "1 while the alarm is active", "gauge", "alarm", {a["alarm"]: 1 for a in alarms})
        waiting = [priority(alarm["alarm"]) for alarm in alarms if not alarm["acknowledged"]]
        by_priority: dict[str, float] = {each: waiting.count(each) for each in PRIORITIES}
        yield self._family("alarms_waiting", "Unacknowledged alarms", "gauge", "priority", by_priority)
        charges = {source["name"]: _scaled(source.get("soc_percent"), 0.01) for source in status["generators"]}
        yield self._family("charge_ratio", "State of charge of a store", "gauge", "generator", charges)
        yield from self._losses(status.get("contingencies", []))
        for name, text, count in (
            ("events", "Events", counts["events"]),
            ("trips", "Trips, decided or carried out", counts["trips"]),
            ("frames_sent", "Radio frames sent", counts["frames_sent"]),
            ("frames_received", "Radio frames received", counts["frames_received"]),
            ("slots_missed", "Radio slots missed", counts["slots_missed"]),
            ("cycles", "Completed control cycles", health["cycles"]),
            ("controller_restarts", "Controllers replaced after a failure", health["agent_restarts"]),
            ("cpu_seconds", "Processor time", health["cpu_s"]),
        ):
            yield self._family(name, text, "counter", "", {"": count})
        drops = dict.fromkeys(REASONS, 0) | health["drops"]
        yield self._family("frames_dropped", "Radio frames dropped", "counter", "reason", drops)
        yield self._spread("slot_lateness_seconds", "From a deadline to the wake-up", health["slot_lateness"])
        yield self._spread("cycle_seconds", "From taking an input to having acted on it", health["cycle"])

    def _losses(self, losses: list[Contingency]) -> Iterator[Metric]:
        every = {loss["source"]: loss for loss in losses}.items()
        fresh = [(source, loss) for source, loss in every if not loss["stale"]]
        for name, text, values in (
            ("power_watts", "Present power of a source", {s: _scaled(x["kw"], 1000) for s, x in fresh}),
            ("shed_watts", "What the island would shed on losing it", {s: x["shed_kw"] * 1000 for s, x in fresh}),
            ("nadir_hertz", "The nadir that is predicted", {s: x["nadir_hz"] for s, x in fresh}),
            ("reserve_watts", "Reserve of the other sources", {s: x["reserve_kw"] * 1000 for s, x in fresh}),
            ("armed", "Whether the fast trip would act", {s: x["armed"] for s, x in every}),
            ("stale", "Whether the answer is too old to use", {s: x["stale"] for s, x in every}),
            ("survivable", "Whether the island would survive", {s: x["survivable"] for s, x in fresh}),
            ("loads", "How many loads would go at this bus", {s: len(x["loads"]) for s, x in fresh}),
        ):
            yield self._family(f"loss_{name}", text, "gauge", "source", values)
        family = Metric("gridshed_loss_load", "1 for each load that would go at this bus.", "gauge")
        for source, load in islice(((loss["source"], load) for loss in losses for load in loss["loads"]), _MOST_NAMED):
            family.add_sample(family.name, self._labels | {"source": source, "load": load}, 1.0)
        yield family

    def _family(self, name: str, text: str, kind: str, label: str, values: Mapping[str, float | None]) -> Metric:
        family = Metric(f"gridshed_{name}", f"{text}.", kind)
        sample = family.name + "_total" * (kind == "counter")
        for key, value in values.items():
            if value is not None:
                family.add_sample(sample, self._labels | ({label: key} if label else {}), float(value))
        return family

    def _spread(self, name: str, text: str, spread: Spread) -> Metric:
        in_ms = {"median": spread["median_ms"], "p99": spread["p99_ms"], "max": spread["max_ms"]}
        values = {key: None if ms is None else ms / 1000 for key, ms in in_ms.items()}
        return self._family(name, f"{text}, since the start", "gauge", "statistic", values)


def _scaled(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor
