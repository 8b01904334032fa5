"""Which of a model's demand gets a breaker, and notes on all that does not or that suits the scenario badly."""

from itertools import groupby

from grid_models.errors import InputError
from grid_models.plant.script import Script
from grid_models.plant.survey import ModelLoad, Survey, some
from grid_models.site.equipment import Load
from grid_models.site.schema import Site

# Below this share of its rating a load is not connected at all: its phase is open, or not there.
_DISCONNECTED_SHARE = 1e-6
# A load of constant impedance is this far from its rating at 11 % from its voltage, which no sound feeder reaches.
_OFF_RATING_SHARE = 0.25
# Other elements are worth a note from this share of the load; an earthing reactor's losses are not.
_NOTABLE_SHARE = 1e-3
# Shedding that must exceed the deficit by this factor says more about the breakers than about the controller.
_COARSE_FACTOR = 1.5


def usable_loads(script: Script, survey: Survey, reached: set[str], notes: list[str]) -> list[ModelLoad]:
    """The loads that get a breaker. ``reached`` are the buses with a closed path to the source."""
    loads = []
    left_out: dict[str, list[ModelLoad]] = {}
    for load in survey.loads:
        if load.bus not in reached and load.bus in survey.buses and survey.buses[load.bus].meter_v > 1:
            raise InputError(
                f"{script.place_of(f'load.{load.name}')}: Load.{load.name} is live but has no path to the circuit's "
                "source, open or closed; import each separately supplied part as a site of its own"
            )
        if reason := _why_no_breaker(load, reached):
            left_out.setdefault(reason, []).append(load)
        else:
            loads.append(load)
    for reason, group in left_out.items():
        kw, names = sum(load.kw for load in group), some([load.name for load in group])
        notes.append(f"Loads that {reason} get no breaker ({len(group)}, rated {kw:,.6g} kW): {names}")
    if not loads:
        reasons = "".join(f"; {len(group)} of its loads {reason}" for reason, group in left_out.items())
        first = next((script.place_of(f"load.{load.name}") for load in survey.loads), script.path)
        raise InputError(f"{first}: the model has no load that the source supplies, so nothing to shed{reasons}")
    notes += _demand_notes(survey, loads)
    return loads


def _why_no_breaker(load: ModelLoad, reached: set[str]) -> str | None:
    if load.bus not in reached:
        return "have no closed path to the source"
    if load.kw <= 0:
        return "give power" if load.kw else "draw no real power"
    if abs(load.solved_kw) < _DISCONNECTED_SHARE * load.expected_kw:
        return "have no voltage on their phases"
    return None


def _demand_notes(survey: Survey, loads: list[ModelLoad]) -> list[str]:
    notes = []
    if survey.load_multiplier != 1:
        notes.append(f"The model runs its loads at {survey.load_multiplier:g} times the rated kW that the site lists.")
    if survey.year:
        notes.append(f"The model's loads have grown to year {survey.year}; the site lists their rated kW.")
    odd = [
        f"{load.name} ({load.solved_kw:,.4g} of {load.expected_kw:,.4g} kW)"
        for load in loads
        if abs(load.solved_kw - load.expected_kw) > _OFF_RATING_SHARE * load.expected_kw
    ]
    if odd:
        notes.append(f"Loads that draw far from the rating that the site lists; check kV ({len(odd)}): {some(odd)}")
    least_kw = _NOTABLE_SHARE * sum(load.kw for load in loads)
    for sign, verb, lack in ((1, "draw", "no breaker"), (-1, "give", "no meter")):
        others = {name: sign * kw for name, kw in survey.other_kw.items() if sign * kw > least_kw}
        if others:
            notes.append(
                f"Other elements {verb} {sum(others.values()):,.4g} kW, with {lack} in the site; "
                f"only the plant has them ({len(others)}): {some(list(others))}"
            )
    return notes


def coarseness_notes(site: Site) -> list[str]:
    """Where whole loads, taken in order of grade, cannot come near to the scenario's deficit."""
    loads = sorted((load for bus in site.buses for load in bus.loads if not load.never_shed), key=_shed_first)
    deficit = f"the scenario's deficit of {site.deficit_kw:,.4g} kW"
    shed_kw = 0.0
    for grade, group in groupby(loads, key=lambda load: load.grade):
        sizes_kw = [load.kw for load in group]
        if shed_kw + sum(sizes_kw) < site.deficit_kw:
            shed_kw += sum(sizes_kw)
            continue
        shed_kw += _least_cover_kw(sizes_kw, site.deficit_kw - shed_kw)
        notes = []
        if shed_kw > _COARSE_FACTOR * site.deficit_kw:
            notes.append(
                f"The loads are too coarse for {deficit}: covering it with whole loads takes {shed_kw:,.4g} kW. "
                "Split the large ones in the site file, or choose another --deficit."
            )
        if grade == 1 and site.deficit_kw:
            notes.append(f"The loads of lower priority are too few for {deficit}, so vital ones may be shed.")
        return notes
    return [f"The loads that may be shed, {shed_kw:,.4g} kW, cannot cover {deficit}."] if site.deficit_kw else []


def _shed_first(load: Load) -> tuple[int, float]:
    return -load.grade, -load.kw


def _least_cover_kw(sizes_kw: list[float], needed_kw: float) -> float:
    """Largest first: each load either completes a cover, or is taken towards one."""
    best_kw, taken_kw = (sum(sizes_kw) if needed_kw > 0 else 0.0), 0.0
    for kw in sizes_kw:
        if taken_kw + kw >= needed_kw:
            best_kw = min(best_kw, taken_kw + kw)
        else:
            taken_kw += kw
    return best_kw
