"""Shedding on real governors and batteries: random fleets, learnt from a step test or left to the presets."""

import math
import time
from dataclasses import dataclass

from benchmarks.common import Row, in_parallel, table, targets
from benchmarks.discovery import feeder
from benchmarks.fleets import SHARES, SITES, Lessons, Outcome, all_lessons, least_kw, outcome, taught, unaided_hz
from grid_models.site.schema import Site
from grid_models.site.site_file import load_site
from hil.bench.scenario import Scenario
from hil.campaign.real_sites import battery_site, real_site
from hil.virtual.simulation import simulate

BATTERIES = 20
_WORSE = 0.7
_CLEAR_HZ = 0.5


@dataclass(frozen=True)
class Event:
    least_kw: float
    clear: bool
    """Whether frequency would stay well above the safety threshold unaided."""
    learnt: Outcome
    presets: Outcome
    worse: Outcome


def run() -> None:
    _bundled()
    developed = _fleets(0)
    unseen = [(f"{name}, on unseen sites", bound, target, found) for name, bound, target, found in _fleets(SITES)]
    targets([*developed, *unseen, *_batteries(), *_speed()])


def event(seed: int, share: float, learnt: Lessons) -> Event:
    datasheet = real_site(seed, share=share)
    site = taught(datasheet, learnt)
    return Event(
        least_kw(site),
        unaided_hz(site) > site.protection.safety_hz + _CLEAR_HZ,
        outcome(site, seed),
        outcome(datasheet, seed),
        outcome(site, seed, f"weak=set0:{_WORSE}"),
    )


def _fleets(first: int) -> list[Row]:
    jobs = [(seed, share, learnt) for seed, learnt in enumerate(all_lessons(first), first) for share in SHARES]
    events = [each for each in in_parallel(event, jobs) if each.least_kw < math.inf]
    least = sum(each.least_kw for each in events)
    needy, clear = sum(each.least_kw > 0 for each in events), [each for each in events if each.clear]
    print(f"\nOf {len(jobs)} events {len(events)} can be held, {needy} need shedding and {len(clear)} are well clear.")
    groups = {
        "Learnt": [each.learnt for each in events],
        "Presets alone": [each.presets for each in events],
        "Learnt, and one set 30 % worse": [each.worse for each in events],
    }
    ratio = {name: sum(each.shed_kw for each in group) / least for name, group in groups.items()}
    table(
        ["Machines", "Shed / least", "Lowest nadir against safety (Hz)", "Highest peak (%)", "Sources lost"],
        [
            (
                name,
                f"{ratio[name]:.2f}",
                f"{-max(each.below_safety_hz for each in group):+.2f}",
                f"{max(each.peak_percent for each in group):.1f}",
                sum(each.lost_a_source for each in group),
            )
            for name, group in groups.items()
        ],
    )
    learnt, presets, worse = groups.values()
    return [
        ("Sum shed over the least", "at most", 1.2, ratio["Learnt"]),
        ("Well clear, and load shed all the same", "at most", 0, sum(each.learnt.shed_kw > 0 for each in clear)),
        ("Nadir below the safety threshold (Hz)", "at most", 0.2, max(each.below_safety_hz for each in learnt)),
        ("Peak above nominal (%)", "at most", 3, max(each.peak_percent for each in learnt)),
        ("30 % worse: nadir above unsafe (Hz)", "at least", 0, min(each.above_unsafe_hz for each in worse)),
        ("Presets: nadir above unsafe (Hz)", "at least", 0, min(each.above_unsafe_hz for each in presets)),
    ]


def _battery(seed: int, load_share: float) -> Outcome:
    return outcome(battery_site(seed, load_share), seed)


def _batteries() -> list[Row]:
    over, within = (in_parallel(_battery, [(seed, share) for seed in range(BATTERIES)]) for share in (1.2, 0.97))
    return [
        ("Batteries at 120 % that tripped", "at most", 0, sum(each.lost_a_source for each in over)),
        ("Batteries at 120 % left unrelieved", "at most", 0, sum(not each.shed_kw for each in over)),
        ("Shed for batteries at 97 % (kW)", "at most", 0, sum(each.shed_kw for each in within)),
    ]


def _bundled() -> None:
    rows = []
    for case in ("campus", "village", "banshee"):
        site = load_site(case)
        found = simulate(site, Scenario(duration_s=20)).summary
        figures = (found["shed_kw"], f"{found['nadir_hz']:.2f}", f"{found['peak_hz']:.2f}", found["first_trip_ms"])
        rows.append((case, site.load_kw, site.deficit_kw, least_kw(site), *figures))
    table(["Site", "Load (kW)", "Loss", "Least", "Shed", "Nadir (Hz)", "Peak (Hz)", "First command (ms)"], rows)


def _cpu_s(site: Site, duration_s: float) -> float:
    started = time.process_time()
    simulate(site, Scenario(duration_s=duration_s))
    return time.process_time() - started


def _speed() -> list[Row]:
    return [
        ("`simulate campus` (× real time)", "at least", 10, 20 / _cpu_s(load_site("campus"), 20)),
        ("Cost of 600 buses over that of 60", "at most", 10, _cpu_s(feeder(600), 4) / _cpu_s(feeder(60), 4)),
    ]
