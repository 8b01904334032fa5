"""The settings report: one printable page on a site, for an engineer to sign before arming."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import resources
from itertools import groupby
from typing import Any

import jinja2

from grid_models.site.contradictions import contradictions
from grid_models.site.equipment import Bus, Generator
from grid_models.site.guesses import guesses
from grid_models.site.schema import Site
from gridshed.terminal.verdict_text import simulate_flags
from hil.study.assessment import Case
from hil.study.examination import assessed_digest
from hil.study.losses import MOST_OF_A_KIND, left_out
from hil.study.outcomes import UNJUDGED, recovered_hz
from hil.study.timings import Verdict
from hil.study.wiring import fast_trips, slow_polls
from hil.study.work import release

GENERATOR_TAG = '<meta name="generator" content="gridshed settings">'
_STAGES = {"backup_stages": "Backup stages", "grid_stages": "Stages while on the grid", "stages": "Stages"}


@dataclass(frozen=True)
class SettingsReport:
    site: Site
    cases: list[Case]
    runs: int

    def document(self) -> dict[str, Any]:
        """All that the page says of the site's safety, as plain data."""
        site = self.site
        cases = [self._case(case) for case in self.cases]
        contradicting = [each._asdict() for each in contradictions(site)]
        sound = [case["sound"] for case in cases if case["sound"]]
        failed = [case["failed"] for case in cases if case["failed"]]
        counts = {
            "simulated": len(sound),
            "not_safe": sum(not each["safe"] for each in sound),
            "not_safe_with_a_failure": sum(not each["safe"] for each in failed),
            "beyond_shedding": sum(case.loss.hopeless for case in self.cases),
            "not_simulated": sum(not case.sound and not case.loss.hopeless for case in self.cases),
        }
        return {
            "name": site.name,
            "digest": assessed_digest(site),
            "release": release(),
            "passed": bool(sound) and not counts["not_safe"] and not any(each["grave"] for each in contradicting),
            "counts": counts,
            "cases": cases,
            "contradictions": contradicting,
            "guesses": [guess._asdict() for guess in guesses(site)],
            "runs": self.runs,
        }

    def page(self) -> str:
        site, document = self.site, self.document()
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters["kw"] = lambda kw: "–" if kw is None else f"{kw:,.1f}".removesuffix(".0")
        environment.filters["g"] = lambda value: f"{value:g}"
        template = (resources.files(__package__) / "settings.html").read_text(encoding="utf-8")
        in_use = [key for key in _STAGES if key != "stages" or site.protection.strategy == "staged"]
        return environment.from_string(template).render(
            document,
            generator_tag=GENERATOR_TAG,
            site=site,
            date=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
            headlines=list(headlines(document)),
            losses=[(name, list(cases)) for name, cases in groupby(document["cases"], key=lambda case: case["loss"])],
            recovered_hz=recovered_hz(site),
            stages={_STAGES[key]: stages for key in in_use if (stages := getattr(site.protection, key))},
            sources=[_source(bus, generator) for bus in site.buses for generator in bus.generators],
            grades=list(_grades(site)),
            fast_trips=fast_trips(site),
            slow_polls=slow_polls(site),
            left_out=left_out(site),
            most_of_a_kind=MOST_OF_A_KIND,
        )

    def _case(self, case: Case) -> dict[str, Any]:
        loss = case.loss
        return {
            "loss": loss.name,
            "level": loss.level,
            "load_kw": loss.load_kw,
            "lost_kw": loss.lost_kw,
            "note": loss.note,
            "beyond_shedding": loss.hopeless,
            "sound": case.sound and self._verdict(case.sound),
            "failure": case.failure,
            "failed": case.failed and self._verdict(case.failed),
        }

    def _verdict(self, verdict: Verdict) -> dict[str, Any]:
        site, nadir_hz = self.site, verdict.extreme(min, "nadir_hz")
        opened = [{tuple(breaker) for breaker in result.get("opened", ())} for result in verdict.results]
        always = set.intersection(*opened)
        return {
            "safe": verdict.safe,
            "outcome": verdict.outcome,
            "why": verdict.why,
            "judged": verdict.outcome not in UNJUDGED,
            "runs": len(verdict.results),
            "nadir_hz": nadir_hz,
            "margin_hz": None if nadir_hz is None else round(nadir_hz - site.protection.unsafe_hz, 4),
            "peak_hz": verdict.extreme(max, "peak_hz"),
            "trip_time_used": verdict.extreme(max, "trip_time_used"),
            "shed_kw": verdict.extreme(max, "shed_kw"),
            "vital_shed_kw": verdict.extreme(max, "vital_shed_kw"),
            "loads": _named(site, always),
            "loads_at_some_timings": _named(site, set.union(*opened) - always),
            "worst_run": simulate_flags(verdict.scenario),
        }


