"""How each load's breaker is commanded: by a coil, one bit of a register or a code, latched or pulsed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from comms.modbus.registers import Codes, Point
from grid_models.site import device_settings, signals

# What follows a pulsed code.
_REST_CODE = 0


@dataclass(frozen=True, slots=True)
class Breaker:
    """A latched point is true while closed: a trip writes false to ``point``, and a close true to ``close_point``.

    A pulsed point is true while it is on, whichever way it moves the breaker.
    """

    load: str
    point: Point
    close_point: Point | None
    pulse_s: float | None = None

    @property
    def status(self) -> str:
        return signals.load_status(self.load)

    @property
    def points(self) -> tuple[Point, ...]:
        close = self.close_point
        return (self.point,) if close is None or close == self.point else (self.point, close)

    @property
    def shows_state(self) -> bool:
        """Whether reading ``point`` back tells which way it was last commanded."""
        return not self.pulse_s and self.close_point == self.point


def make_breaker(load: str, given: device_settings.Point, point: Point, closing: Point) -> Breaker:
    """``closing`` is ``point`` at the close address and bit, if there are any. ValueError says what is wrong."""
    pulse_s = given.pulse_ms and given.pulse_ms / 1000
    if point.codes:
        return _coded(load, point, closing, point.codes, pulse_s)
    if point.table == "holding" and point.bit is None:
        raise ValueError("a breaker in a register needs open_value and close_value, or bit")
    if not pulse_s:
        return Breaker(load, point, point)
    if given.close_address is None and given.close_bit is None:
        return Breaker(load, point, None, pulse_s)
    return Breaker(load, point, replace(closing, name=f"{point.name}.close"), pulse_s)


def _coded(load: str, point: Point, closing: Point, codes: Codes, pulse_s: float | None) -> Breaker:
    if len(codes.false) != 1 or len(codes.true) > 1:
        raise ValueError("a breaker is written one open_value and, unless it is closed by hand, one close_value")
    if codes.true == codes.false and closing.address == point.address:
        raise ValueError("one code cannot both open and close: a trip that is sent again would close the breaker")
    apart = replace(closing, name=f"{point.name}.close")
    if pulse_s:
        if _REST_CODE in codes.true + codes.false:
            raise ValueError(f"a pulsed code is followed by {_REST_CODE}, so it cannot be {_REST_CODE} itself")
        trip = replace(point, codes=Codes(codes.false, (_REST_CODE,), codes.size))
        close = replace(apart, codes=Codes(codes.true, (_REST_CODE,), codes.size))
        return Breaker(load, trip, close if codes.true else None, pulse_s)
    if closing.address == point.address:
        return Breaker(load, point, point if codes.true else None)
    trip = replace(point, codes=replace(codes, true=()))
    return Breaker(load, trip, replace(apart, codes=replace(codes, false=())))


def claims(breaker: Breaker) -> Iterator[tuple[str, int, tuple[str, int] | None]]:
    """The table and address of all that it writes, and which bit or code there is its own; None for the whole."""
    whole = set()
    for point in breaker.points:
        for address in range(*point.span):
            if point.codes and breaker.pulse_s:  # The end of one load's pulse would end another's.
                whole.add(address)
            elif point.codes:
                yield from ((point.table, address, ("code", code)) for code in point.codes.true + point.codes.false)
            else:
                yield point.table, address, None if point.bit is None else ("bit", point.wire_mask)
    yield from (("holding", address, None) for address in whole)
