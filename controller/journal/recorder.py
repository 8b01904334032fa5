"""The journal's part of the control path: choose what to keep, and append it to memory."""

import json
import math
import secrets
import threading
import zlib
from collections import deque
from pathlib import Path
from typing import Protocol

from controller.journal import format as fmt
from controller.journal.store import Chunk, Item, Line, Setup
from controller.journal.writer import Writer
from controller.messages import Clock, Input, Output, Record, Start, Switch
from grid_models.site.schema import Site

SNAPSHOT_EVERY_S = 1.0
CHUNK_S = 0.2
MAX_RING_BYTES = 4 * 2**20
_SNAPSHOT_ROOM_S = 0.002
_TRIGGERS = fmt.DECISIONS | {"event-start", "event-end", "command"}


class Core(Protocol):
    """What the journal needs of an agent."""

    @property
    def deadline(self) -> float: ...
    @property
    def in_event(self) -> bool: ...
    def step(self, message: Input) -> list[Output]: ...
    def snapshot(self) -> bytes: ...


class Journal:
    """Steps an agent and records it in ``folder/journal.sqlite``.

    In quiet times inputs go into a ring in memory. An event, trip, restore or command sends the ring to the disk,
    and all that follows until ``journal.after_s`` has passed. With ``blocking``, for virtual time, there is no
    thread and nothing is dropped; the last second is written only by ``close``.
    """

    def __init__(self, folder: Path | str, site: Site, bus_name: str, blocking: bool = False) -> None:
        self.path = Path(folder) / fmt.FILE_NAME
        self._site = site
        self._bus = bus_name
        self._blocking = blocking
        self._writer = Writer(self.path, bus_name, site.journal, blocking)
        self._lock = threading.Lock()
        self._closed = self._snapshot_failed = False
        self._agent: Core | None = None
        self._t = self._utc_offset_s = 0.0
        self._chunk = Chunk(0.0, 0.0, Setup("", b"", 0))
        self._lines: list[Line] = []  # Records that go to the disk together with the open chunk.
        self._ring: deque[Chunk] = deque()
        self._recording: int | None = None
        self._number = 0
        self._snapshot_t = self._trigger_t = self._active_t = -math.inf
        _site_json(site)

    @property
    def fault(self) -> str | None:
        """Why the journal is not being written, while that is so."""
        return self._writer.fault

    def step(self, agent: Core, message: Input) -> list[Output]:
        """``agent.step(message)``, recorded. It never waits for the disk."""
        with self._lock:
            if self._closed:
                return agent.step(message)
            if isinstance(message, Start):
                self._begin(agent, message)
            elif isinstance(message, Clock):
                self._utc_offset_s = message.utc_offset_s
            self._t = message.t
            # Encoded first, because the agent may keep and change what it is given, such as Start's memory.
            encoded = fmt.encode_input(message)
            try:
                outputs = agent.step(message)
            except Exception as error:
                self._append(encoded, fmt.encode_failure(error))
                self._trigger()
                self._cut()
                raise
            self._append(encoded, fmt.encode_outputs(outputs) if outputs else fmt.NO_OUTPUTS)
            self._keep(agent, outputs)
            return outputs

    def prune(self) -> None:
        """Have the limits of age and size applied. The writer does that; a daemon does not wait for it."""
        if self._agent and not self._closed:
            self._writer.prune()

    def close(self) -> None:
        """Write what is left, waiting at most a few seconds for a stuck disk."""
        with self._lock:
            if self._closed:
                return
            self._closed = True
            self._end_recording()
        self._writer.close()

    def _begin(self, agent: Core, start: Start) -> None:
        from controller.agent import CORE_VERSION  # Here, so that reading a journal does not load the core.

        self._end_recording()
        self._ring.clear()
        self._agent = agent
        self._site = getattr(agent, "site", self._site)  # A reload brings new settings to the same journal.
        self._writer.limits = self._site.journal
        self._t = self._snapshot_t = start.t
        self._utc_offset_s = start.utc_offset_s
        self._trigger_t = self._active_t = -math.inf
        head = f'{{"bus":{json.dumps(self._bus)},"core_version":{CORE_VERSION},"site":'
        document = head.encode() + _site_json(self._site) + b"}"
        setup = Setup(fmt.digest(document), zlib.compress(document, 1), self._now_ms())
        self._chunk = Chunk(start.t, start.utc_offset_s, setup)
        self._writer.put([setup])
        self._state()  # A process's first snapshot takes tens of milliseconds, better spent now than in a slot.
        self._writer.prune()

    def _append(self, encoded_input: bytes, encoded_outputs: bytes) -> None:
        self._chunk.steps += b"\x92" + encoded_input + encoded_outputs
        self._chunk.count += 1

    def _keep(self, agent: Core, outputs: list[Output]) -> None:
        t, limits = self._t, self._site.journal
        urgent = False
        for output in outputs:
            if isinstance(output, Record):
                self._lines.append(Line.of(output, self._now_ms(), self._bus))
                urgent |= output.kind != "estimate"
                if output.kind in _TRIGGERS:
                    self._trigger()
            elif isinstance(output, Switch):
                urgent = True
                self._trigger()
        if agent.in_event and t - self._trigger_t < limits.max_event_s:
            self._active_t = t

        # A snapshot takes a millisecond, so it waits for a moment when it delays no output and no slot.
        overdue_s = t - self._snapshot_t - SNAPSHOT_EVERY_S
        idle = overdue_s >= 0 and not outputs and agent.deadline - t > _SNAPSHOT_ROOM_S
        if idle or (overdue_s > SNAPSHOT_EVERY_S / 2 and not urgent):
            self._snapshot_t = t
            self._cut(self._state())
            if t - self._active_t > limits.after_s and self._recording is not None:
                self._stop_recording()
            if self._blocking:
                self._writer.flush()
        elif self._recording is None:
            self._send_lines()
        elif urgent or t - self._chunk.t >= CHUNK_S:
            self._cut()

    def _trigger(self) -> None:
        self._trigger_t = self._active_t = self._t
        if self._recording is None:
            self._recording, self._number = secrets.randbits(62), 0
            self._writer.put([self._numbered(chunk) for chunk in self._ring])
            self._ring.clear()

    def _cut(self, state: bytes | None = None) -> None:
        """Close the open chunk, and open the next with this state."""
        chunk, self._chunk = self._chunk, Chunk(self._t, self._utc_offset_s, self._chunk.setup, state)
        self._now_ms()
        if self._recording is None:
            self._send_lines()
            ring = self._ring
            ring.append(chunk)
            needed_from = self._t - self._site.journal.before_s
            while len(ring) > 1 and (ring[1].t <= needed_from or sum(c.size_bytes for c in ring) > MAX_RING_BYTES):
                ring.popleft()
        elif chunk.count or chunk.state:
            items: list[Item] = [self._numbered(chunk), *self._lines]
            for line in self._lines:
                line.recording, line.chunk = chunk.recording, chunk.number
            self._lines = []
            self._writer.put(items)

    def _send_lines(self) -> None:
        if self._lines:
            self._writer.put([line for line in self._lines if line.kind != "estimate"])
            self._lines = []

    def _stop_recording(self) -> None:
        """End with the state alone, against which replay checks the last inputs."""
        last = self._chunk
        if last.state:
            self._writer.put([self._numbered(Chunk(last.t, last.utc_offset_s, last.setup, last.state))])
        self._recording = None

    def _end_recording(self) -> None:
        if self._recording is not None:
            self._cut(self._state())
            self._stop_recording()

    def _state(self) -> bytes | None:
        try:
            return self._agent.snapshot() if self._agent else None
        except Exception as error:  # Protection does not depend on the journal, so it must not fail with it.
            if not self._snapshot_failed:
                self._snapshot_failed = True
                text = f"The controller's state could not be saved ({error!r}); replay may have no place to start."
                self._writer.put([Line(self._now_ms(), self._bus, "journal", text, {})])
            return None

    def _numbered(self, chunk: Chunk) -> Chunk:
        chunk.recording, chunk.number = self._recording or 0, self._number
        self._number += 1
        return chunk

    def _now_ms(self) -> int:
        now_ms = self._writer.now_ms = round((self._t + self._utc_offset_s) * 1000)
        return now_ms


_last_site: list[tuple[Site, bytes]] = []


def _site_json(site: Site) -> bytes:
    """Remembered, because a simulation asks once for each bus. The site names key and token files, never secrets."""
    for known, text in _last_site:
        if known is site:
            return text
    text = json.dumps(site.document(), separators=(",", ":")).encode()
    _last_site[:] = [(site, text)]
    return text
