"""The site file's protection, timing and radio settings."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from grid_models.site.table import Address, BusName, Table, unused

Mode = Literal["armed", "monitor", "off"]
Discovery = Literal["exact", "consensus"]
Protocol = Literal["mmst", "deterministic", "round-robin"]
BUILT_IN_STRATEGIES = ("predictive", "dlss", "staged", "single-step", "none")

THRESHOLDS = ("trigger_hz", "safety_hz", "unsafe_hz")

Hertz = Annotated[float, Field(gt=30, lt=70)]
Milliseconds = Annotated[float, Field(ge=0, le=600_000)]


class Stage(Table):
    """One step of a conventional under-frequency relay."""

    hz: Hertz
    """It picks up below this."""
    share: float = Field(gt=0, le=1)
    """Of the bus's rated load, lowest priority first."""
    delay_ms: Milliseconds = 40
    """How long frequency must stay below `hz`."""


class Dlss(Table):
    """The published subgradient method."""

    step_divisor: float = Field(default=20, gt=0)
    """Divides the step size: smaller sheds faster."""
    dual_limit: float = Field(default=1, gt=0, le=1e6, exclude_if=lambda limit: limit == 1)
    """Bounds the dual variable: larger sheds more slowly."""
    update_ms: float = Field(default=80, gt=0, le=10_000)
    """The time between steps."""
    weights: tuple[Annotated[float, Field(gt=0)], ...] = ()
    """By grade, from 1; by default 1, 2, 5, 10, 17, ..."""
    discovery_period_s: float = Field(default=2, gt=0, le=3600)
    """How often consensus discovery starts afresh."""


class Protection(Table):
    """When and how load is shed. Default frequencies scale with `nominal_hz`, from 50 Hz."""

    strategy: str = Field(default="predictive", min_length=1)
    """`predictive`, `dlss`, `staged`, `single-step`, `none`, or a plug-in's name."""
    discovery: Discovery | None = None
    """By default `consensus` under `dlss`, otherwise `exact`."""
    trigger_hz: Hertz = 49.5
    """Below this there is an event."""
    safety_hz: Hertz = 48.0
    """Below this the whole remaining deficit is shed."""
    unsafe_hz: Hertz = 47.5
    """The frequency that must never be reached."""
    unsafe_high_hz: float | None = Field(default=None, gt=30, lt=80, exclude_if=unused)
    """The highest that is safe; by default 3 % above nominal."""
    margin_hz: float = Field(default=0.06, ge=0, le=5)
    """`predictive` aims the nadir this far above `safety_hz`."""
    delay_ms: Milliseconds = 0
    """Delays the strategy, but not the safety threshold."""
    setpoints_wait: bool = Field(default=False, exclude_if=unused)
    """`setpoint` sources wait for the strategy, which costs load."""
    pickup_ms: Milliseconds = 100
    """How long a fall must last, unless power confirms it."""
    ride_through_s: float = Field(default=15, ge=2, le=3600)
    """How long `predictive` lets frequency stay low."""
    continuous_hz: Hertz | None = Field(default=None, exclude_if=unused)
    """Frequency may settle here while there is reserve. By default `trigger_hz` or, with droop or real governors, a
    quarter of the way up to it from `safety_hz`."""
    energy_s: float | None = Field(default=None, ge=10, le=86_400, exclude_if=unused)
    """Load goes so that a needed store lasts this long; by default 300."""
    undervoltage_pu: float = Field(default=0.7, ge=0, lt=1)
    """Below this a bus counts as dead, and sheds nothing."""
    max_rocof_hz_s: float = Field(default=20, gt=0)
    """A faster change is a fault of the meter."""
    shed_vital: bool = False
    """Grade 1 may be shed, last."""
    load_damping: float = Field(default=1, ge=0, le=10)
    """Per-unit change of load with frequency."""
    stages: tuple[Stage, ...] = tuple(Stage(hz=hz, share=0.125) for hz in (49.0, 48.8, 48.6, 48.4))
    """For `staged`. Defaults move to fit between `trigger_hz` and `safety_hz`."""
    backup_stages: tuple[Stage, ...] = (
        Stage(hz=47.85, share=0.15, delay_ms=120),
        Stage(hz=47.7, share=0.15, delay_ms=80),
        Stage(hz=47.55, share=1.0, delay_ms=60),
    )
    """Local stages. Defaults move to fit between `safety_hz` and `unsafe_hz`."""
    grid_stages: tuple[Stage, ...] = ()
    """The only stages that apply on the grid."""
    dlss: Dlss = Dlss()
    """Settings of the `dlss` strategy and of consensus discovery."""

    @classmethod
    def scaled_defaults(cls, nominal_hz: float) -> dict[str, Any]:
        """The default frequencies, at the same per-unit values, for another nominal frequency."""
        base = cls()

        def scale(hz: float) -> float:
            return round(hz * nominal_hz / 50, 3)

        values: dict[str, Any] = {key: scale(getattr(base, key)) for key in THRESHOLDS}
        for key in ("stages", "backup_stages"):
            values[key] = [stage.model_dump() | {"hz": scale(stage.hz)} for stage in getattr(base, key)]
        return values

    @classmethod
    def defaults_beside(cls, given: Mapping[str, Any], nominal_hz: float) -> dict[str, Any]:
        """``scaled_defaults``, with stages that suit the thresholds in ``given``.

        Stages that still fit stay, so that a file keeps the meaning that it had while they were fixed.
        """
        usual = cls.scaled_defaults(nominal_hz)
        try:
            hz = {key: float(given.get(key, usual[key])) for key in THRESHOLDS}
        except (TypeError, ValueError, OverflowError):
            return usual
        if not 30 < hz["unsafe_hz"] < hz["safety_hz"] < hz["trigger_hz"] < 70:
            return usual  # Validation names what is wrong.
        # A backup stage at the safety threshold itself would race it.
        highest = {"stages": hz["trigger_hz"], "backup_stages": math.nextafter(hz["safety_hz"], 0)}
        for key, top, bottom in (("stages", "trigger_hz", "safety_hz"), ("backup_stages", "safety_hz", "unsafe_hz")):
            if not all(hz[bottom] < stage["hz"] <= highest[key] for stage in usual[key]):
                stretch = (hz[top] - hz[bottom]) / (usual[top] - usual[bottom])
                for stage in usual[key]:
                    stage["hz"] = min(round(hz[top] - (usual[top] - stage["hz"]) * stretch, 4), highest[key])
        return usual

    @property
    def discovery_method(self) -> Discovery:
        return self.discovery or ("consensus" if self.strategy == "dlss" else "exact")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.unsafe_hz < self.safety_hz < self.trigger_hz:
            raise ValueError(
                f"unsafe_hz ({self.unsafe_hz:g}) < safety_hz ({self.safety_hz:g}) < trigger_hz ({self.trigger_hz:g}) "
                "must hold"
            )
        if self.safety_hz + self.margin_hz >= self.trigger_hz:
            raise ValueError("safety_hz + margin_hz must be below trigger_hz")
        if self.continuous_hz is not None and not self.safety_hz < self.continuous_hz <= self.trigger_hz:
            raise ValueError("continuous_hz must be above safety_hz, and no higher than trigger_hz")
        for stage in self.backup_stages:
            if stage.hz >= self.safety_hz:
                raise ValueError(f"backup_stages: {stage.hz:g} Hz is not below safety_hz ({self.safety_hz:g})")
        return self


