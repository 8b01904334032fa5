"""The rules that shed load, in the order in which they are asked."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from controller.core.allocation import Allocation
from controller.core.detection import Detector
from controller.core.dlss import Dlss
from controller.core.loads import Loads
from controller.core.picture import Picture
from controller.core.plan import Plan
from controller.core.predictive import Outlook, Predictor
from controller.core.series import Series
from controller.core.stages import Stages
from controller.plugin_api import Situation
from grid_models.site.settings import BUILT_IN_STRATEGIES

# The safety threshold sheds a little over the deficit, so that frequency turns rather than rests.
_TURN_HZ_S = 0.1
# There is no time for a second try at the safety threshold. Unheard buses may be dead, or only cut off and shedding:
# counting on them for half bounds both the shortfall and the excess.
_UNHEARD_TRUST = 0.5
_RISING_HZ_S = 0.05
_FINE_LOADS = 0.05
_BASELINES = ("staged", "single-step", "none")


@dataclass(slots=True)
class Trip:
    loads: list[str]
    rule: str
    why: str


class Shedding:
    allocation: Allocation
    predictor: Predictor
    dlss: Dlss
    staged: Stages
    backup: Stages
    grid: Stages
    outlook: Outlook | None
    required_kw: float
    """The most that any rule has asked of the island in this event."""
    single_step_kw: float | None
    advised_kw: float
    safety_t: float
    discovered_t: float | None
    """When the strategy had what it needs to start."""

    def __init__(self, plan: Plan, me: int) -> None:
        site = plan.site
        protection = self.protection = site.protection
        self.nominal_hz = site.nominal_hz
        self.strategy = protection.strategy
        self.plugged_in = self.strategy not in BUILT_IN_STRATEGIES
        self.guarded = self.strategy not in _BASELINES
        # The paper's split has every bus round its part up, which large loads would turn into over-frequency.
        self.splits_by_bus_load = self.strategy == "dlss" and plan.rounding_kw < _FINE_LOADS * site.load_kw
        self.band_hz = site.nominal_hz - protection.trigger_hz
        load_kw = site.buses[me].load_kw
        self.allocation = Allocation(plan, me)
        self.predictor = Predictor(site)
        self.dlss = Dlss(plan, me)
        self.staged = Stages(site, protection.stages if self.strategy == "staged" else (), load_kw)
        self.backup = Stages(site, protection.backup_stages if self.guarded else (), load_kw)
        self.grid = Stages(site, protection.grid_stages if self.strategy != "none" else (), load_kw)
        self.highest_stage_hz = max((r.stage.hz for r in self.staged.relays + self.grid.relays), default=0.0)
        self.reset()

    def reset(self) -> None:
        """Forget the last event."""
        self.outlook = self.discovered_t = self.single_step_kw = self.predictor.anchor = None
        self.required_kw = self.advised_kw = 0.0
        self.safety_t = -math.inf
        for stages in (self.staged, self.backup, self.grid):
            stages.reset()

    def stage_trips(self, picture: Picture, loads: Loads) -> Iterator[Trip]:
        """The local stages. They do not wait for an event to be confirmed."""
        series, connected = picture.series, picture.grid == "connected"
        believed = picture.corroborated
        rising = series is not None and picture.hz < self.protection.safety_hz and _rising(series)
        for rule, stages, allowed in (
            ("grid-stage", self.grid, connected),
            ("staged", self.staged, not connected),
            ("backup", self.backup, not connected and not rising),
        ):
            due = stages.due(series, allowed and believed) if stages.relays else None
            if due:
                names = loads.choose_by_priority(due[1])
                stages.shed_kw += loads.total_kw(names)
                yield Trip(names, rule, f"frequency was below {due[0].hz:g} Hz for {due[0].delay_ms:g} ms")

    def event_trips(self, picture: Picture, loads: Loads, detector: Detector, started: bool) -> Trip | None:
        """The strategy once it has ``started``, and the safety threshold at any time. The larger demand wins."""
        assert detector.started_t is not None
        ledger = self.allocation.ledger
        self.outlook = self.predictor.outlook(picture, ledger, picture.t - detector.started_t, started)
        if picture.grid == "connected":
            return None
        demands = [self._demand(picture, detector) if started else None, self._safety(picture)]
        extra_kw, rule, why = max((each for each in demands if each), default=(0.0, "", ""))
        if extra_kw > 0:
            self.required_kw = max(self.required_kw, ledger.shed_kw + extra_kw)
            if rule == "safety" and self.splits_by_bus_load:
                return Trip(self._by_bus_load(picture, loads, extra_kw), rule, why)
            first_step = self.outlook is not None and self.outlook.evidence != "frequency slope"
            insist = not first_step or extra_kw > 0.1 * ledger.shed_kw
            names = self.allocation.choose(picture, loads, extra_kw, insist, urgent=rule == "safety")
            if names:
                return Trip(names, rule, f"{why}; this is the bus's share, lowest priority first, least overshoot")
        if self.strategy == "predictive":
            return Trip(
                self.allocation.stragglers(picture, loads), "predictive", "load of higher priority is off elsewhere"
            )
        return None

    def _demand(self, picture: Picture, detector: Detector) -> tuple[float, str, str] | None:
        shed_kw = self.allocation.ledger.shed_kw
        if self.plugged_in:
            return self.advised_kw - shed_kw, self.strategy, f"the plug-in asks for {self.advised_kw:.0f} kW in all"
        if self.strategy == "single-step":
            return self._single_step(picture)
        if self.strategy != "predictive" or self.outlook is None:
            return None
        if self.outlook.extra_kw > 0:
            aim_hz = self.protection.safety_hz + self.protection.margin_hz
            return self.outlook.extra_kw, "predictive", f"the nadir must be held at {aim_hz:.2f} Hz"
        return self._ride_through(picture, detector)

    def _ride_through(self, picture: Picture, detector: Detector) -> tuple[float, str, str] | None:
        """The generators get half of the ride-through time; then load goes to be back above the trigger by its end."""
        allowed_s = self.protection.ride_through_s
        low_s = 0.0 if detector.triggered_t is None else picture.t - detector.triggered_t
        if low_s < allowed_s / 2 or picture.hz > detector.recovered_hz:
            return None
        found = self.predictor.unaided(picture, self.allocation.ledger)
        if found is None:
            return None
        _, then, swing = found
        rise_hz = self.protection.trigger_hz + 0.3 * self.band_hz - then.hz
        extra_kw = then.deficit_kw + swing.lifting_kw(rise_hz, max(0.8 * allowed_s - low_s, 0.2 * allowed_s))
        return extra_kw, "ride-through", f"frequency has been low for {low_s:.1f} s of the {allowed_s:g} s allowed"

    def _single_step(self, picture: Picture) -> tuple[float, str, str] | None:
        ledger = self.allocation.ledger
        if self.single_step_kw is None and self.outlook and picture.hz <= self.protection.safety_hz:
            self.single_step_kw = (self.deficit_kw(picture) or 0.0) + sum(self.allocation.before_kw)
        if self.single_step_kw is None:
            return None
        return self.single_step_kw - ledger.shed_kw, "single-step", "the whole deficit goes at the safety threshold"

    def _safety(self, picture: Picture) -> tuple[float, str, str] | None:
        safety_hz = self.protection.safety_hz
        if not self.guarded or (self.outlook and min(self.outlook.hz, picture.hz) > safety_hz + 0.5):
            return None
        assert picture.series
        t, hz = picture.series.samples[-1]
        if hz + min(picture.series.slope(0.08), 0) * (picture.t - t) > safety_hz:
            return None
        found = self.predictor.unaided(picture, self.allocation.ledger, _UNHEARD_TRUST)
        if found is None or found[0].hz > safety_hz:
            return None
        _, then, swing = found
        extra_kw = (then.deficit_kw + _TURN_HZ_S * swing.inertia) / self.predictor.efficacy(then.hz)
        return extra_kw, "safety", f"frequency is at the safety threshold of {safety_hz:g} Hz"

    def _by_bus_load(self, picture: Picture, loads: Loads, extra_kw: float) -> list[str]:
        """The paper's P_sh,i: each bus takes the part of the deficit that it has of the load still on."""
        allocation = self.allocation
        if picture.t - self.safety_t < allocation.settle_s(picture):
            return []
        if picture.t - self.safety_t > 1:
            # Buses that reached the threshold a moment sooner have taken their part; that does not lessen this one's.
            extra_kw += sum(step.kw for step in allocation.ledger.steps if step.t > picture.t)
        self.safety_t = picture.t
        own_kw = loads.books.load_kw - sum(loads.books.shed_kw)
        return loads.choose_by_priority(
            extra_kw * own_kw / max(picture.load_kw - allocation.ledger.shed_kw, own_kw, 1e-6)
        )

    def deficit_kw(self, picture: Picture) -> float | None:
        """The shortfall at nominal frequency, as if nothing had been shed in this event."""
        if self.outlook is None:
            return None
        shed_kw = self.allocation.ledger.shed_kw
        relief_kw = picture.swing(shed_kw, 0).damping_kw_hz * (self.nominal_hz - self.outlook.hz)
        return self.outlook.deficit_kw + relief_kw + shed_kw - sum(self.allocation.before_kw)

    def situation(self, picture: Picture, elapsed_s: float) -> Situation | None:
        if self.outlook is None or picture.series is None:
            return None
        shed_kw = self.allocation.ledger.shed_kw
        swing = picture.swing(shed_kw, elapsed_s)
        return Situation(
            elapsed_s=elapsed_s,
            nominal_hz=self.nominal_hz,
            frequency_hz=picture.hz,
            rocof_hz_s=picture.series.slope(0.1),
            deficit_kw=self.outlook.deficit_kw,
            shed_kw=shed_kw,
            sheddable_kw=sum(picture.pool_kw) + sum(self.allocation.missing_kw) - shed_kw,
            inertia_kw_s_hz=swing.inertia,
            ramp_kw_s=swing.ramp_kw_s,
            headroom_kw=swing.headroom_kw,
            predicted_nadir_hz=self.outlook.nadir_hz,
        )


def _rising(series: Series) -> bool:
    """The short span sees a sharp turn sooner, and needs a steeper rise to stand out from noise."""
    return series.slope(0.08) > _RISING_HZ_S or series.slope(0.04) > 6 * _RISING_HZ_S
