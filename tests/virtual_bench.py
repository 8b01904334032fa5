"""Short ways to run and question a simulation."""

from controller.core.operate.alarms import LATCHED
from controller.messages import Command, Record
from grid_models.site.site_file import build_site, load_site
from hil.bench.scenario import Scenario
from hil.virtual.simulation import Simulation


class Run(Simulation):
    """Runs to ``until`` at once, and can go on from there."""

    def __init__(self, site="case1", deficit=None, *faults, until=5.0, **flags):
        site = load_site(site) if isinstance(site, str) else site
        super().__init__(site, Scenario(deficit, faults=faults, **{"duration_s": 600} | flags))
        self.run_until(until)

    def __getitem__(self, key):
        return self.summary()[key]

    def found(self, kind, bus=None):
        return [(t, at, record) for t, at, record in self.records if record.kind == kind and bus in (None, at)]

    def rules(self):
        return {record.data["rule"] for _, _, record in self.found("trip")}

    def alarms(self, bus=None):
        """The faults that were raised, without the alarms that every event brings."""
        raised = [record.data["alarm"] for _, _, record in self.found("alarm", bus)]
        return [name for name in raised if name not in LATCHED]

    def node(self, bus):
        return self.network.nodes[self.site.index[bus]]

    def status(self, bus):
        return self.node(bus).agent.status(self.network.t)

    def command(self, bus, action, **details) -> Record:
        self.network.deliver(self.node(bus), Command(self.network.t, "tester", action, **details))
        return self.found("command", bus)[-1][2]


def edited(case, change):
    """A bundled case after ``change`` has had its way with the document."""
    document = load_site(case).document()
    change(document)
    return build_site(document)


def small_site(**changes):
    """Two buses that lose 30 of their 100 kW. It simulates three times as fast as a bundled case."""
    loads = [
        {"name": f"g{grade}", "grade": grade, "kw": 2, "count": count} for grade, count in ((1, 13), (2, 8), (3, 4))
    ]
    machine = {"name": "sg", "kind": "rotating", "kva": 130, "inertia_s": 1.5, "control": "governor", "ramp_kw_s": 4}
    buses = [{"name": "a", "tie": True, "load": loads, "generator": [machine]}, {"name": "b", "load": loads}]
    document = {"format": 1, "name": "small", "bus": buses, "line": [{"from": "a", "to": "b"}]}
    return build_site(document | {"radio": {"slot_ms": 10}, "scenario": {"deficit_kw": 30}} | changes)
