"""The vocabulary of Modbus: tables, requests, limits, and the ways a request fails."""

from typing import Literal, NamedTuple

Table = Literal["input", "holding", "coil", "discrete"]
READ_FUNCTION: dict[Table, int] = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
TABLE_OF: dict[int, Table] = {
    1: "coil", 2: "discrete", 3: "holding", 4: "input", 5: "coil", 6: "holding", 15: "coil", 16: "holding",
}  # fmt: skip
MAX_COUNT = {1: 2000, 2: 2000, 3: 125, 4: 125, 5: 1, 6: 1, 15: 1968, 16: 123}
MASK_WRITE = 22

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE = 1, 2, 3, 4
ACCEPTED, BUSY, NO_GATEWAY_PATH, NO_SUCH_UNIT = 5, 6, 10, 11
_MEANING = {
    ILLEGAL_FUNCTION: "illegal function",
    ILLEGAL_ADDRESS: "illegal address",
    ILLEGAL_VALUE: "illegal value",
    DEVICE_FAILURE: "device failure",
    ACCEPTED: "accepted, and still at work",
    BUSY: "busy",
    7: "it cannot do that now",
    8: "memory parity error",
    NO_GATEWAY_PATH: "the gateway has no path to the unit",
    NO_SUCH_UNIT: "the unit does not answer the gateway",
}


def holds_bits(table: Table) -> bool:
    return table in ("coil", "discrete")


class Request(NamedTuple):
    """One request. ``values`` are the bits or registers of a write, or the AND and OR masks of a mask write."""

    unit: int
    function: int
    address: int
    count: int  # type: ignore[assignment]  # Modbus's word for it, though tuples have such a method.
    values: tuple[int, ...] = ()

    @property
    def is_read(self) -> bool:
        return self.function <= 4

    @property
    def data_bytes(self) -> int:
        """How much data the reply to a read holds."""
        return (self.count + 7) // 8 if self.function <= 2 else 2 * self.count


class ModbusError(Exception):
    """A request failed. Unless ``maybe_done`` is false, a write may have been carried out all the same."""

    maybe_done = True


class NoAnswer(ModbusError):
    """There is no answer to use, and another try may get one."""


class NotDelivered(NoAnswer):
    """The request never reached the device."""

    maybe_done = False


class Garbled(NoAnswer):
    """Bytes came, but they are no frame, or not the one that was awaited."""


class Busy(NoAnswer):
    """The device is there, did nothing, and asks to be tried again soon."""

    maybe_done = False


class BadReply(ModbusError):
    """The device answered, but not the question: a short read, or a write echoed wrongly."""


class Refused(ModbusError):
    """An exception reply."""

    maybe_done = False

    def __init__(self, code: int) -> None:
        super().__init__(exception_text(code))
        self.code = code


def exception_text(code: int) -> str:
    return f"exception {code} ({_MEANING.get(code, 'not a usual code')})"