class Restoration(Table):
    """How shed load returns."""

    automatic: bool = True
    """If false, load returns only on an operator's word."""
    hold_s: float = Field(default=60, ge=1)
    """How long frequency must first be healthy."""
    step_s: float = Field(default=5, ge=1)
    """The pause between steps."""
    reserve_factor: float = Field(default=1.25, ge=1)
    """The reserve needed, as a multiple of the returning load."""


class Timing(Table):
    """How quick the devices are, for the controller and the test plant alike."""

    poll_ms: float = Field(default=20, ge=5, le=1000)
    """How often devices are read."""
    meter_refresh_ms: float = Field(default=20, ge=5, le=2000)
    """How often frequency and voltage are renewed."""
    meter_delay_ms: float = Field(default=40, ge=0, le=2000)
    """How old they then are."""
    power_refresh_ms: float | None = Field(default=None, ge=5, le=2000)
    """For power; by default `meter_refresh_ms`."""
    power_delay_ms: float | None = Field(default=None, ge=0, le=2000)
    """For power; by default `meter_delay_ms`."""
    status_delay_ms: float | None = Field(default=None, ge=0, le=2000)
    """For statuses; by default they are as old as measurements."""
    status_poll_ms: float | None = Field(default=None, ge=1, le=1000)
    """For contacts; by default `poll_ms`."""
    breaker_ms: float = Field(default=40, ge=0, le=2000)
    """From a trip command to open contacts."""
    frequency_step_hz: float = Field(default=0.001, gt=0, le=0.2)
    """Resolution of the coarsest frequency meter."""
    frozen_ms: Milliseconds = 200
    """A frequency unchanged this long, and ten refreshes, is frozen; 0 is never."""

    @property
    def power_refresh_s(self) -> float:
        return (self.power_refresh_ms or self.meter_refresh_ms) / 1000

    @property
    def power_delay_s(self) -> float:
        return (self.meter_delay_ms if self.power_delay_ms is None else self.power_delay_ms) / 1000

    @property
    def status_refresh_s(self) -> float:
        """A status with a delay of its own waits for no meter's refresh."""
        return self.meter_refresh_ms / 1000 if self.status_delay_ms is None else 0.0

    @property
    def status_delay_s(self) -> float:
        return (self.meter_delay_ms if self.status_delay_ms is None else self.status_delay_ms) / 1000

    @property
    def status_poll_s(self) -> float:
        return (self.status_poll_ms or self.poll_ms) / 1000

    @model_serializer(mode="wrap")
    def _without_unset(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Daemons compare digests of these settings, and one of an earlier release lacks the optional keys."""
        return {key: value for key, value in dump(self).items() if value is not None}


class Radio(Table):
    """The network between daemons."""

    links: tuple[tuple[BusName, BusName], ...] | None = None
    """Pairs of buses that hear each other; by default, the lines."""
    protocol: Protocol = "mmst"
    """The slot schedule."""
    slot_ms: float = Field(default=5, ge=1, le=1000)
    """Length of one TDMA slot."""
    multicast: Address | None = None
    """`group:port`, in place of unicast to each neighbour's `peer`."""
    in_slots_only: bool = Field(default=False, exclude_if=unused)
    """No frame goes out of turn, even with news of a loss."""
    key_file: str | None = None
    """The site key."""
