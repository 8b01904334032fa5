"""Feed a journal's inputs to the controller core again, and compare all that comes out with what was recorded.

Only the core that wrote a recording can repeat it. Of another core's, the checksums and the timeline are checked.
"""

import json
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import msgspec

from controller.agent import CORE_VERSION, Agent
from controller.journal import format as fmt
from controller.journal.reader import (
    DamagedJournalError,
    Entry,
    JournalFile,
    Span,
    StoredSetup,
    find_journals,
    parse_data,
    utc_text,
)
from grid_models.errors import InputError

Aspect = Literal["checksum", "command", "output", "state", "timeline"]


@dataclass(frozen=True, slots=True)
class Difference:
    bus: str
    utc_ms: int
    aspect: Aspect
    text: str
    input: str | None = None
    recorded: str | None = None
    replayed: str | None = None

    def document(self) -> dict[str, Any]:
        return {"utc": utc_text(self.utc_ms), **msgspec.to_builtins(self)}


@dataclass
class BusReplay:
    """What came of one journal."""

    path: Path
    bus: str
    inputs: int = 0
    commands: int = 0
    """Breaker commands re-derived, one for each load."""
    decisions: int = 0
    """Trips and restores re-derived, which in monitor mode give no command."""
    unchecked: int = 0
    """Trips and restores of the timeline whose inputs should be there, and could not be replayed."""
    expired: int = 0
    """Trips and restores whose inputs retention has deleted."""
    other_cores: Counter[int] = field(default_factory=Counter)
    """By version, the inputs that another core recorded. They are checked, but not replayed."""
    differences: list[Difference] = field(default_factory=list)
    """The first of each aspect, in the order found."""
    damage: list[str] = field(default_factory=list)

    @property
    def identical(self) -> bool:
        nothing_replayed = not self.inputs and not self.complete
        return not (self.differences or self.unchecked or nothing_replayed)

    @property
    def complete(self) -> bool:
        return not (self.damage or self.unchecked or self.expired or self.other_cores)

    @property
    def intact(self) -> bool:
        """Whether the journal is as it was written, which does not depend on the core."""
        changed = any(difference.aspect in ("checksum", "timeline") for difference in self.differences)
        return not (changed or self.damage or self.unchecked)


def replay_run(run: Path, bus: str | None = None, between_ms: Span = None) -> list[BusReplay]:
    """Replay each journal under ``run``, or only the one of ``bus``; all recordings, or those that touch a span."""
    results, paths, ruined = [], find_journals(run), []
    for path in paths:
        try:
            with JournalFile(path) as journal:
                setups = journal.setups()
                name = list(setups.values())[-1].bus if setups else path.resolve().parent.name
                if bus in (None, name):
                    results.append(_Replay(journal, setups, name).run(between_ms))
        except DamagedJournalError as error:
            ruined.append(str(error))
            if bus in (None, path.parent.name):
                results.append(BusReplay(path, path.parent.name, damage=[str(error).removeprefix(f"{path}: ")]))
    if len(ruined) == len(paths):
        raise InputError(ruined[0])
    if not results:
        raise InputError(f"{run}: there is no journal of bus {bus!r}")
    return results


