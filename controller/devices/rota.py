"""Which of a device's reads go into each poll."""

from comms.modbus.registers import Block

LOAD_METER_READS_PER_POLL = 2


class Rota:
    """Reads of nothing but loads' own power take turns: there may be dozens, and no trip waits for their news."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = blocks
        self._in_turn = [block for block in blocks if all(_is_load_power(point.name) for point in block.points)]
        self._always = [block for block in blocks if block not in self._in_turn]

    def next_poll(self) -> list[Block]:
        now, later = self._in_turn[:LOAD_METER_READS_PER_POLL], self._in_turn[LOAD_METER_READS_PER_POLL:]
        self._in_turn = later + now
        return self._always + now


def _is_load_power(signal: str) -> bool:
    return signal.startswith("load.") and signal.endswith(".kw")
