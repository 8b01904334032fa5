"""What a daemon is started with, read and checked at the start and again on each reload."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from comms.keys import DEVELOPMENT, KeyRing
from comms.udp import Endpoint, is_group, is_loopback
from controller.daemon.key_file import read_keys
from grid_models.errors import InputError
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site
from grid_models.site.site_file import find_bus, load_site
from grid_models.site.table import split_address

CREDENTIAL = "site.key"


@dataclass(frozen=True, slots=True)
class RadioPlan:
    """Everything that a bus's sockets and envelope depend on, apart from keys."""

    site_name: str
    me: int
    neighbours: tuple[int, ...]
    own: Endpoint | None
    peers: dict[int, Endpoint]
    group: Endpoint | None


@dataclass(frozen=True, slots=True)
class Config:
    site: Site
    bus: Bus
    radio: RadioPlan
    keys: KeyRing
    key_file: Path | None
    """None where the development key is in use."""


@dataclass(frozen=True, slots=True)
class Launch:
    """The command line."""

    site: str
    bus: str
    state_dir: Path | None = None
    key_file: Path | None = None

    def load(self) -> Config:
        site = load_site(self.site)
        bus = find_bus(site, self.bus)
        radio = self._radio_plan(site, bus)
        key_file = self._key_file(site)
        if key_file is None and radio.neighbours and not _on_loopback(site):
            raise InputError(
                f"{self.site}: the radio needs a site key; make one with `gridshed key make FILE`, "
                "and name it with --key-file or radio.key_file"
            )
        return Config(site, bus, radio, read_keys(key_file) if key_file else DEVELOPMENT, key_file)

    def state_folder(self, site: Site) -> Path:
        if self.state_dir:
            return self.state_dir
        if from_systemd := os.environ.get("STATE_DIRECTORY"):
            return Path(from_systemd.split(":")[0])
        return Path("gridshed-state", re.sub(r"[^\w-]", "_", site.name)[:60], self.bus)

    def _key_file(self, site: Site) -> Path | None:
        if self.key_file:
            return self.key_file
        credentials = os.environ.get("CREDENTIALS_DIRECTORY")
        if credentials and os.path.exists(credential := Path(credentials, CREDENTIAL)):
            return credential
        return Path(site.radio.key_file) if site.radio.key_file else None

    def _radio_plan(self, site: Site, bus: Bus) -> RadioPlan:
        me = site.index[bus.name]
        neighbours = site.neighbours[me]
        group = split_address(site.radio.multicast) if site.radio.multicast else None
        if group and not is_group(group[0]):
            raise InputError(f"{self.site}: radio.multicast: {group[0]} is not an IPv4 multicast address")
        peers = {}
        for number in (me, *neighbours):
            other = site.buses[number]
            if other.peer:
                peers[number] = split_address(other.peer)
            elif neighbours and not group:
                raise InputError(f'{self.site}: bus {other.name!r} needs peer = "host:port", or set radio.multicast')
        return RadioPlan(site.name, me, neighbours, peers.pop(me, None), peers, group)


def _on_loopback(site: Site) -> bool:
    return not site.radio.multicast and all(is_loopback(split_address(b.peer)[0]) for b in site.buses if b.peer)
