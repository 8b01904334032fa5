"""A TCP listener that shares an event loop with protection, and so takes only a bounded part of it.

asyncio's own servers accept and read as fast as clients send. Here every accept and every read waits for its turn,
and what is not read stays in the kernel, which slows the sender.
"""

import asyncio
import logging
import socket
from collections.abc import Awaitable, Callable
from ipaddress import IPv6Address, ip_address

_SEND_S = 10.0


class Pace:
    """Hands out evenly spaced turns in order of asking."""

    def __init__(self, per_second: float) -> None:
        self._gap_s = 1 / per_second
        self._next_t = 0.0

    async def turn(self) -> None:
        now = asyncio.get_running_loop().time()
        mine = max(self._next_t, now)
        self._next_t = mine + self._gap_s
        await asyncio.sleep(mine - now)


class Connection:
    """One client. A broken connection raises OSError, which ends its handler quietly."""

    def __init__(self, sock: socket.socket, peer: str, pace: Pace) -> None:
        ip = ip_address(peer.partition("%")[0])
        self.ip = (ip.ipv4_mapped or ip) if isinstance(ip, IPv6Address) else ip
        self.turn = pace.turn
        self._socket = sock
        self._loop = asyncio.get_running_loop()
        self.heard_t = self._loop.time()

    async def receive(self, most_bytes: int) -> bytes:
        data = await self._loop.sock_recv(self._socket, most_bytes)
        if not data:
            raise ConnectionResetError
        self.heard_t = self._loop.time()
        await self.turn()
        return data

    async def send(self, data: bytes) -> None:
        async with asyncio.timeout(_SEND_S):
            await self._loop.sock_sendall(self._socket, data)


Handler = Callable[[Connection], Awaitable[None]]


class Listener:
    """Listens from the moment it is made, or raises OSError. Port 0 is replaced by a free one."""

    def __init__(self, host: str, port: int, handler: Handler, per_second: float, max_clients: int = 16) -> None:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._socket = socket.create_server((host, port), family=family, backlog=max_clients)
        self._socket.setblocking(False)
        self.port: int = self._socket.getsockname()[1]
        self._handler, self._pace, self._max_clients = handler, Pace(per_second), max_clients
        self._clients: dict[asyncio.Task[None], Connection] = {}
        self._accepting = asyncio.create_task(self._accept())

    async def stop(self) -> None:
        tasks = [self._accepting, *self._clients]
        for task in tasks:
            task.cancel()
        try:
            await asyncio.wait(tasks)
        finally:
            self._socket.close()

    async def _accept(self) -> None:
        loop, ready = asyncio.get_running_loop(), asyncio.Event()
        while True:
            await self._pace.turn()
            try:
                sock, address = self._socket.accept()
            except BlockingIOError:
                # Not loop.sock_accept, which loses a connection that arrives just as it is cancelled.
                ready.clear()
                loop.add_reader(self._socket, ready.set)
                try:
                    await ready.wait()
                finally:
                    loop.remove_reader(self._socket)
            except OSError:  # The client has gone already, or there are no file descriptors for now.
                await asyncio.sleep(0.05)
            else:
                self._admit(sock, address[0])

    def _admit(self, sock: socket.socket, peer: str) -> None:
        if len(self._clients) >= self._max_clients:
            # Refusing the newcomer would let abandoned connections lock everyone out.
            quietest = min(self._clients, key=lambda task: self._clients[task].heard_t)
            del self._clients[quietest]
            quietest.cancel()

        def ended(task: asyncio.Task[None]) -> None:
            self._clients.pop(task, None)
            sock.close()

        connection = Connection(sock, peer, self._pace)
        task = asyncio.create_task(self._serve(sock, connection))
        task.add_done_callback(ended)
        self._clients[task] = connection

    async def _serve(self, sock: socket.socket, connection: Connection) -> None:
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await self._handler(connection)
        except OSError:
            pass
        except Exception:
            logging.getLogger(__name__).exception("a client could not be served")
