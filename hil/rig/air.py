"""The air between live daemons: a UDP relay that loses frames and cuts links."""

import asyncio
import random
import socket
from collections.abc import Callable, Sequence

from grid_models.site.schema import Site
from hil.bench.faults import Fault
from hil.bench.scenario import Scenario


def needs_air(site: Site, scenario: Scenario) -> bool:
    return scenario.loss > 0 or any(fault.place == "radio" for fault in scenario.parsed_faults(site))


class Air:
    """Gives each bus a stand-in port, to which its neighbours send and from which its own frames arrive.

    ``scenario_s`` gives the scenario's time, or None before it starts, when the air is still perfect.
    """

    def __init__(
        self, site: Site, scenario: Scenario, radio_ports: Sequence[int], scenario_s: Callable[[], float | None]
    ) -> None:
        self._loss, self._scenario_s = scenario.loss, scenario_s
        self._addresses = [("127.0.0.1", port) for port in radio_ports]
        self._numbers = {address: number for number, address in enumerate(self._addresses)}
        links = [(a, b) for a, heard in enumerate(site.neighbours) for b in heard]
        self._random = {link: random.Random(f"{scenario.seed} {link}") for link in links}
        self._silences: dict[tuple[int, int], list[Fault]] = {link: [] for link in links}
        for fault in scenario.parsed_faults(site):
            for link in links:
                ends = {site.buses[number].name for number in link}
                if fault.kind == "radio-off" or (fault.kind == "cut" and ends == {fault.bus, fault.other_bus}):
                    self._silences[link].append(fault)
        self._loop = asyncio.get_running_loop()
        self._sockets = [socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) for _ in site.buses]
        for number, stand_in in enumerate(self._sockets):
            stand_in.bind(("127.0.0.1", 0))
            self._loop.add_reader(stand_in, self._carry, number)

    @property
    def ports(self) -> list[int]:
        return [stand_in.getsockname()[1] for stand_in in self._sockets]

    def close(self) -> None:
        for stand_in in self._sockets:
            self._loop.remove_reader(stand_in)
            stand_in.close()

    def _carry(self, receiver: int) -> None:
        try:
            datagram, source = self._sockets[receiver].recvfrom(2048)
            sender = self._numbers.get(source, -1)
            if self._passes((sender, receiver)):
                self._sockets[sender].sendto(datagram, self._addresses[receiver])
        except OSError:  # The air loses that frame too.
            pass

    def _passes(self, link: tuple[int, int]) -> bool:
        if link not in self._random:
            return False
        t_s = self._scenario_s()
        if t_s is None:
            return True
        silent = any(fault.at_s <= t_s < fault.until_s for fault in self._silences[link])
        return not silent and self._random[link].random() >= self._loss