class _Replay:
    """An agent is built once for each recording. Later snapshots only check it, unless it was lost to damage."""

    def __init__(self, journal: JournalFile, setups: dict[str, StoredSetup], bus: str) -> None:
        self._journal = journal
        self._setups = setups
        self._result = BusReplay(journal.path, bus)
        self._agent: Agent | None = None
        self._last: fmt.ChunkRow | None = None
        self._utc_ms = 0
        self._utc_offset_s = 0.0
        self._lines: dict[tuple[int | None, int | None], list[Entry]] = defaultdict(list)

    def run(self, between_ms: Span) -> BusReplay:
        journal, result = self._journal, self._result
        within = list(journal.entries(between_ms=between_ms))
        result.expired = sum(entry.recording is None and entry.kind in fmt.DECISIONS for entry in within)
        wanted = None
        if between_ms:
            wanted = {entry.recording for entry in within} | {row.recording for row in journal.chunks(between_ms)}
            within = [entry for entry in journal.entries() if entry.recording in wanted]
        for entry in within:
            if entry.recording is not None:
                self._lines[entry.recording, entry.chunk].append(entry)
        for row in journal.chunks():
            if wanted is not None and row.recording not in wanted:
                continue
            self._utc_ms, self._utc_offset_s = row.utc_ms, row.utc_offset_s
            self._check_chain(row)
            try:
                self._replay(row)
            except _UnreplayableError as error:
                self._agent = None
                self._damaged(str(error))
        result.unchecked = sum(entry.kind in fmt.DECISIONS for lines in self._lines.values() for entry in lines)
        result.damage[:0] = journal.damage
        return result

    def _check_chain(self, row: fmt.ChunkRow) -> None:
        last, self._last = self._last, row
        # A file that is cut short usually ends in half a chunk. That is damage, and says nothing of the controller.
        if row.checksum != row.expected_checksum() and not (self._journal.damage and _decode(row) is None):
            self._differ(
                "checksum", f"the inputs in chunk {row.number} were changed or damaged after they were written"
            )
        if last is None or last.recording != row.recording:
            self._agent = None
            return
        if row.number != last.number + 1:
            self._agent = None
            self._damaged(f"inputs are missing between {utc_text(last.utc_ms)} and {utc_text(row.utc_ms)}")
        # The writer chains what it commits, so inputs that it had to drop leave a gap but no broken link.
        if row.previous != last.checksum and not self._journal.damage:
            self._differ(
                "checksum", f"inputs before chunk {row.number} were changed or removed after they were written"
            )

    def _replay(self, row: fmt.ChunkRow) -> None:
        if (decoded := _decode(row)) is None:
            raise _UnreplayableError(f"the inputs from {utc_text(row.utc_ms)} cannot be decoded")
        state, steps = decoded
        setup = self._setups.get(row.setup)
        if setup is None:
            raise _UnreplayableError("the settings that go with some inputs are missing")
        if setup.core_version == CORE_VERSION:
            agent = self._resume(setup, state, steps)
        else:
            agent = None
            self._result.other_cores[setup.core_version] += len(steps)
        records = []
        for encoded, recorded in steps:
            self._keep_time(encoded)
            if agent:
                self._step(agent, encoded, recorded)
            records += [(self._utc_ms, fields) for name, fields in recorded if name == "Record"]
        self._compare_timeline(self._lines.pop((row.recording, row.number), []), records)

    def _resume(self, setup: StoredSetup, state: bytes | None, steps: list[fmt.Step]) -> Agent:
        if self._agent is not None and state is not None:
            self._compare_state(self._agent, state)
        elif state is not None or (steps and steps[0][0][0] == "Start"):
            self._agent = self._new_agent(setup, state)
        if self._agent is None:
            raise _UnreplayableError("some inputs were skipped, for want of a saved state to resume from")
        return self._agent

    def _new_agent(self, setup: StoredSetup, state: bytes | None) -> Agent:
        try:
            return Agent(setup.site, setup.bus) if state is None else Agent(setup.site, setup.bus, state)
        except Exception as error:  # The state is from a file.
            cause = type(error).__name__ if isinstance(error, ValueError) else f"{error!s:.200}"
            raise _UnreplayableError(f"this controller cannot resume from the saved state ({cause})") from None

    def _keep_time(self, encoded: fmt.Encoded) -> None:
        try:
            t, self._utc_offset_s = fmt.time_of(encoded, self._utc_offset_s)
            self._utc_ms = round((t + self._utc_offset_s) * 1000)
        except (KeyError, TypeError, ValueError, OverflowError):
            raise _UnreplayableError(f"an input ({encoded[0]:.40}) has no readable time") from None

    def _step(self, agent: Agent, encoded: fmt.Encoded, recorded: list[fmt.Encoded]) -> None:
        try:
            message = fmt.decode_input(encoded)
        except (KeyError, TypeError):
            raise _UnreplayableError(f"an input ({encoded[0]:.40}) is not one that this release can replay") from None
        try:
            outputs = fmt.encode_outputs(agent.step(message))
        except Exception as error:  # If the daemon's failed too, that is the faithful result.
            outputs = fmt.encode_failure(error)
        self._result.inputs += 1
        if not recorded and outputs == fmt.NO_OUTPUTS:
            return
        replayed = msgspec.msgpack.decode(outputs, type=list[fmt.Encoded])
        self._result.commands += sum(len(fields["loads"]) for name, fields in replayed if name == "Switch")
        self._result.decisions += sum(name == "Record" and f["kind"] in fmt.DECISIONS for name, f in replayed)
        # As bytes, since NaN equals nothing.
        if fmt.encode(recorded) == outputs:
            return
        before, after = ([output for output in side if output[0] == "Switch"] for side in (recorded, replayed))
        if before != after:
            self._differ("command", "a breaker command differs", _show([encoded]), _show(before), _show(after))
            return
        before, after = [o for o in recorded if o not in replayed], [o for o in replayed if o not in recorded]
        self._differ("output", "an output differs", _show([encoded]), _show(before), _show(after))

    def _compare_state(self, agent: Agent, recorded: bytes) -> None:
        replayed = agent.snapshot()
        if recorded == replayed or any(known.aspect == "state" for known in self._result.differences):
            return
        try:
            found = _first_unequal(agent.labelled(recorded), agent.labelled(replayed), "state")
        except (ValueError, RecursionError):
            found = ("state", "unreadable", "readable")
        if found:
            place, before, after = found
            self._differ("state", f"the controller's {place} differs", None, f"{before!r:.200}", f"{after!r:.200}")

    def _compare_timeline(self, lines: list[Entry], records: list[tuple[int, dict[str, Any]]]) -> None:
        """What ``events`` and ``report`` show must be what the checked outputs say."""
        known = [
            (utc_ms, fields.get("kind"), fields.get("text"), _as_stored(fields.get("data")))
            for utc_ms, fields in records
        ]
        for line in lines:
            shown = (line.utc_ms, line.kind, line.text, line.data)
            if shown in known and line.bus == self._result.bus:
                known.remove(shown)
            else:
                self._utc_ms = line.utc_ms
                self._differ("timeline", "a line of the timeline is not what the controller gave", None, line.text)
        if any(kind in fmt.DECISIONS for _, kind, _, _ in known):
            self._damaged("the timeline lacks a trip or restore that the inputs hold")

    def _differ(self, aspect: Aspect, text: str, *details: str | None) -> None:
        result = self._result
        if all(known.aspect != aspect for known in result.differences):
            result.differences.append(Difference(result.bus, self._utc_ms, aspect, text, *details))

    def _damaged(self, what: str) -> None:
        if what not in self._result.damage and len(self._result.damage) < 10:
            self._result.damage.append(what)


