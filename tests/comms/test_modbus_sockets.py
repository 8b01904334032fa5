"""The channel and the server on real sockets."""

import asyncio

import pytest
from pymodbus.client import AsyncModbusTcpClient

from comms.modbus.channel import Channel
from comms.modbus.protocol import NoAnswer, Request
from comms.modbus.server import Server
from comms.modbus.wires import Endpoint
from tests.fake_device import FakeDevice, until

pytestmark = pytest.mark.live


def test_a_late_reply_is_never_taken_for_the_next_answer():
    async def run():
        async with FakeDevice() as device:
            device.input, device.transaction, device.delay_s = {0: 1, 1: 2}, 0, 0.2
            channel = Channel(Endpoint("127.0.0.1", device.port))
            with pytest.raises(NoAnswer, match="50 ms"):
                await channel.read(Request(1, 4, 0, 1), 0.05)
            assert (await channel.read(Request(1, 4, 1, 1), 2)).data == b"\x00\x02"
            channel.close()

    asyncio.run(run())


def test_a_reply_to_another_transaction_is_ignored():
    async def run():
        async with FakeDevice() as device:
            device.input, device.transaction = {0: 1}, 999
            with pytest.raises(NoAnswer):
                await Channel(Endpoint("127.0.0.1", device.port)).read(Request(1, 4, 0, 1), 0.05)

    asyncio.run(run())


def test_cancelling_a_tight_loop_always_stops_it_and_frees_the_channel():
    async def run():
        async with FakeDevice() as device:
            device.input = {0: 1}
            channel = Channel(Endpoint("127.0.0.1", device.port))

            async def poll():
                while True:
                    await channel.read(Request(1, 4, 0, 1), 2)

            for turns in range(90):
                tasks = [asyncio.create_task(poll()) for _ in range(2)]
                for _ in range(turns % 30):
                    await asyncio.sleep(0)
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks, timeout=2)
                assert all(task.cancelled() for task in tasks)
            assert (await channel.read(Request(1, 4, 0, 1), 2)).data == b"\x00\x01"
            channel.close()

    asyncio.run(run())


def test_the_server_names_the_writer_and_drops_idle_clients_first():
    class Data:
        def __init__(self):
            self.written = []

        def read(self, table, address, count):
            return [7] * count

        def write(self, host, table, address, values):
            self.written.append((host, table, address, values))

    async def run():
        server = Server(Data(), "127.0.0.1", 0, max_clients=2)
        await server.start()
        client = AsyncModbusTcpClient("127.0.0.1", port=server.port, retries=0, reconnect_delay=0)
        await client.connect()
        assert (await client.read_holding_registers(0, count=2)).registers == [7, 7]
        idle = [await asyncio.open_connection("127.0.0.1", server.port) for _ in range(3)]
        assert await idle[0][0].read() == b""
        await client.write_registers(4, [1, 2])
        assert server.data.written == [("127.0.0.1", "holding", 4, (1, 2))]
        idle[2][1].write(b"GET / HTTP/1.1\r\n")
        await until(lambda: len(server.clients) == 1)
        client.close()
        for _, writer in idle:
            writer.close()
        await server.stop()

    asyncio.run(run())
