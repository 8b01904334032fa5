import asyncio
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from comms.udp import UdpRadio


def free_endpoints(count):
    sockets = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(count)]
    for port in sockets:
        port.bind(("127.0.0.1", 0))
    endpoints = [port.getsockname() for port in sockets]
    for port in sockets:
        port.close()
    return endpoints


async def line_of_three(group=None):
    endpoints, heard = free_endpoints(3), [[], [], []]
    radios = [
        UdpRadio(endpoints[me], {n: endpoints[n] for n in near}, group, heard[me].append)
        for me, near in enumerate([[1], [0, 2], [1]])
    ]
    for radio in radios:
        assert await radio.connect() is None
    return endpoints, radios, heard


async def until(condition):
    async with asyncio.timeout(5):
        while not condition():
            await asyncio.sleep(0.005)


def test_unicast_reaches_all_neighbours_or_the_one_named():
    async def scenario():
        _, radios, heard = await line_of_three()
        radios[1].send(b"one", to=2)
        radios[1].send(b"all")
        radios[0].send(b"end")
        await until(lambda: heard == [[b"all"], [b"end"], [b"one", b"all"]])
        for radio in radios:
            radio.close()

    asyncio.run(scenario())


def test_a_dead_neighbour_costs_the_others_nothing_and_can_return():
    async def scenario():
        endpoints, radios, heard = await line_of_three()
        radios[0].close()
        for _ in range(5):
            radios[1].send(b"x")
        await until(lambda: len(heard[2]) == 5)
        radios[0] = UdpRadio(endpoints[0], {1: endpoints[1]}, None, heard[0].append)
        assert await radios[0].connect() is None
        radios[0].send(b"back")
        await until(lambda: heard[1] == [b"back"])
        for radio in radios:
            radio.close()

    asyncio.run(scenario())


def test_a_port_in_use_is_reported_and_taken_once_free():
    async def scenario():
        endpoints, radios, _ = await line_of_three()
        second = UdpRadio(endpoints[1], {0: endpoints[0]}, None, print)
        assert await second.connect() == f"cannot use 127.0.0.1:{endpoints[1][1]}: Address already in use"
        second.send(b"goes nowhere")
        for radio in radios:
            radio.close()
        assert await second.connect() is None
        second.close()

    asyncio.run(scenario())


def test_a_flood_is_counted_and_starves_neither_a_neighbour_nor_the_loop():
    async def scenario():
        endpoints, radios, heard = await line_of_three()
        sent = most_at_once = 0
        with socket.socket(type=socket.SOCK_DGRAM) as stranger:
            for _ in range(20):
                for _ in range(1000):
                    sent += bool(stranger.sendto(b"noise", endpoints[1]))
                radios[0].send(b"real")
                before = len(heard[1])
                await asyncio.sleep(0)
                most_at_once = max(most_at_once, len(heard[1]) - before)
        await until(lambda: len(heard[1]) + radios[1].overflowed() == sent + 20)
        assert heard[1].count(b"real") == 20
        assert radios[1].overflowed() > sent / 2
        assert most_at_once <= 32
        for radio in radios:
            radio.close()

    asyncio.run(scenario())


async def multicast_scenario():
    _, radios, heard = await line_of_three(("239.255.77.1", 5120))
    for number, radio in enumerate(radios):
        radio.send(bytes([number]))
    await asyncio.sleep(0.2)
    print([sorted(datagram[0] for datagram in datagrams) for datagrams in heard])


def test_one_multicast_send_reaches_everyone_once():
    isolated = ["unshare", "--net", "--map-root-user"]
    if not shutil.which("unshare") or not shutil.which("ip") or subprocess.run([*isolated, "true"]).returncode:
        pytest.skip("needs unshare, ip and permission to make a network namespace")
    code = "import asyncio, tests.comms.test_udp as t; asyncio.run(t.multicast_scenario())"
    command = [*isolated, "sh", "-c", 'ip link set lo up && exec "$0" -c "$1"', sys.executable, code]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=60)
    assert result.stdout.strip() == str([[0, 1, 2]] * 3), result.stderr
