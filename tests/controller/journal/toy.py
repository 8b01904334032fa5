"""A stand-in for the core, so that a test of the journal decides exactly when there is an event or a trip."""

import json
import time

from controller.journal import Journal
from controller.journal.format import unpack_steps
from controller.journal.reader import JournalFile
from controller.messages import Command, Condition, Reading, Record, Start, Switch
from grid_models.site.site_file import changed, load_site

UTC_S = 1_750_000_000.0


class ToyAgent:
    """In an event below 49.5 Hz; trips at each reading below 48 Hz."""

    deadline = float("inf")

    def __init__(self, site):
        self.site = site
        self.in_event = False
        self.steps = 0

    def step(self, message):
        self.steps += 1
        match message:
            case Start():
                return [Record("start", "Started.")]
            case Command():
                return [Record("command", f"{message.who} spoke.", {"who": message.who})]
            case Condition():
                return [Record("alarm", message.detail, {"alarm": message.alarm})]
            case Reading():
                return self._read(message.values["frequency_hz"])
        return []

    def _read(self, hz):
        outputs = []
        if (hz < 49.5) != self.in_event:
            self.in_event = not self.in_event
            outputs.append(Record("event-start" if self.in_event else "event-end", f"{hz} Hz."))
        if hz < 48:
            data = {"loads": ["a"], "kw": 2.0, "rule": "safety", "executed": True, "step": self.steps}
            outputs += [Switch(("a",), False), Record("trip", "Tripped a.", data)]
        return outputs

    def snapshot(self):
        return json.dumps({"steps": self.steps}).encode()


class Bench:
    """A journal with a toy agent, polled at 50 Hz in virtual time."""

    def __init__(self, folder, blocking=True, bus="1", utc_s=UTC_S, **limits):
        self.site = changed(load_site("case1"), {f"journal.{key}": value for key, value in limits.items()})
        self.journal = Journal(folder, self.site, bus, blocking)
        self.agent = ToyAgent(self.site)
        self.t = 0.0
        self.step(Start(0.0, utc_s))

    def step(self, message):
        return self.journal.step(self.agent, message)

    def run(self, seconds, hz=50.0, values=dict):
        for _ in range(round(seconds * 50)):
            self.t = round(self.t + 0.02, 6)
            outputs = self.step(Reading(self.t, {"frequency_hz": hz} | values()))
        return outputs

    def trip(self):
        outputs = self.run(0.02, 47.9)
        self.run(0.02)
        return outputs


def entries(path):
    with JournalFile(path) as journal:
        return list(journal.entries())


def kinds(path):
    return [entry.kind for entry in entries(path)]


def input_times(path):
    with JournalFile(path) as journal:
        return [fields["t"] for row in journal.chunks() for (_, fields), _ in unpack_steps(row.steps)]


def wait_for(condition, seconds=20):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.01)
