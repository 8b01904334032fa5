"""Everything that goes into an agent and comes out of it.

``t`` is the driver's monotonic clock in seconds, and never decreases from one input to the next. Nobody changes a
message once it is made; they are not frozen only because frozen dataclasses are slow to build.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

from controller.plugin_api import Situation
from grid_models.site.settings import Mode

Value = float | bool | None


@dataclass(slots=True)
class Memory:
    """What must outlive a restart."""

    opened: dict[str, str] = field(default_factory=dict)
    """The loads that this agent was seen to open, each with the rule that did it. It closes no others."""
    turns: dict[str, int] = field(default_factory=dict)
    """How often each load has been shed and has returned."""
    inhibited: list[str] = field(default_factory=list)
    mode: Mode | None = None
    """The mode that an operator set. It holds until the site file's own mode changes from ``site_mode``."""
    site_mode: Mode | None = None
    commanded: dict[str, tuple[str, float]] = field(default_factory=dict)
    """Trips that are not read back yet: the rule, and the UTC time up to which an opening is theirs."""
    switched_off: list[str] = field(default_factory=list)
    """The loads that are known to have been opened by someone else."""
    held: list[str] = field(default_factory=list)
    """Those of ``opened`` and ``commanded`` that return only when an operator closes them by name."""
    unacknowledged: dict[str, tuple[str, float]] = field(default_factory=dict)
    """The alarms that wait for an operator though their cause may pass: the text, and since what UTC time."""


@dataclass(slots=True)
class Start:
    """The first input of a new agent. UTC is ``t + utc_offset_s``."""

    t: float
    utc_offset_s: float
    memory: Memory = field(default_factory=Memory)


@dataclass(slots=True)
class Clock:
    """The system clock has moved against the monotonic one, by half a millisecond or more."""

    t: float
    utc_offset_s: float


@dataclass(slots=True)
class Tick:
    """``Agent.deadline`` has come."""

    t: float


@dataclass(slots=True)
class Reading:
    """One poll of one device, acquired ``age_s`` before ``t``, under the names in ``grid_models.site.signals``.

    Every measurement of the device is present. A status is present only where it differs from the last one
    reported. None means no value: the device said so or, with all its points None, it has stopped answering.
    """

    t: float
    values: dict[str, Value]
    age_s: float = 0.0


@dataclass(slots=True)
class Received:
    """An authentic, fresh frame from bus number ``sender``, without its envelope."""

    t: float
    sender: int
    payload: bytes


Action = Literal["arm", "monitor", "off", "inhibit", "release", "shed", "restore", "acknowledge", "open", "close"]


@dataclass(slots=True)
class Command:
    """An operator's word to this bus. It is answered by one ``command`` record with ``accepted`` and ``result``.

    ``target`` is the load of ``inhibit`` and ``release``, or the alarm of ``acknowledge`` (None for all). ``shed``
    takes ``kw`` at this bus, ``grade`` for that grade and all of lower priority, or ``loads`` by name. ``restore``
    with ``force`` does not wait for reserve. ``open`` and ``close`` take a load; ``close`` may be forced too, and is
    refused if ``shown``, the ``LoadStatus.state`` that the operator confirmed, no longer holds.
    """

    t: float
    who: str
    action: Action
    target: str | None = None
    kw: float | None = None
    grade: int | None = None
    force: bool = False
    shown: str | None = None
    loads: list[str] | None = None


@dataclass(slots=True)
class Advice:
    """A plug-in's answer to a ``Consult``: the total to have shed across the island, or why there is none."""

    t: float
    shed_kw: float | None
    error: str | None = None


@dataclass(slots=True)
class Condition:
    """A fault that the driver sees, to be raised or cleared as an alarm. ``alarm`` is ``code`` or ``code:subject``."""

    t: float
    alarm: str
    active: bool
    detail: str = ""


@dataclass(slots=True)
class WriteFailed:
    """A ``Switch`` for this load did not reach its device, or the device refused it."""

    t: float
    load: str
    error: str
    maybe_done: bool = True
    """False only if it is certain that the write did nothing."""


Input = Start | Clock | Tick | Reading | Received | Command | Advice | Condition | WriteFailed


@dataclass(slots=True)
class Switch:
    """Open or close these loads' breakers. Only an armed agent gives it."""

    loads: tuple[str, ...]
    close: bool


@dataclass(slots=True)
class Setpoint:
    generator: str
    kw: float


@dataclass(slots=True)
class Send:
    """Seal and send now: to bus number ``to``, or to all neighbours."""

    payload: bytes
    to: int | None = None


RecordKind = Literal[
    "start", "event-start", "event-end", "estimate", "trip", "restore", "breaker", "alarm", "alarm-clear",
    "command", "group", "tie",
]  # fmt: skip


@dataclass(slots=True)
class Record:
    """One line of the sequence of events, at the time of the input that caused it. ``data`` is plain JSON.

    ``trip``: ``loads``, ``kw``, ``rule``, ``executed`` (false in monitor mode) and the keys of ``estimate``.
    ``estimate``, every 100 ms or so of an event, for plots rather than for reading: ``frequency_hz``,
    ``rocof_hz_s``, ``voltage_pu``, ``deficit_kw`` (as if nothing were shed), ``evidence``, ``predicted_nadir_hz``
    (if no more were shed), ``required_kw`` and ``shed_kw`` (across the island), ``total_load_kw`` (as discovered),
    ``heard``, ``data_age_ms``. Any of them may be None.
    ``restore``: ``loads``, ``kw``. ``breaker`` (status changed): ``loads``, ``closed``.
    ``alarm`` and ``alarm-clear``: ``alarm``. ``command``: ``who``, ``action``, ``accepted``, ``result``.
    """

    kind: RecordKind
    text: str
    data: dict[str, Any] = field(default_factory=dict)


@dataclass(slots=True)
class Remember:
    """Store this, off the control path, and hand it back in the next ``Start``."""

    memory: Memory


@dataclass(slots=True)
class Consult:
    """Ask the site's plug-in, without waiting for it; the answer comes back as ``Advice``."""

    situation: Situation


Output = Switch | Setpoint | Send | Record | Remember | Consult
