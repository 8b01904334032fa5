"""Version 1 of the Modbus status map, which docs/scada.md lists. Addresses are as on the wire, and never move."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from comms.modbus import protocol
from comms.modbus.codec import take_frame
from comms.modbus.protocol import Refused, Table
from comms.modbus.server import Server, window
from controller.alarm_priority import priority
from controller.services import loss_map
from controller.services.cached import Cached
from controller.services.host import DaemonStatus, Host
from controller.services.listener import Connection
from controller.services.orders import Order, submit

VERSION = 1
COMMAND, ARGUMENT, CONFIRM, RESULT = range(100, 104)
CONFIRM_S = 10
NONE, SELECTED, ACCEPTED, REFUSED = range(4)
LOAD_BLOCK = 2000
ALARM_BITS = {
    "meter": 0, "undervoltage": 1, "device-down": 2, "read-failed": 2, "breaker": 3,
    "setpoint-failed": 4, "setpoint-differs": 4,
    "link": 5, "unreachable": 5, "radio-socket": 5, "frames-dropped": 6, "development-key": 6,
    "settings-differ": 7, "layout-differs": 7, "reload": 7, "clock-offset": 8, "clock-step": 8, "slots-missed": 8,
    "nothing-to-shed": 9, "restore-blocked": 10, "journal": 11, "memory": 11, "memory-lost": 11,
    "plugin": 12, "controller": 12,
    "islanded": 13, "shed": 13, "unsafe-frequency": 13, "over-frequency": 13, "unsurvivable": 14, "overload": 14,
}  # fmt: skip
OTHER_ALARM_BIT = 15
OWN_BITS = (
    "islanded", "shed", "unsafe-frequency", "over-frequency", "unsurvivable", "overload", "source", "contacts",
    "machine", "breaker:left-open", "breaker:reclosed", "breaker:unread", "balance", "unanswered",
)  # fmt: skip
"""Register 39, from bit 0: alarms that share a bit of the full register 8, and call for different actions."""

_MODES = ("off", "monitor", "armed")
_STATES = ("normal", "event", "shed", "restoring")
_GRIDS = ("unknown", "connected", "islanded")
_PLAIN_ORDERS = {
    1: Order("arm"), 2: Order("disarm"), 3: Order("off"), 6: Order("restore"), 7: Order("restore", force=True),
    8: Order("acknowledge"),
}  # fmt: skip


def registers(status: DaemonStatus) -> list[int]:
    """Addresses 0 to 99. Those that mean nothing yet read 0."""
    alarms, links = status["alarms"], status["links"]
    source = 0 if status["frequency_hz"] is None else 1 if status["frequency_source"] == status["bus"] else 2
    words = [
        VERSION,
        status["daemon"]["cycles"],
        _MODES.index(status["mode"]),
        _STATES.index(status["state"]),
        _GRIDS.index(status["grid"]),
        source,
        len(alarms),
        sum(not alarm["acknowledged"] for alarm in alarms),
        sum({1 << ALARM_BITS.get(alarm["alarm"].partition(":")[0], OTHER_ALARM_BIT) for alarm in alarms}),
        len(status["heard"]),
    ]
    words += loss_map.floats((
        status["frequency_hz"], status["rocof_hz_s"], status["voltage_pu"], status["deficit_kw"],
        status["required_kw"], status["island_shed_kw"], status["shed_kw"], status["sheddable_kw"],
    ))  # fmt: skip
    words += [sum(links.values()), len(links), status["counters"]["events"], status["counters"]["trips"]]
    words.append(len(status["loads"]))
    words.append(sum(not alarm["acknowledged"] and priority(alarm["alarm"]) == "high" for alarm in alarms))
    words += loss_map.floats((status.get("reserve_kw"), status.get("restore_in_s")))
    losses = status.get("contingencies", [])
    words += [len(losses), sum(loss["armed"] for loss in losses), sum(not loss["survivable"] for loss in losses)]
    raised = {name for alarm in alarms for name in (alarm["alarm"], alarm["alarm"].partition(":")[0])}
    words.append(sum(1 << bit for bit, name in enumerate(OWN_BITS) if name in raised))
    return [word & 0xFFFF for word in words] + [0] * (COMMAND - len(words))


def load_bits(status: DaemonStatus) -> list[list[int]]:
    """The discrete inputs: a block each for closed, status unknown, shed, inhibited and held open."""
    loads = status["loads"]
    return [
        [int(load["closed"] is True) for load in loads],
        [int(load["closed"] is None) for load in loads],
        [int(load["shed"]) for load in loads],
        [int(load["inhibited"]) for load in loads],
        [int(load.get("held", False)) for load in loads],
    ]


@dataclass(slots=True)
class _Dialogue:
    """One commanding host's registers, which no other host sees or completes."""

    code: int = 0
    argument: int = 0
    result: int = NONE
    until_t: float = 0.0

    def registers(self) -> list[int]:
        if self.result == SELECTED and time.monotonic() > self.until_t:
            self.code, self.argument, self.result = 0, 0, NONE
        return [self.code, self.argument, 0, self.result]


