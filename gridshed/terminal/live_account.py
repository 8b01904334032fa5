"""What a person sees of the live rig: its progress, and the figures that only a live run has."""

import sys
from collections import Counter
from contextlib import suppress
from typing import Any

from gridshed.terminal.plain_text import printable
from hil.rig.daemon_process import Event
from hil.rig.live_rig import Observer

_TOLD = ("tie", "event-start", "trip", "restore", "alarm", "command", "event-end", "controller-failed", "ended")
_MOST_TOLD = {"trip": 12, "alarm": 8, "restore": 12}


class Account(Observer):
    """Progress on standard error: the daemons' own sentences, between readings of the plant."""

    def __init__(self, duration_s: float) -> None:
        self._duration_s = duration_s
        self._next_s = 0.0
        self._last_hz: float | None = None
        self._told = {"tie": "connected", "event": "event-end"}
        self._counts: Counter[str] = Counter()

    def stage(self, text: str) -> None:
        say(f"{text}.")

    def sample(self, t_s: float, frequency_hz: float, shed_kw: float) -> None:
        moved = self._last_hz is not None and abs(frequency_hz - self._last_hz) >= 0.5
        if t_s >= self._next_s or moved:
            self._next_s, self._last_hz = t_s + 1.95, frequency_hz
            say(f"{t_s:6.2f} s  plant: {frequency_hz:.2f} Hz, {shed_kw:g} kW shed  ({t_s / self._duration_s:.0%} done)")

    def logged(self, t_s: float, bus: str, event: Event) -> None:
        kind, text = event["event"], event.get("text", "")
        if kind not in _TOLD:
            return
        if kind in ("tie", "event-start", "event-end"):  # Every bus notices these, and the first to do so tells.
            subject, state = ("tie", event["data"]["grid"]) if kind == "tie" else ("event", kind)
            if state in (self._told[subject], "unknown"):
                return
            self._told[subject] = state
        self._counts[kind] += 1
        beyond = self._counts[kind] - _MOST_TOLD.get(kind, self._counts[kind])
        if beyond == 1:
            say(f"{t_s:6.2f} s  More {kind}s follow; the journals hold them all.")
        if beyond > 0:
            return
        if kind == "trip":
            text = _trip(event["data"])
        say(f"{t_s:6.2f} s  bus {bus}: {printable(text)}")


def print_live_figures(live: dict[str, Any]) -> None:
    width = max(3, *map(len, live["daemons"]))
    print(f"\n{'Bus':<{width}}  {'CPU':>6}  {'Memory':>8}  Slot lateness (median, p99)")
    for bus, figures in live["daemons"].items():
        if figures["cpu_share"] is None:
            print(f"{bus:<{width}}  not running at the end")
            continue
        rejoined = "" if figures["rejoin_s"] is None else f"; rejoined {figures['rejoin_s']:.2f} s after being ready"
        cost = f"{figures['cpu_share']:6.1%}  {figures['peak_rss_mib']:4.0f} MiB"
        print(f"{bus:<{width}}  {cost}  {_quantiles(figures['slot_lateness'])}{rejoined}")
    if count := live["trip_latency"]["count"]:
        print(f"Register change to coil write (median, p99 of {count}): {_quantiles(live['trip_latency'])}")
    for change in live["contact_changes"]:
        if change["writes_ms"]:
            first_ms, last_ms = change["first_write_ms"], change["last_write_ms"]
            print(f"Opening at bus {change['bus']} to coil write (first, last): {first_ms:.1f} ms, {last_ms:.1f} ms")
    if live["plant_fell_behind"]:
        print(f"The plant fell up to {live['plant_lag_ms']:.0f} ms behind real time: the machine was too busy.")
    else:
        print("The plant kept up with real time.")


def _trip(data: dict[str, Any]) -> str:
    """Shorter than the daemon's own sentence, which ``gridshed events`` shows."""
    count, nadir_hz = len(data["loads"]), data.get("predicted_nadir_hz")
    text = f"Shed {data['kw']:g} kW ({count} load{'s' * (count > 1)}) by rule {data['rule']}"
    return text + ("." if nadir_hz is None else f"; frequency was heading for {nadir_hz:.2f} Hz.")


def _quantiles(spread: dict[str, Any]) -> str:
    return f"{spread['median_ms']:.1f} ms, {spread['p99_ms']:.1f} ms" if spread["count"] else "none"


def say(line: str) -> None:
    with suppress(OSError):  # A closed pipe or terminal must not keep the rig from stopping its processes.
        print(line, file=sys.stderr, flush=True)
