"""The vocabulary of Modbus: tables, requests, limits, and the ways a request fails."""

from dataclasses import dataclass
from typing import Literal

Table = Literal["input", "holding", "coil", "discrete"]
READ_FUNCTION: dict[Table, int] = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
TABLE_OF: dict[int, Table] = {
    1: "coil", 2: "discrete", 3: "holding", 4: "input", 5: "coil", 6: "holding", 15: "coil", 16: "holding",
}  # fmt: skip
MAX_COUNT = {1: 2000, 2: 2000, 3: 125, 4: 125, 5: 1, 6: 1, 15: 1968, 16: 123}

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE = 1, 2, 3, 4
BUSY, NO_GATEWAY_PATH, NO_SUCH_UNIT = 6, 10, 11
_MEANING = {
    ILLEGAL_FUNCTION: "illegal function",
    ILLEGAL_ADDRESS: "illegal address",
    ILLEGAL_VALUE: "illegal value",
    DEVICE_FAILURE: "device failure",
    BUSY: "busy",
    NO_GATEWAY_PATH: "the gateway has no path to the unit",
    NO_SUCH_UNIT: "the unit does not answer the gateway",
}


def holds_bits(table: Table) -> bool:
    return table in ("coil", "discrete")


@dataclass(frozen=True, slots=True)
class Request:
    """One request. ``values`` are the bits or registers of a write."""

    unit: int
    function: int
    address: int
    count: int
    values: tuple[int, ...] = ()

    @property
    def is_read(self) -> bool:
        return self.function <= 4


class ModbusError(Exception):
    """A request failed."""


class NoAnswer(ModbusError):
    """The device is unreachable, silent or busy. A write may or may not have been carried out."""


class BadReply(ModbusError):
    """The device answered, but not the question: a short read, or a write echoed wrongly."""


class Refused(ModbusError):
    """An exception reply."""

    def __init__(self, code: int) -> None:
        super().__init__(f"exception {code} ({_MEANING.get(code, 'not a usual code')})")
        self.code = code
