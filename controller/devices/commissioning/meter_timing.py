"""Whether a device is as quick and as fine as the site's ``timing`` table says."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from statistics import median

from controller.core.measure.meter import COARSE_HZ
from controller.devices.commissioning.findings import Finding, Survey
from controller.devices.point_map import is_power
from controller.devices.poller import is_supply_status
from controller.devices.rota import is_load_power
from grid_models.site import signals
from grid_models.site.settings import Timing

# A figure must be this many times the site's to count: polls and refreshes are not in step.
_ALLOWANCE = 1.6
_CHANGES_FOR_STEP = 8
# As in the agent's own test for a frozen meter.
_FROZEN_REFRESHES = 10


@dataclass(frozen=True, slots=True)
class Measured:
    """None where the device has no frequency point, or it changed too seldom to tell."""

    poll_ms: float | None = None
    """How long one poll takes. None for a stream."""
    refresh_ms: float | None = None
    step_hz: float | None = None
    unchanged_ms: float | None = None
    """The longest that frequency kept one value."""


def measure(survey: Survey, timing: Timing) -> Measured:
    if not survey.times:
        return Measured()
    poll_ms = round(1000 * median(survey.poll_times_s), 2) if survey.poll_times_s else None
    samples = survey.samples.get(signals.FREQUENCY, [])
    readings = [(t, hz) for t, hz in zip(survey.times, samples, strict=False) if hz is not None]
    if len(readings) < 2:
        return Measured(poll_ms)
    changes = [t for (_, before), (t, hz) in pairwise(readings) if hz != before]
    signs_of_life = changes
    if timing.frequency_step_hz >= COARSE_HZ:
        # On a steady grid such a meter's frequency stands still, and only its voltage shows that it refreshes.
        volts = zip(survey.times, survey.samples.get(signals.VOLTAGE, []), strict=False)
        signs_of_life = sorted({*changes, *(t for (_, before), (t, now) in pairwise(volts) if now != before)})
    # A refresh may repeat the last value, so the shorter intervals are the true ones.
    intervals = sorted(later - earlier for earlier, later in pairwise(signs_of_life))
    refresh_ms = round(1000 * intervals[len(intervals) // 4], 1) if intervals else None
    step_hz = None
    if len(changes) >= _CHANGES_FOR_STEP:
        steps = [b - a for a, b in pairwise(sorted({hz for _, hz in readings}))]
        # Only a quantised meter comes back to the same values; the least step of any other is chance.
        if len(steps) < len(changes) / 2:
            step_hz = round(min(steps), 4)
    still_s = max(later - earlier for earlier, later in pairwise([readings[0][0], *signs_of_life, readings[-1][0]]))
    return Measured(poll_ms, refresh_ms, step_hz, round(1000 * still_s, 1))


def diagnose_timing(
    survey: Survey, measured: Measured, timing: Timing, frame_period_s: float | None = None
) -> Iterator[Finding]:
    """Each device is held to the timing of what it carries. ``frame_period_s`` is a stream's."""
    device, period_ms = survey.map.device, 1000 * (frame_period_s or survey.map.period_s(timing))
    if survey.lost:
        failed = f"{len(survey.lost)} of {len(survey.lost) + len(survey.times)} polls failed ({survey.lost[-1]})"
        advice = "check timeout_ms and pause_ms, and whether another client has its only connection"
        yield survey.finding(None, "unreliable", f"{failed}; {advice}")
    if measured.poll_ms and measured.poll_ms > period_ms:
        text = f"one poll takes {measured.poll_ms:.0f} ms, but it is due every {period_ms:g} ms"
        yield survey.finding(None, "slow", f"{text}; raise poll_ms, or max_gap if the device allows")
    yield from _too_seldom(survey, timing, frame_period_s)
    yield from _slow_power(survey, measured, timing, period_ms)
    if measured.unchanged_ms is None:
        return

    def finding(kind: str, text: str) -> Finding:
        return Finding(device.name, signals.FREQUENCY, kind, text)

    planned_ms = max(timing.meter_refresh_ms, 0 if frame_period_s else period_ms, measured.poll_ms or 0)
    if measured.refresh_ms and measured.refresh_ms > _ALLOWANCE * planned_ms:
        text = f"changes about every {measured.refresh_ms:.0f} ms, but the timing budget counts on"
        yield finding("slow", f"{text} timing.meter_refresh_ms = {timing.meter_refresh_ms:g}")
    if measured.step_hz and measured.step_hz > _ALLOWANCE * timing.frequency_step_hz:
        text = f"moves in steps of {measured.step_hz:g} Hz, but timing.frequency_step_hz = {timing.frequency_step_hz:g}"
        yield finding("coarse", text)
    frozen_ms = max(timing.frozen_ms, _FROZEN_REFRESHES * max(timing.meter_refresh_ms, timing.poll_ms))
    if timing.frozen_ms and measured.unchanged_ms > max(frozen_ms, 3 * (measured.poll_ms or 0)):
        advice = "if it is only coarse, set timing.frequency_step_hz; if slow, timing.meter_refresh_ms"
        text = f"kept one value for {measured.unchanged_ms:.0f} ms, which a daemon takes for a frozen meter"
        yield finding("frozen", f"{text}; {advice}")