def headlines(document: dict[str, Any]) -> Iterator[str]:
    """The verdict, and then what qualifies it."""
    counts, grave = document["counts"], sum(each["grave"] for each in document["contradictions"])
    if not counts["simulated"]:
        yield "NO VERDICT: no loss could be simulated."
    elif counts["not_safe"]:
        yield f"NOT SAFE in {counts['not_safe']} of {_count(counts['simulated'], 'case')}, with everything working."
    elif grave:
        yield "FAILED: every simulated case is survived, but settings contradict each other."
    else:
        yield f"Safe in every simulated case ({counts['simulated']}), with everything working."
    for count, noun, words in (
        (counts["not_safe_with_a_failure"], "case", "Safe only while nothing fails: {}."),
        (counts["beyond_shedding"], "case", "Blackout whatever is shed: {}."),
        (counts["not_simulated"], "case", "Not simulated: {}."),
        (len(document["contradictions"]), "setting", "At odds with another: {}."),
        (len(document["guesses"]), "value", "Still guessed: {}."),
    ):
        if count:
            yield words.format(_count(count, noun))


def _count(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _named(site: Site, breakers: Iterable[tuple[str, ...]]) -> dict[str, list[str]]:
    """By bus, in the site file's order. Several of a counted load are given as one, such as ``4 × pump``."""
    wanted, named = set(breakers), {}
    for bus in site.buses:
        names, blocks = [], iter(bus.blocks)
        for load in bus.loads:
            gone = [name for name in (next(blocks).name for _ in range(load.count)) if (bus.name, name) in wanted]
            names += [f"{len(gone)} × {load.name}"] if len(gone) > 1 else gone
        if names:
            named[bus.name] = names
    return named


def _source(bus: Bus, generator: Generator) -> dict[str, Any]:
    answers: str
    if generator.response or generator.governor:
        answers = "fitted response" if generator.response or not generator.governor else generator.governor.model
    elif generator.grid_forming:
        answers = "grid-forming"
    else:
        ramp = f"{generator.control}, {generator.ramp_kw_s:g} kW/s" if generator.ramp_kw_s else "fixed"
        answers = generator.engine or (f"{generator.droop_kw_hz:g} kW/Hz" if generator.droop_kw_hz else ramp)
    if generator.control == "governor" or generator.grid_forming:
        answers += f", {generator.droop_pu * 100:g} % droop" if generator.droop_pu else ", isochronous"
    limits = [f"under {limit.hz:g} Hz for {limit.s:g} s" for limit in generator.under_frequency]
    limits += [f"over {limit.hz:g} Hz for {limit.s:g} s" for limit in generator.over_frequency]
    limits += [f"up to {step.share * 100:g} % for {step.s:g} s" for step in generator.overload]
    return {"bus": bus.name, "generator": generator, "answers": answers, "limits": "; ".join(limits) or "–"}


def _grades(site: Site) -> Iterator[tuple[str, float, dict[str, list[str]]]]:
    """In the order of shedding: a title, rated kW, and the loads by bus."""
    loads = [(bus.name, load) for bus in site.buses for load in bus.blocks]
    kept = [
        (bus, load) for bus, load in loads if load.never_shed or (load.grade == 1 and not site.protection.shed_vital)
    ]
    spared = {(bus, load.name) for bus, load in kept}
    groups = {
        f"Grade {grade}": [(bus, load) for bus, load in loads if load.grade == grade and (bus, load.name) not in spared]
        for grade in range(site.grades, 0, -1)
    }
    for title, group in (groups | {"Never": kept}).items():
        if group:
            yield title, sum(load.kw for _, load in group), _named(site, ((bus, load.name) for bus, load in group))
