"""The sources of an island as they stood at one moment, from the site file and the roster."""

from dataclasses import dataclass, replace
from functools import lru_cache

from controller.core.decide.machines.governor import Model
from controller.core.decide.machines.presets import model_of
from controller.core.discover.picture import Picture
from controller.core.plan import Island, Plan
from controller.core.supplies import regulates
from grid_models.site.equipment import Generator

# A source that cannot be seen goes on working, but may be well loaded or about to trip. It is taken to carry this
# share of its rating, and to answer with this share of its gain.
_UNSEEN_LOAD = 0.75
_UNSEEN_GAIN = 0.5
# An isochronous inverter is one whose droop is too small to matter.
_LEAST_DROOP = 0.001
# Past its limit, a grid-forming inverter that is alone lowers frequency as a machine of this 2·H would (REGFM_A1).
_FORMER_STARTING_S = 10.0
# The daemon's own part in the time that a setpoint takes: it works them out ten times a second.
_SETPOINT_S = 0.1


@dataclass(slots=True)
class Member:
    """A connected source that regulates, or has inertia."""

    number: int
    kw: float
    lasting_kw: float
    seen: bool
    obeys: bool


def members_of(picture: Picture, island: Island, since_t: float) -> list[Member]:
    """Those that were connected at ``since_t``."""
    members = []
    for supply in picture.plan.machines_of(island):
        generator, entry = supply.generator, picture.roster.supply(picture.t, supply.number)
        assert generator
        if entry and entry.is_open and (entry.lost_t is None or entry.lost_t < since_t):
            continue
        if entry and entry.kw is not None:
            members.append(Member(supply.number, entry.kw, entry.lasting_kw, True, entry.obeys))
        else:
            usual_kw = max(_UNSEEN_LOAD * generator.limit_kw, generator.kw or 0)
            members.append(Member(supply.number, usual_kw, generator.limit_kw, False, False))
    return members


class Fleet:
    """Power is counted from what each member gave then."""

    def __init__(self, plan: Plan, members: list[Member], load_kw: float) -> None:
        nominal_hz = self.nominal_hz = plan.site.nominal_hz
        self.damping_per_kw = plan.site.protection.load_damping / nominal_hz
        self.load_kw = load_kw
        self.units: list[tuple[int, Model, float, float]] = []
        """The supply's number, its model, its base in kW, and its power then, per unit."""
        self.inverters: list[tuple[float, float]] = []
        """The kW per Hz of each droop line, and the most that it can add; the first to be flat out first."""
        self.inertia = self.reserve_kw = self.peak_reserve_kw = self.droop_kw_hz = former_kw = 0.0
        self.governed = self.isochronous = False
        for member in members:
            generator = plan.supplies[member.number].generator
            assert generator
            self.inertia += generator.inertia_kw_s_hz(nominal_hz)
            former_kw += generator.limit_kw * generator.grid_forming
            if regulates(generator) and generator.limit_kw > 0:
                self._add(plan, generator, member)
        self.inverters.sort(key=lambda inverter: inverter[1] / inverter[0])
        self.inertia = self.inertia or _FORMER_STARTING_S * former_kw / nominal_hz

    def _add(self, plan: Plan, generator: Generator, member: Member) -> None:
        base_kw, droop = generator.limit_kw, generator.droop_pu
        room_kw = max(generator.peak_kw - member.kw, 0)
        model = _model(plan, member.number, member.seen) if generator.control == "governor" or member.obeys else None
        if generator.grid_forming:
            self.inverters.append((base_kw / (max(droop, _LEAST_DROOP) * self.nominal_hz), room_kw))
        elif model:
            power = min(max(member.kw / base_kw, model.least), model.most)
            self.units.append((member.number, model, base_kw, power))
            room_kw = (model.most - power) * base_kw
        else:
            # Droop alone holds nothing once frequency is home, so it is no reserve.
            if generator.droop_kw_hz and room_kw:
                self.inverters.append((generator.droop_kw_hz, room_kw))
            return
        self.governed = True
        self.reserve_kw += min(member.lasting_kw - member.kw, room_kw)
        self.peak_reserve_kw += room_kw
        self.isochronous |= not droop
        self.droop_kw_hz += base_kw / (droop * self.nominal_hz) if droop else 0


@lru_cache(maxsize=256)
def _model(plan: Plan, number: int, seen: bool) -> Model | None:
    generator, timing = plan.supplies[number].generator, plan.site.timing
    assert generator
    model = model_of(generator, _SETPOINT_S + timing.power_delay_s + timing.power_refresh_s)
    if model is None or seen:
        return model
    share = _UNSEEN_GAIN
    return replace(model, kp=share * model.kp, ki=share * model.ki, kd=share * model.kd, rate=share * model.rate)
