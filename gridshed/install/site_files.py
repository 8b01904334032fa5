"""What goes into ``/etc/gridshed``: the site file as it was written, its key, and the files that it names."""

import os
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from comms.keys import KeyRing, dump_keys
from controller.agent import Agent
from controller.daemon.config import CREDENTIAL, Launch
from controller.daemon.key_file import read_keys
from controller.devices.bus_devices import BusDevices
from controller.plugins.runner import require_strategy
from grid_models.errors import InputError
from grid_models.files.text_file import read_bytes, read_text
from grid_models.site.schema import Site
from grid_models.site.site_file import MAX_BYTES, site_path
from gridshed.install.reach import hidden_from_units
from gridshed.install.steps import Write

SITE_FILE = "site.toml"
_MAX_COPY_BYTES = 64 * 2**20


def choose_key(site: Site, given: Path | None, folder: Path) -> Path | None:
    """The key to use. One that is installed may have been rotated since, so only ``--key-file`` replaces it."""
    if given:
        return given
    installed, named = folder / CREDENTIAL, site.radio.key_file and Path(site.radio.key_file)
    if not installed.exists():
        return named or None
    if named and named.is_file() and read_keys(named) != read_keys(installed):
        raise InputError(f"{named} differs from the installed key, {installed}; choose one with --key-file")
    return installed


def check_starts(source: str, buses: list[str], key: Path | None) -> None:
    """Raise what each bus's daemon would stop with."""
    for bus in buses:
        config = Launch(source, bus, key_file=key).load()
        BusDevices(config.site, config.bus, lambda message: None)
        Agent(config.site, bus)
        require_strategy(config.site.protection.strategy)


def site_writes(source: str, buses: list[str], key: Path | None, folder: Path, notes: list[str]) -> list[Write]:
    """The site file comes last, so that a daemon which starts meanwhile finds all that it names."""
    path = site_path(source)
    document = tomllib.loads(read_text(path, MAX_BYTES))
    home = path.resolve().parent
    # Another PC's certificates and private keys are left where they are.
    names = dict.fromkeys(_file_names([bus for bus in document["bus"] if str(bus["name"]) in buses]))
    model = document.get("plant", {}).get("model")
    if model and _is_inside(model) and (home / model).is_file():  # Only the test plant reads it.
        names[model] = None
    writes = {}
    for name in names:
        if os.path.isabs(name):
            if cause := hidden_from_units(Path(name)):
                raise InputError(f"{path}: {name}: {cause}; put it beside the site file and give a relative path")
        elif not _is_inside(name) or os.path.normpath(name) in (SITE_FILE, CREDENTIAL):
            raise InputError(f"{path}: {name} cannot be copied into {folder}; move it, or give an absolute path")
        elif (home / name).exists():
            target = folder / os.path.normpath(name)
            writes[target] = Write(target, read_bytes(home / name, _MAX_COPY_BYTES), 0o640, keep_previous=True)
        elif not (folder / name).exists():  # A daemon starts without its list of operators.
            notes.append(f"There is no {home / name} to copy.")
    if buses and key != folder / CREDENTIAL:
        # With no key, check_starts has found that no other PC takes part, so a new one will do.
        text = dump_keys(read_keys(key) if key else KeyRing.make())
        writes[folder / CREDENTIAL] = Write(folder / CREDENTIAL, text.encode(), 0o600, keep_previous=True)
    return [*writes.values(), Write(folder / SITE_FILE, read_bytes(path, MAX_BYTES), keep_previous=True)]


def _file_names(value: Any) -> Iterator[str]:
    if isinstance(value, list):
        for item in value:
            yield from _file_names(item)
    elif isinstance(value, dict):
        for key, item in value.items():
            if key.endswith("_file") and isinstance(item, str):
                yield item
            else:
                yield from _file_names(item)


def _is_inside(name: str) -> bool:
    return not os.path.isabs(name) and ".." not in Path(name).parts
