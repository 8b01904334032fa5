"""The test plant's synchrophasor stream for one bus, which its server and the point list both work from."""

import math
from collections.abc import Mapping

from comms.synchrophasor import stations
from comms.synchrophasor.stations import WORD_BITS, Configuration, Phasor, Station, Values
from controller.devices.rota import is_load_power
from controller.messages import Value
from grid_models.site import signals
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site
from grid_models.site.synchrophasor_settings import Channel, Synchrophasor

IDCODE = 1
_MICROSECONDS = 1_000_000
_FORMAT = stations.POLAR | stations.FLOAT_PHASORS | stations.FLOAT_ANALOGS | stations.FLOAT_FREQUENCY


class PlantStreamMap:
    """One station, with a frame for each refresh of the meters. It leaves out the signals of single loads."""

    def __init__(self, site: Site, bus: Bus) -> None:
        self._analogs = [name for name in signals.measurements(bus)[2:] if not is_load_power(name)]
        self._digitals = signals.supply_statuses(site, bus) + signals.wired_second_contacts(site, bus)
        words = math.ceil(len(self._digitals) / WORD_BITS)
        self._station = Station(
            bus.name,
            IDCODE,
            _FORMAT,
            round(site.nominal_hz),
            (Phasor("V"),),
            tuple(f"P{n + 1}" for n in range(len(self._analogs))),
            tuple(f"D{n + 1}" for n in range(WORD_BITS * words)),
            self._words([True] * len(self._digitals)),
        )
        rate = math.ceil(1000 / site.timing.meter_refresh_ms)
        self.configuration = Configuration(_MICROSECONDS, rate, (self._station,))

    @property
    def settings(self) -> Synchrophasor:
        """What a site file would say to read all of it."""
        channels = [Channel(signal=signals.FREQUENCY), Channel(signal=signals.VOLTAGE, phasor="V")]
        channels += [Channel(signal=name, analog=f"P{n + 1}") for n, name in enumerate(self._analogs)]
        channels += [Channel(signal=name, digital=f"D{n + 1}") for n, name in enumerate(self._digitals)]
        return Synchrophasor.model_validate({"idcode": IDCODE, "channel": channels})

    def body(self, values: Mapping[str, Value]) -> bytes:
        """The plant knows no angles, so its phasor has none."""
        analogs, words = [values[name] for name in self._analogs], self._words([values[n] for n in self._digitals])
        sample = Values(0, [values[signals.VOLTAGE]], values[signals.FREQUENCY], analogs, words)
        return stations.encode_floats(self._station, sample)

    @staticmethod
    def _words(bits: list[Value]) -> tuple[int, ...]:
        starts = range(0, len(bits), WORD_BITS)
        return tuple(sum(bool(bit) << n for n, bit in enumerate(bits[at : at + WORD_BITS])) for at in starts)
