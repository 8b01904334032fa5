"""What an agent shows of itself to operators, SCADA and metrics. Plain JSON."""

from typing import Literal, NotRequired, TypedDict

from grid_models.site.settings import Mode


class AlarmStatus(TypedDict):
    alarm: str
    text: str
    since_utc_s: float
    acknowledged: bool
    priority: NotRequired[str]
    passed: NotRequired[bool]
    """Its cause has gone."""


class LoadStatus(TypedDict):
    name: str
    grade: int
    kw: float
    closed: bool | None
    shed: bool
    """Opened by this agent."""
    inhibited: bool
    failed: bool
    sheddable: bool
    state: NotRequired[str]
    """See ``Breaker.standing``. A daemon that does not give it has no ``open`` and ``close``."""
    held: NotRequired[bool]
    """Present while it is off by an operator's ``open``, which no restoration undoes."""
    took_ms: NotRequired[float]
    """From the last command to the status that confirmed it, if one has."""


class SourceStatus(TypedDict):
    name: str
    kw: float | None
    closed: bool | None
    soc_percent: NotRequired[float | None]


class Contingency(TypedDict):
    """What would happen if one source were lost now."""

    source: str
    """``tie:BUS``, ``generator:NAME`` or ``line:A-B``."""
    kw: float | None
    armed: bool
    """Both contacts are sound and the answer is fresh, so the fast trip would act."""
    stale: bool
    shed_kw: float
    """Across the island."""
    loads: list[str]
    """Those that would go at this bus."""
    nadir_hz: float | None
    reserve_kw: float
    """Of the sources that would be left."""
    survivable: bool


class Status(TypedDict):
    bus: str
    utc_s: float
    mode: Mode
    strategy: str
    state: Literal["normal", "event", "shed", "restoring"]
    frequency_hz: float | None
    frequency_source: str | None
    """The bus whose reading is in use."""
    meter: str
    """``good``, or why this bus's own frequency reading is not used."""
    rocof_hz_s: float | None
    voltage_pu: float | None
    grid: Literal["connected", "islanded", "unknown"]
    deficit_kw: float
    required_kw: float
    """Across the island, as is ``island_shed_kw``."""
    island_shed_kw: float
    shed_kw: float
    sheddable_kw: float
    """At this bus, as is ``shed_kw``."""
    heard: dict[str, float]
    """The buses whose data is in the totals, each with an upper bound on its age in ms."""
    links: dict[str, bool]
    """Each radio neighbour, and whether it is being heard."""
    lines: dict[str, bool]
    """Each line with a breaker, and whether it is closed."""
    tie: SourceStatus | None
    generators: list[SourceStatus]
    loads: list[LoadStatus]
    alarms: list[AlarmStatus]
    reserve_kw: NotRequired[float]
    """The unused continuous rating of the island's sources. An older daemon gives no key that is not required."""
    restore_in_s: NotRequired[float | None]
    """The wait until this bus's next load may return."""
    contingencies: NotRequired[list[Contingency]]
    counters: dict[str, int]
    """``frames_sent``, ``frames_received``, ``frames_malformed``, ``slots_missed``, ``trips`` and ``events``."""
