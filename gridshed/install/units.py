"""The shipped systemd files, and the way names and paths are written in them."""

import hashlib
import re
from importlib import metadata
from pathlib import Path

from grid_models.errors import InputError

TARGET = "gridshed.target"
CLOCK = "gridshed-clock.target"
BUS_TEMPLATE = "gridshed@.service"
CONSOLE = "gridshed-console.service"
PLANT = "gridshed-plant.service"
UNITS = (TARGET, CLOCK, BUS_TEMPLATE, CONSOLE, PLANT)

_SHIPPED_PROGRAM_FOLDER = "/opt/gridshed/bin"
# A unit's name, with its prefix and ".service.d", must fit a file name.
_MAX_INSTANCE = 200


def shipped(name: str) -> str:
    """A file of ``systemd/``: from the checkout, or from where the wheel put it."""
    checkout = Path(__file__).parents[2] / "systemd" / name
    if checkout.is_file():
        return checkout.read_text(encoding="utf-8")
    for file in metadata.files("gridshed") or ():
        if file.parts[-2:] == ("systemd", name) and Path(str(file.locate())).is_file():
            return file.read_text(encoding="utf-8")
    raise InputError(f"{name} is missing from this installation of gridshed; install it again with pip")


def unit_text(name: str, program_folder: Path) -> str:
    """The unit, running the ``gridshed`` in that folder.

    The folder goes into ``PATH`` because ``ExecStart`` refuses a program whose path has a quote or a backslash.
    """
    if ":" in str(program_folder):
        raise InputError(f"{program_folder}: a folder with ':' in its name cannot be on a unit's PATH")
    return shipped(name).replace(f"PATH={_SHIPPED_PROGRAM_FOLDER}:", f"PATH={_quoted(str(program_folder))}:")


def bus_unit(bus: str) -> str:
    """The unit's name: the bus's own where systemd allows it, otherwise escaped as ``systemctl`` does."""
    instance = re.sub(r"[^A-Za-z0-9_.-]", lambda found: _hex(found[0]), bus)
    if len(instance) > _MAX_INSTANCE:
        instance = "-" + hashlib.sha256(bus.encode()).hexdigest()[:16]  # No bus's name starts so.
    return f"gridshed@{instance}.service"


def bus_drop_in(bus: str) -> str | None:
    """What tells an instance its bus, where the unit's name does not spell it."""
    if bus_unit(bus) == f"gridshed@{bus}.service":
        return None
    return (
        "# Written by `gridshed install`, since a unit's name cannot hold this bus's name.\n"
        f"[Unit]\nDescription=gridshed load shedding at bus {bus}\n\n"
        f'[Service]\nEnvironment="GRIDSHED_BUS={bus}"\nStateDirectory=\nStateDirectory=gridshed/{bus}\n'
    )


def _quoted(text: str) -> str:
    """For use between double quotes in ``Environment=``."""
    try:
        text.encode()
    except UnicodeEncodeError:
        raise InputError(f"{text!a}: systemd takes only UTF-8 paths") from None
    if not text.isprintable():
        raise InputError(f"{text!a}: a path with a control character cannot go into a unit file")
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%")


def _hex(letter: str) -> str:
    return "".join(f"\\x{byte:02x}" for byte in letter.encode())