def _too_seldom(survey: Survey, timing: Timing, frame_period_s: float | None) -> Iterator[Finding]:
    """The first signal that is read less often than the site's timing says."""
    period_s, contact_s = survey.map.period_s(timing), survey.map.contact_period_s(timing)
    for name in survey.map.signals:
        if is_supply_status(name):
            key = "status_poll_ms" if timing.status_poll_ms else "poll_ms"
            actual_s, planned_ms = max(min(contact_s, period_s), survey.request_s), 1000 * timing.status_poll_s
        elif name == signals.FREQUENCY or (is_power(name) and name.startswith(("tie.", "generator."))):
            slower = is_power(name) and (timing.power_refresh_ms or 0) > timing.poll_ms
            key = "power_refresh_ms" if slower else "poll_ms"
            actual_s, planned_ms = period_s, getattr(timing, key)
        else:
            continue
        actual_ms = round(1000 * (frame_period_s or actual_s), 1)
        # A stream is not polled, so its period may use up the refresh that a polled meter would have had.
        if actual_ms > max(round(planned_ms, 1), timing.meter_refresh_ms if frame_period_s and key == "poll_ms" else 0):
            text = f"{'comes' if frame_period_s else 'is read'} every {actual_ms:g} ms, but the timing budget counts on"
            yield survey.finding(name, "slow", f"{text} timing.{key} = {planned_ms:g}")
            return


def _slow_power(survey: Survey, measured: Measured, timing: Timing, period_ms: float) -> Iterator[Finding]:
    """A steady or coarse power changes seldom too, but only a slow meter's changes come at even intervals."""
    planned_ms = 1000 * timing.power_refresh_s
    if measured.refresh_ms and not timing.power_refresh_ms:  # Its frequency has been held to the same figure.
        return
    for name, samples in survey.samples.items():
        if not is_power(name) or is_load_power(name):
            continue
        changes = [t for (_, before), (t, kw) in pairwise(zip(survey.times, samples, strict=False)) if kw != before]
        intervals_ms = [1000 * (later - earlier) for earlier, later in pairwise(changes)]
        if len(intervals_ms) < 2 or max(intervals_ms) > _ALLOWANCE * min(intervals_ms):
            continue
        if min(intervals_ms) > _ALLOWANCE * max(planned_ms, period_ms, measured.poll_ms or 0):
            text = f"changes about every {median(intervals_ms):.0f} ms, but the timing budget counts on {planned_ms:g}"
            yield survey.finding(name, "slow", f"{text}; set timing.power_refresh_ms")
            return