class StatusMap:
    """The data of a Modbus server, and the handler of its connections."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._status = Cached(host.status)
        self._bits = Cached(lambda: load_bits(self._status()))
        self._dialogues = {ip: _Dialogue() for ip in host.bus.listen.modbus_commanders}
        self._losses = loss_map.loss_names(host.site)
        self._client = ""
        self._server = Server(self, "", 0)  # Only its answers are used: its own sockets set no limit to the rate.

    async def serve(self, connection: Connection) -> None:
        buffer = bytearray()
        while True:
            try:
                frame = take_frame(buffer)
            except ValueError:
                return
            if frame is None:
                buffer += await connection.receive(260)
                continue
            self._client = str(connection.ip)
            await connection.send(self._server.answer(self._client, frame))
            if buffer:
                await connection.turn()

    def read(self, table: Table, address: int, count: int) -> Sequence[int]:
        if table == "coil":
            raise Refused(protocol.ILLEGAL_FUNCTION)
        if table == "discrete":
            block, offset = divmod(address, LOAD_BLOCK)
            blocks = self._bits()
            return window(blocks[block] if block < len(blocks) else (), offset, count)
        number, offset = divmod(address - loss_map.FIRST, loss_map.STRIDE)
        if 0 <= number < len(self._losses):
            return window(loss_map.loss_registers(self._status(), self._losses[number]), offset, count)
        dialogue = self._dialogues.get(self._client) or _Dialogue()
        return window(registers(self._status()) + dialogue.registers(), address, count)

    def write(self, host: str, table: Table, address: int, values: Sequence[int]) -> None:
        dialogue = self._dialogues.get(host)
        if dialogue is None or table != "holding":
            raise Refused(protocol.ILLEGAL_FUNCTION)
        dialogue.registers()
        if (address, len(values)) == (CONFIRM, 1):
            self._confirm(host, dialogue, values[0])
        elif (address, len(values)) == (ARGUMENT, 1):
            # A selection is for one argument, so another withdraws it.
            dialogue.code, dialogue.argument, dialogue.result = 0, values[0], NONE
        elif address == COMMAND and len(values) <= 2:
            code, argument = values[0], values[1] if len(values) == 2 else dialogue.argument
            dialogue.code, dialogue.argument, dialogue.result = 0, 0, NONE
            if code:
                self._order(code, argument)
                dialogue.code, dialogue.argument, dialogue.result = code, argument, SELECTED
                dialogue.until_t = time.monotonic() + CONFIRM_S
        else:
            raise Refused(protocol.ILLEGAL_ADDRESS)

    def _confirm(self, host: str, dialogue: _Dialogue, code: int) -> None:
        if code == 0:  # As a SCADA does that pulses its outputs.
            return
        matches, argument = dialogue.result == SELECTED and code == dialogue.code, dialogue.argument
        dialogue.code, dialogue.argument, dialogue.result = 0, 0, REFUSED
        if not matches:
            raise Refused(protocol.ILLEGAL_VALUE)
        record = submit(self._host, self._order(code, argument), f"SCADA at {host}")
        self._status.expire()
        self._bits.expire()
        if not record.data["accepted"]:
            raise Refused(protocol.DEVICE_FAILURE)
        dialogue.result = ACCEPTED

    def _order(self, code: int, argument: int) -> Order:
        loads = self._host.bus.blocks
        try:
            if code == 4:
                return Order("shed", kw=argument)
            if code == 5:
                return Order("shed", grade=argument)
            if code in (9, 10):
                return Order("inhibit" if code == 9 else "release", loads[argument].name)
            return _PLAIN_ORDERS[code]
        except (ValueError, LookupError):
            raise Refused(protocol.ILLEGAL_VALUE) from None
