"""Following a synchrophasor stream for commissioning."""

import asyncio
from collections.abc import Iterator

from comms.synchrophasor.pmu_frames import StreamError
from comms.synchrophasor.pmu_session import Snapshot
from comms.synchrophasor.receiver import Receiver
from controller.devices.channel_map import ChannelMap, source_of
from controller.devices.commissioning.diagnose import mending_factor, wiring_advice
from controller.devices.commissioning.findings import Finding, Range, Survey, lacks_value
from controller.devices.point_map import DeviceMap

# A daemon rides through the odd lost frame. More than this share shows a network that is not fit for it.
_LOST_SHARE = 0.02


class StreamSurvey(Survey):
    """``times`` are the frames' own stamps."""

    def __init__(self, device_map: DeviceMap) -> None:
        super().__init__(device_map)
        self.frame_period_s: float | None = None
        self._channels: ChannelMap | None = None
        self._withheld: dict[str, str] = {}
        self._troubles: list[str] = []
        self._first = asyncio.Event()

    async def watch(self, duration_s: float) -> None:
        """Counted from the first frame."""
        receiver = Receiver(source_of(self.map.device), self._take)
        try:
            await receiver.open()
            silence, enough = asyncio.create_task(receiver.until_silent()), asyncio.create_task(self._wait(duration_s))
            await asyncio.wait((silence, enough), return_when=asyncio.FIRST_COMPLETED)
            why = silence.result() if silence.done() else None
            silence.cancel()
            enough.cancel()
        except StreamError as error:
            why = str(error)
        finally:
            receiver.close()
        session = receiver.session
        if not self.times:
            kind = "unusable" if session.complaint or receiver.damaged_bytes else "unreachable"
            if receiver.source.may_be_unasked and not session.configuration:
                why = f"{why}; a device that takes no commands may send its configuration only once a minute"
            self.failure = self.finding(None, kind, f"{self.map.device.address}: {why}")
            return
        if why:
            self._troubles.append(f"the stream stopped after {len(self.times)} frames: {why}")
        if session.lost > max(_LOST_SHARE * len(self.times), 1):
            self._troubles.append(f"{session.lost} of {session.lost + len(self.times)} frames were lost or came late")
        if receiver.damaged_bytes:
            self._troubles.append(f"{receiver.damaged_bytes} bytes were not part of any sound frame")

    def diagnose(self, ranges: dict[str, Range]) -> Iterator[Finding]:
        yield from (self.finding(None, "unreliable", text) for text in self._troubles)
        missing = self._channels.missing if self._channels else {}
        for name, samples in self.samples.items():
            if name in missing:
                yield self.finding(name, "unreadable", missing[name])
            elif lacks_value(samples):
                yield self.finding(name, "no-value", self._withheld.get(name, "the stream marks it as absent"))
            elif name in ranges and (text := ranges[name].objection(samples)):
                factor = mending_factor(name, samples, ranges[name])
                if factor is None:
                    yield self.finding(name, "implausible", text)
                else:
                    advice = wiring_advice(factor) or f"it would be sensible with {factor:g} times its scale"
                    yield self.finding(name, "sign" if factor == -1 else "scale", f"{text}; {advice}")

    async def _wait(self, duration_s: float) -> None:
        await self._first.wait()
        await asyncio.sleep(duration_s)

    def _take(self, snapshot: Snapshot) -> None:
        if self._channels is None or self._channels.configuration is not snapshot.configuration:
            assert self.map.device.synchrophasor
            self._channels = ChannelMap(self.map.device.synchrophasor, snapshot.configuration)
        self.frame_period_s = snapshot.configuration.period_s
        self.times.append(snapshot.stamp_s)
        for name, value in self._channels.read(snapshot.body).items():
            self.samples.setdefault(name, []).append(value)
        self._withheld |= self._channels.withheld
        self._first.set()
