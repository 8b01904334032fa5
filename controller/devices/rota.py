"""Which of a device's reads go into each poll."""

from collections.abc import Mapping

from comms.modbus.registers import Block, Value
from controller.devices.combining import will_do

LOAD_METER_READS_PER_POLL = 2


class Rota:
    """Reads of nothing but loads' own power take turns: there may be dozens, and no trip waits for their news.

    A spare read holds only later choices, and is left out while the first will do.
    """

    def __init__(self, blocks: list[Block]) -> None:
        self.spares = [block for block in blocks if all(point.choice for point in block.points)]
        self.blocks = [block for block in blocks if block not in self.spares]
        self._in_turn = [block for block in self.blocks if all(is_load_power(point.name) for point in block.points)]
        self._always = [block for block in self.blocks if block not in self._in_turn]

    def next_poll(self) -> list[Block]:
        if not self._in_turn:
            return self._always
        now, later = self._in_turn[:LOAD_METER_READS_PER_POLL], self._in_turn[LOAD_METER_READS_PER_POLL:]
        self._in_turn = later + now
        return self._always + now


def is_needed(spare: Block, values: Mapping[str, Value]) -> bool:
    return any(not will_do(point.name, values.get(point.name)) for point in spare.points)


def is_load_power(signal: str) -> bool:
    return signal.startswith("load.") and signal.endswith(".kw")
