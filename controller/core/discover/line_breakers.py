"""The state of line breakers, passed from bus to bus, and the island that it puts this bus in."""

from collections.abc import Sequence

from controller.core.plan import Island, Plan

# Counts wrap at 16 bits, and one that is less than half way round ahead is the later.
_WRAP = 0xFFFF
_HALF_WAY = 0x8000


class LineBreakers:
    """Each breaker has a count that its own bus advances at every operation: odd is open, and the later count wins.

    A count of 0 says that nobody has seen it move, so it stands as the site file has it.
    """

    counts: list[int]
    seen: dict[int, bool]
    """The last status read of this bus's own breakers."""
    open_lines: int

    def __init__(self, plan: Plan, me: int) -> None:
        self.plan = plan
        self.me = me
        lines = plan.switched_lines
        self.counts = [0] * len(lines)
        self.seen = {}
        self._normally_open = [line.normally_open for line in lines]
        self.open_lines = 0
        self._settle()

    @property
    def island(self) -> Island:
        return self.plan.island(self.me, self.open_lines)

    def read(self, positions: dict[int, bool | None]) -> None:
        self.seen = {n: closed for n, closed in positions.items() if closed is not None}
        self._settle()

    def merge(self, counts: Sequence[int]) -> None:
        for n, count in enumerate(counts):
            if 0 < count - self.counts[n] & _WRAP < _HALF_WAY or not self.counts[n]:
                self.counts[n] = count
        self._settle()

    def _settle(self) -> None:
        for n, closed in self.seen.items():
            if self._normally_open[n] and not self.counts[n]:
                self.counts[n] = 1
            if self.counts[n] % 2 == closed:
                self.counts[n] = self.counts[n] + 1 & _WRAP
        self.open_lines = sum(
            (count % 2 if count else self._normally_open[n]) << n for n, count in enumerate(self.counts)
        )
