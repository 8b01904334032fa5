"""How much load the sources can take back in one step."""

import math
from dataclasses import dataclass

from controller.core.decide.machines.course import Course, least_kw
from controller.core.decide.machines.fleet_model import Fleet, members_of
from controller.core.decide.swing import swing_of
from controller.core.discover.picture import Picture
from controller.core.plan import Plan
from grid_models.site.equipment import Load

# As shares of the distance from nominal to the trigger: the dips allowed for a step of several loads, and for a single
# load. A real machine dips much further for a large breaker, so it may go half way from the trigger to the safety
# threshold.
_STEP_DIP = 0.3
_SINGLE_DIP = 0.6
_REAL_DEPTH = 0.5
# With the grid connected, a step is this share of the load, which keeps the inrush of a whole site apart.
_GRID_STEP = 0.1
# Storage on setpoints answers only after frequency has moved, so this share of it counts towards a step.
_FAST_SHARE = 0.25
# The machines' model is run again after this long, or when load has gone or come.
_SOLVE_EVERY_S = 2.0


@dataclass(slots=True)
class Room:
    reserve_kw: float
    step_kw: float
    """For several loads at once."""
    single_kw: float


class StepLimits:
    solved: tuple[float, float, Room] | None
    """When the model was last run, with how much load off, and its result."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.solved = None

    def refusal(self, picture: Picture, load: Load) -> str | None:
        room, (running_kw, starting_kw) = self._room(picture), _sizes_kw(picture, load)
        if running_kw > room.reserve_kw:
            return f"{load.name}, {running_kw:.0f} kW, is more than the reserve allows"
        if starting_kw > room.single_kw:
            return f"{load.name}, {starting_kw:.0f} kW, is more than the generators can take in one step"
        return None

    def count(self, picture: Picture, loads: list[Load]) -> int:
        """How many of these can return together; at least one."""
        room, total_kw = self._room(picture), 0.0
        for count, load in enumerate(loads):
            total_kw += _sizes_kw(picture, load)[1]
            if count and total_kw > min(room.step_kw, room.reserve_kw):
                return count
        return len(loads)

    def _room(self, picture: Picture) -> Room:
        plan = self.plan
        if picture.grid == "connected":
            return Room(math.inf, _GRID_STEP * picture.island.load_kw, math.inf)
        if plan.real_machines:
            shed_kw = sum(picture.shed_kw)
            if self.solved is None or picture.t - self.solved[0] > _SOLVE_EVERY_S or self.solved[1] != shed_kw:
                self.solved = (picture.t, shed_kw, self._by_model(picture))
            return self.solved[2]
        swing, fast_kw = swing_of(picture, 0, math.inf), picture.totals.fast_kw
        dips_kw = (swing.tolerable_kw(dip * plan.band_hz) + _FAST_SHARE * fast_kw for dip in (_STEP_DIP, _SINGLE_DIP))
        return Room((swing.headroom_kw + fast_kw) / plan.site.restoration.reserve_factor, *dips_kw)

    def _by_model(self, picture: Picture) -> Room:
        plan, protection = self.plan, self.plan.site.protection
        members = [member for member in members_of(picture, picture.island, math.inf) if member.seen]
        fleet = Fleet(plan, members, picture.load_kw - sum(picture.shed_kw))
        if not fleet.inertia or picture.series is None or fleet.reserve_kw <= 0:
            return Room(0, 0, 0)
        hz, reserve_kw = picture.hz, fleet.reserve_kw
        if not fleet.isochronous:
            reserve_kw = min(reserve_kw, fleet.droop_kw_hz * (hz - plan.continuous_hz))
        most_kw = fleet.peak_reserve_kw

        def nadir_hz(spared_kw: float) -> float:
            return Course.steady(fleet, 0, hz).copy(spared_kw - most_kw).run_to_nadir(fleet)

        def taken_kw(aim_hz: float) -> float:
            return most_kw - (0 if worst_hz >= aim_hz else least_kw(nadir_hz, aim_hz, worst_hz, most_kw))

        worst_hz = nadir_hz(0)
        deepest_hz = protection.trigger_hz - _REAL_DEPTH * (protection.trigger_hz - protection.safety_hz)
        # On a droop line it may be near that already.
        single_hz = max(min(deepest_hz, hz - _SINGLE_DIP * plan.band_hz), plan.continuous_hz if hz < deepest_hz else 0)
        reserve_kw /= plan.site.restoration.reserve_factor
        return Room(reserve_kw, taken_kw(hz - _STEP_DIP * plan.band_hz), taken_kw(single_hz))


def _sizes_kw(picture: Picture, load: Load) -> tuple[float, float]:
    """Running and starting. A load may come back drawing more than it did when it went, so the larger figure counts."""
    running_kw = max(picture.loads.kw[load.name], load.kw)
    return running_kw, running_kw + load.start_kw - load.kw
