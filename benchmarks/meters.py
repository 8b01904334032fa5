"""Shedding with slow meters, with and without fast contacts, and wrong contacts at a site that is short of nothing."""

import math
from dataclasses import dataclass

from benchmarks.common import EVENTS, Row, in_parallel, table, targets
from benchmarks.fleets import SHARES, Lessons, Outcome, all_lessons, least_kw, outcome, taught
from grid_models.site import signals
from grid_models.site.schema import Site
from grid_models.site.site_file import changed, load_site
from hil.bench.scenario import Scenario
from hil.campaign.real_sites import FAST_CONTACTS, meters, real_site
from hil.virtual.simulation import simulate

WITH_CONTACTS_MS = (500, 1000)
WITHOUT_MS = (100, 200, 500)
_WRONG = ("stuck", "invert", "zero", "nan", "bounce")


@dataclass(frozen=True)
class Event:
    found: Outcome
    least_kw: float
    deficit_kw: float
    largest_kw: float

    @property
    def excess_percent(self) -> float:
        return 100 * (self.found.shed_kw - self.least_kw) / self.deficit_kw

    @property
    def too_much(self) -> bool:
        """Beyond 1.25 times the deficit and 10 kW, to the next whole load."""
        return self.found.shed_kw > 1.25 * self.deficit_kw + 10 + self.largest_kw


def run() -> None:
    groups = {
        (ms, fast): _events(ms, fast) for fast in (True, False) for ms in (WITH_CONTACTS_MS if fast else WITHOUT_MS)
    }
    heads = ["Shed / least", "Worst excess (% of deficit)", "Lowest nadir against safety (Hz)", "Highest peak (%)"]
    table(
        ["Meters (ms)", "Fast contacts", "Events", *heads, "Below unsafe"],
        [(ms, "yes" if fast else "no", len(events), *_figures(events)) for (ms, fast), events in groups.items()],
    )
    fast, slow = (
        [each for key, events in groups.items() if key[1] is kind for each in events] for kind in (True, False)
    )
    targets(
        [
            ("Fast contacts: nadir below safety (Hz)", "at most", 0.2, max(x.found.below_safety_hz for x in fast)),
            ("Fast contacts: excess (% of deficit)", "at most", 20, max(x.excess_percent for x in fast)),
            ("Fast contacts: events with more than that", "at most", 0, sum(x.excess_percent > 20 for x in fast)),
            ("Without: events over 1.25 × deficit + 10 kW", "at most", 0, sum(x.too_much for x in slow)),
            ("Without: peak above nominal (%)", "at most", 3, max(x.found.peak_percent for x in slow)),
            _wrong_contacts(),
        ]
    )


def _timing(refresh_ms: float, fast: bool) -> dict[str, float]:
    return meters(refresh_ms) | (FAST_CONTACTS if fast else {})


def judged(site: Site, seed: int) -> Event:
    largest_kw = max(load.kw for bus in site.buses for load in bus.loads if load.grade > 1)
    return Event(outcome(site, seed), least_kw(site), site.deficit_kw, largest_kw)


def fleet_event(seed: int, share: float, learnt: Lessons, refresh_ms: float, fast: bool) -> Event:
    return judged(taught(real_site(seed, _timing(refresh_ms, fast), share=share), learnt), seed)


def paper_event(case: str, deficit_kw: float, refresh_ms: float, fast: bool) -> Event:
    timing = {f"timing.{key}": value for key, value in _timing(refresh_ms, fast).items()}
    return judged(changed(load_site(case), timing | {"scenario.deficit_kw": deficit_kw}), 0)


def _events(refresh_ms: float, fast: bool) -> list[Event]:
    """Those that can be held at all, with these devices."""
    fleets = [
        (seed, share, learnt, refresh_ms, fast) for seed, learnt in enumerate(all_lessons()) for share in SHARES[1:]
    ]
    events = in_parallel(fleet_event, fleets) + in_parallel(paper_event, [(*e, refresh_ms, fast) for e in EVENTS])
    return [each for each in events if each.least_kw < math.inf]


def _figures(events: list[Event]) -> tuple[str | int, ...]:
    return (
        f"{sum(each.found.shed_kw for each in events) / sum(each.least_kw for each in events):.2f}",
        f"{max(each.excess_percent for each in events):.0f}",
        f"{-max(each.found.below_safety_hz for each in events):+.2f}",
        f"{max(each.found.peak_percent for each in events):.1f}",
        sum(each.found.above_unsafe_hz < 0 for each in events),
    )


def _shed_before_the_event_kw(case: str, fault: str) -> float:
    """The supplies carry their full load, so that a contact that was believed would trip."""
    return float(simulate(load_site(case), Scenario(duration_s=1.95, faults=(fault,))).summary["shed_kw"])


def _wrong_contacts() -> Row:
    jobs = []
    for case in ("campus", "banshee"):
        site = load_site(case)
        for bus in site.buses:
            contacts = [name for name in signals.statuses(site, bus) if not name.startswith("load.")]
            contacts += signals.wired_second_contacts(site, bus)
            jobs += [(case, f"signal={bus.name}:{name}:{how}@1.3") for name in contacts for how in _WRONG]
            jobs += [(case, f"io-reboot={bus.name}@1.3")] * bool(contacts)
    shed_kw = in_parallel(_shed_before_the_event_kw, jobs)
    return (f"Shed for {len(jobs)} single contact faults (kW)", "at most", 0, sum(shed_kw))