class _UnreplayableError(Exception):
    """Replay must skip to the next saved state."""


def _decode(row: fmt.ChunkRow) -> tuple[bytes | None, list[fmt.Step]] | None:
    try:
        return None if row.state is None else fmt.inflate(row.state), fmt.unpack_steps(row.steps)
    except ValueError:
        return None


def _as_stored(data: object) -> object:
    return parse_data(json.dumps(data, default=str, skipkeys=True))


def _show(messages: list[fmt.Encoded]) -> str:
    def plain(value: object) -> str:
        return value.hex() if isinstance(value, bytes) else repr(value)

    shown = [f"{name}({', '.join(f'{k}={plain(v)}' for k, v in fields.items())})" for name, fields in messages]
    text = "; ".join(shown) or "nothing"
    return text if len(text) <= 600 else text[:600] + "..."


def _first_unequal(a: Any, b: Any, place: str) -> tuple[str, Any, Any] | None:
    if isinstance(a, dict) and isinstance(b, dict) and a.keys() == b.keys():
        inner = (_first_unequal(a[key], b[key], f"{place}.{key}") for key in a)
    elif isinstance(a, list) and isinstance(b, list) and len(a) == len(b):
        inner = (_first_unequal(x, y, f"{place}[{n}]") for n, (x, y) in enumerate(zip(a, b, strict=True)))
    else:
        return None if a == b or (a != a and b != b) else (place, a, b)
    return next(filter(None, inner), None)
