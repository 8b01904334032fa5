import asyncio
import socket

import pytest

from grid_models.site.site_file import load_site
from hil.bench.scenario import Scenario
from hil.rig.air import Air, needs_air

SITE = load_site("case1")


def delivered(scenario, t_s, sender, receiver, count=200):
    """How many of the frames that one bus sends reach another, from the sender's stand-in."""

    async def run():
        radios = [socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) for _ in SITE.buses]
        for radio in radios:
            radio.bind(("127.0.0.1", 0))
        air = Air(SITE, scenario, [radio.getsockname()[1] for radio in radios], lambda: t_s)
        sources = []
        asyncio.get_running_loop().add_reader(radios[receiver], lambda: sources.append(radios[receiver].recvfrom(9)[1]))
        for _ in range(count):
            radios[sender].sendto(b"frame", ("127.0.0.1", air.ports[receiver]))
            await asyncio.sleep(0)
        await asyncio.sleep(0.05)
        assert set(sources) <= {("127.0.0.1", air.ports[sender])}
        asyncio.get_running_loop().remove_reader(radios[receiver])
        for each in (air, *radios):
            each.close()
        return len(sources)

    return asyncio.run(run())


@pytest.mark.parametrize(
    ("fault", "t_s", "link", "count"),
    [
        ("cut=2-3@1", 0.9, (1, 2), 200),
        ("cut=2-3@1", 1.0, (1, 2), 0),
        ("cut=2-3@1", 1.0, (2, 1), 0),
        ("cut=2-3@1", 1.0, (1, 0), 200),
        ("cut=2-3@1-2", 1.9, (1, 2), 0),
        ("cut=2-3@1-2", 2.0, (1, 2), 200),
        ("radio-off@0", None, (1, 0), 200),
        ("radio-off@0", 0.0, (1, 0), 0),
    ],
)
def test_a_link_falls_silent_at_its_time(fault, t_s, link, count):
    assert delivered(Scenario(faults=(fault,)), t_s, *link) == count


def test_loss_takes_its_share():
    assert delivered(Scenario(loss=0.3), 1.0, 0, 1, 1000) == pytest.approx(700, abs=50)


def test_there_is_no_relay_unless_a_fault_needs_it():
    assert not needs_air(SITE, Scenario(faults=("kill=3@1", "clock=3:7")))
    assert needs_air(SITE, Scenario(loss=0.1))
