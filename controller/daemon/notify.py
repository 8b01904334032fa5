"""systemd's notification protocol. Without ``NOTIFY_SOCKET`` it does nothing."""

import math
import os
import socket
import time


class Notifier:
    """Never waits. What the socket will not take now is sent with the next message."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) if address else None
        self._unsent: dict[str, str] = {}
        self._status = ""
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        mine = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        watched = mine and microseconds.isdecimal() and int(microseconds) > 0
        self._feed_every_s = int(microseconds) / 4e6 if watched else math.inf
        self._feed_t = -math.inf if watched else math.inf

    def ready(self) -> None:
        self._unsent.pop("RELOADING", None)
        self._send(READY="1")

    def reloading(self) -> None:
        self._send(RELOADING="1", MONOTONIC_USEC=str(time.monotonic_ns() // 1000))

    def stopping(self, within_s: float) -> None:
        """A long pulse may need more time than the unit's ``TimeoutStopSec``."""
        self._send(STOPPING="1", STATUS="stopping", EXTEND_TIMEOUT_USEC=str(round(within_s * 1e6)))

    def status(self, text: str) -> None:
        if text != self._status or self._unsent:
            self._status = text
            self._send(STATUS=" ".join(text.split()))

    def feed_watchdog(self, t: float) -> None:
        """Call after every completed control cycle, and otherwise only during the bounded waits of a stop."""
        if t >= self._feed_t:
            self._feed_t = t + self._feed_every_s
            self._send(WATCHDOG="1")

    def close(self) -> None:
        if self._socket:
            self._socket.close()

    def _send(self, **fields: str) -> None:
        if self._socket is None:
            return
        self._unsent |= fields
        message = "\n".join(f"{name}={value}" for name, value in self._unsent.items())
        try:
            self._socket.sendto(message.encode(errors="replace"), self._address)
        except OSError:
            self._unsent.pop("WATCHDOG", None)  # Sent later, it would vouch for a cycle that is long past.
        else:
            self._unsent.clear()
