"""Whether a device is as quick and as fine as the site's ``timing`` table says."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from statistics import median

from controller.core.stages import COARSE_HZ
from controller.devices.commissioning.diagnose import Finding
from controller.devices.commissioning.probe import Survey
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
    """How long one poll takes."""
    refresh_ms: float | None = None
    step_hz: float | None = None
    unchanged_ms: float | None = None
    """The longest that frequency kept one value."""


def measure(survey: Survey, timing: Timing) -> Measured:
    if not survey.times:
        return Measured()
    poll_ms = round(1000 * median(survey.poll_times_s), 2)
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


def diagnose_timing(survey: Survey, measured: Measured, timing: Timing) -> Iterator[Finding]:
    device = survey.unit.device
    period_ms = device.poll_ms or timing.poll_ms
    if survey.lost_polls:
        polls = survey.lost_polls + len(survey.times)
        advice = "check timeout_ms and pause_ms, and whether another client has its only connection"
        yield Finding(device.name, None, "unreliable", f"{survey.lost_polls} of {polls} polls failed; {advice}")
    if measured.poll_ms and measured.poll_ms > period_ms:
        text = f"one poll takes {measured.poll_ms:.0f} ms, but it is due every {period_ms:g} ms"
        yield Finding(device.name, None, "slow", f"{text}; raise poll_ms, or max_gap if the device allows")
    urgent = [p.name for p in survey.points if p.name.startswith((signals.FREQUENCY, "tie.", "generator."))]
    if urgent and period_ms > timing.poll_ms:
        text = f"is polled every {period_ms:g} ms, but the timing budget counts on timing.poll_ms = {timing.poll_ms:g}"
        yield Finding(device.name, urgent[0], "slow", text)
    if measured.unchanged_ms is None:
        return

    def finding(kind: str, text: str) -> Finding:
        return Finding(device.name, signals.FREQUENCY, kind, text)

    planned_ms = max(timing.meter_refresh_ms, period_ms, measured.poll_ms or 0)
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
