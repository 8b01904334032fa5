"""The child process of ``past``: ``FOLDER`` lists the events, and ``FOLDER SINCE_MS UNTIL_MS`` gives frames.

Frames show what the bus knew and did at the time, whichever core it then ran.
"""

import gzip
import math
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec

from controller.agent import CORE_VERSION, Agent
from controller.child import stand_back
from controller.journal import format as fmt
from controller.journal.history import list_events, read_excerpt
from controller.journal.reader import JournalFile, StoredSetup, open_each
from controller.services.page_status import load_list, page_status
from controller.services.past import MAX_BYTES
from controller.services.recorded_status import RecordedStatus
from grid_models.errors import InputError
from grid_models.site import signals

_EVENTS = 200
_FRAMES = 400
_POINTS = 3000
_RECORDS = 1000
# A saved state to resume from comes at least this often.
_LEAD_MS = 3000


def read_frames(folder: Path, since_ms: int, until_ms: int) -> dict[str, Any]:
    """``frames`` are [utc_ms, the keys of ``page_status`` that have changed]. A recording has one every ``step_ms``."""
    problems: list[str] = []
    step_ms = max((until_ms - since_ms) // _FRAMES, 100)
    frames = []
    last: dict[str, Any] = {}
    names = None
    for journal in open_each(folder, problems):
        for status in _statuses(journal, since_ms, until_ms, step_ms):
            now = page_status(status)
            changes = {key: value for key, value in now.items() if key not in last or last[key] != value}
            if names != (names := [load["name"] for load in status["loads"]]):
                changes["load_list"] = load_list(status)
            frames.append((round(status["utc_s"] * 1000), changes))
            last = now
    excerpt = read_excerpt(folder, since_ms, until_ms, [])
    series = next(iter(excerpt.readings.values())).get(signals.FREQUENCY, [])
    records = [entry for entry in excerpt.entries if entry.kind != "estimate"]
    if len(records) > _RECORDS:
        problems.append(f"only the first {_RECORDS} of {len(records)} records are shown")
    return {
        "step_ms": step_ms,
        "frames": frames,
        "frequency": [
            (round(t), None if hz is None else round(hz, 3)) for t, hz in series[:: len(series) // _POINTS + 1]
        ],
        "records": [{"utc_s": e.utc_ms / 1000, "kind": e.kind, "text": e.text} for e in records[:_RECORDS]],
        "problems": problems,
    }


class _ReplayedStatus:
    """As ``RecordedStatus``, for this core's own journals. Running it again shows all that the bus knew."""

    def __init__(self, setup: StoredSetup, state: bytes | None) -> None:
        self._agent = Agent(setup.site, setup.bus, state)

    def step(self, message: fmt.Encoded, outputs: list[fmt.Encoded]) -> None:
        self._agent.step(fmt.decode_input(message))

    def status(self, t: float, utc_offset_s: float) -> Mapping[str, Any]:
        return self._agent.status(t)


def _statuses(journal: JournalFile, since_ms: int, until_ms: int, step_ms: int) -> Iterator[Mapping[str, Any]]:
    setups = journal.setups()
    bus: _ReplayedStatus | RecordedStatus | None = None
    expected, shown_ms = None, -math.inf
    for row in journal.chunks(between_ms=(since_ms - _LEAD_MS, until_ms)):
        try:
            if row.checksum != row.expected_checksum():
                raise ValueError("they were changed or damaged")
            steps = fmt.unpack_steps(row.steps)
            if bus is None or expected != (row.recording, row.number):
                bus = _resume(setups[row.setup], row, steps)
            if bus is None:
                continue
            expected, offset_s = (row.recording, row.number + 1), row.utc_offset_s
            for message, outputs in steps:
                t, offset_s = fmt.time_of(message, offset_s)
                bus.step(message, outputs)
                news = any(name == "Record" and output["kind"] != "estimate" for name, output in outputs)
                utc_ms = (t + offset_s) * 1000
                if since_ms - step_ms <= utc_ms <= until_ms and utc_ms - shown_ms >= (0 if news else step_ms):
                    shown_ms = utc_ms
                    if status := bus.status(t, offset_s):
                        yield status
        except Exception as error:  # The inputs are from a file. Go on from the next saved state.
            bus = None
            journal.note_damage(f"some inputs cannot be replayed: {error!s:.200}")


def _resume(setup: StoredSetup, row: fmt.ChunkRow, steps: list[fmt.Step]) -> _ReplayedStatus | RecordedStatus | None:
    kind = _ReplayedStatus if setup.core_version == CORE_VERSION else RecordedStatus
    if row.state:
        return kind(setup, fmt.inflate(row.state))
    return kind(setup, None) if steps and steps[0][0][0] == "Start" else None


def main(folder: str, *span_ms: str) -> None:
    stand_back()
    try:
        if span_ms:
            answer = read_frames(Path(folder), *map(int, span_ms))
        else:
            answer = {"events": list_events(Path(folder))[-_EVENTS:]}
    except InputError as error:
        sys.exit(str(error))
    body = gzip.compress(msgspec.json.encode(answer))
    if len(body) > MAX_BYTES:
        sys.exit("the event is too large to send; use `gridshed report` on the state folder")
    sys.stdout.buffer.write(body)


if __name__ == "__main__":
    main(*sys.argv[1:])
