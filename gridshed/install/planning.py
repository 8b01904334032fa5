"""The steps that install a site on a PC, or remove it. Making a plan checks everything and changes nothing."""

import os
import shlex
from dataclasses import dataclass, field
from pathlib import Path

from grid_models.errors import InputError
from grid_models.site.schema import Site
from grid_models.site.site_file import find_bus, load_site
from gridshed.install import units
from gridshed.install.reach import own_program, program_problem
from gridshed.install.site_files import SITE_FILE, check_starts, choose_key, site_writes
from gridshed.install.steps import Delete, Link, Run, Step, Write

CONFIG = Path("/etc/gridshed")
STATE = Path("/var/lib/gridshed")
_UNITS = Path("/etc/systemd/system")
_SYSUSERS = Path("/etc/sysusers.d/gridshed.conf")
_TMPFILES = Path("/etc/tmpfiles.d/gridshed.conf")
_AT_BOOT = _UNITS / "multi-user.target.wants"
_ENABLED = _UNITS / f"{units.TARGET}.wants"
_DROP_IN = "10-bus-name.conf"
_RELOAD = Run(("systemctl", "daemon-reload"))


@dataclass(frozen=True, slots=True)
class Pc:
    """This machine or, with a ``root``, an image of one."""

    root: Path = Path("/")

    @property
    def is_this_machine(self) -> bool:
        return self.root == Path("/")

    @property
    def runs_systemd(self) -> bool:
        return self.is_this_machine and Path("/run/systemd/system").is_dir()

    def at(self, path: Path) -> Path:
        return self.root / path.relative_to("/")

    def enabled(self) -> list[str]:
        return sorted(link.name for link in self.at(_ENABLED).glob("gridshed*.service"))


@dataclass(slots=True)
class Plan:
    steps: list[Step]
    enabled: list[str]
    """The services that start at boot afterwards."""
    notes: list[str] = field(default_factory=list)
    obstacles: list[str] = field(default_factory=list)
    """Why the units would not run on this machine."""


def plan_install(
    pc: Pc,
    source: str | None,
    buses: list[str] | None,
    console: bool = False,
    key_file: Path | None = None,
    program: Path | None = None,
) -> Plan:
    """Add to what the PC runs already. ``buses`` is None for all; without ``source`` the installed site stays."""
    folder = pc.at(CONFIG)
    if source is None and not (folder / SITE_FILE).exists():
        raise InputError(f"{folder / SITE_FILE}: no site is installed yet; name one, as in `gridshed install SITE`")
    source = source or str(folder / SITE_FILE)
    site = load_site(source)
    console = console or units.CONSOLE in pc.enabled()
    buses = _buses_here(pc, site, buses)
    if not buses and not console:
        names = ", ".join(list(site.index)[:12])
        raise InputError(f"say what this PC runs: --bus NAME (such as {names}), --all-buses or --console")

    plan = Plan([], sorted([*map(units.bus_unit, buses), *[units.CONSOLE] * console]))
    key = choose_key(site, key_file, folder)
    check_starts(source, buses, key)
    if site.mode != "armed":
        plan.notes.append(f'The site file has mode = "{site.mode}", in which nothing is shed.')
    plan.steps += site_writes(source, buses, key, folder, plan.notes)
    plan.steps += _unit_writes(pc, buses, _program_folder(program, plan))
    plan.steps += [Link(pc.at(_AT_BOOT / name), _UNITS / name) for name in (units.TARGET, units.CLOCK)]
    for name in plan.enabled:
        plan.steps.append(Link(pc.at(_ENABLED / name), _UNITS / (units.BUS_TEMPLATE if "@" in name else name)))
    if pc.is_this_machine:
        plan.steps += [Run(("systemd-sysusers", str(_SYSUSERS))), Run(("systemd-tmpfiles", "--create", str(_TMPFILES)))]
    else:
        plan.notes.append(f"The image needs its user: systemd-sysusers --root={shlex.quote(str(pc.root))}")
    plan.steps += [_RELOAD] * pc.runs_systemd
    plan.steps = [step for step in plan.steps if step.is_due()]
    return plan


def plan_removal(pc: Pc, buses: list[str] | None, console: bool = False) -> Plan:
    """Take away the named services (``buses`` is None for all) or, with none named, every unit."""
    enabled = pc.enabled()
    everything = buses == [] and not console
    if buses is None:
        going = [name for name in enabled if "@" in name] + [units.CONSOLE] * console
    else:
        going = enabled if everything else [*map(units.bus_unit, buses), *[units.CONSOLE] * console]
    for name in going:
        if name not in enabled:
            raise InputError(f"{name} is not installed here; this PC runs {', '.join(enabled) or 'nothing'}")
    paths = [pc.at(path) for name in going for path in (_ENABLED / name, _UNITS / f"{name}.d" / _DROP_IN)]
    stopping = going
    if everything:
        paths += [pc.at(_AT_BOOT / name) for name in (units.TARGET, units.CLOCK)]
        paths += [pc.at(path) for path in (*(_UNITS / name for name in units.UNITS), _SYSUSERS, _TMPFILES)]
        # Patterns match only loaded units, among them any that was started by hand.
        stopping = ["gridshed@*.service", "gridshed-*.service", "gridshed*.target"]
    steps: list[Step] = [step for step in map(Delete, dict.fromkeys(paths)) if step.is_due()]
    if steps and pc.runs_systemd:
        steps = [Run(("systemctl", "stop", *stopping)), *steps, _RELOAD]
    kept = f"The journals in {pc.at(STATE)}, the site and key in {pc.at(CONFIG)}, and the user gridshed are kept."
    return Plan(steps, [name for name in enabled if name not in going], [kept] if steps else [])


def _buses_here(pc: Pc, site: Site, asked: list[str] | None) -> list[str]:
    by_unit = {units.bus_unit(name): name for name in site.index}
    here = {find_bus(site, name).name for name in (site.index if asked is None else asked)}
    for unit in pc.enabled():
        if unit in by_unit:
            here.add(by_unit[unit])
        elif "@" in unit:
            raise InputError(
                f"this PC runs {unit}, but site {site.name!r} has no such bus; "
                "take it away first with `gridshed install --remove --bus NAME`"
            )
    return [name for name in site.index if name in here]


def _program_folder(given: Path | None, plan: Plan) -> Path:
    program = Path(os.path.abspath(given)) if given else own_program()
    if program.name != "gridshed":
        raise InputError(f"--program {program}: give the path of the `gridshed` command")
    if problem := program_problem(program, is_own=given is None):
        plan.obstacles.append(f"{problem}; install gridshed with the system's Python into a folder like /opt/gridshed")
    return program.parent


def _unit_writes(pc: Pc, buses: list[str], program_folder: Path) -> list[Write]:
    texts = {_UNITS / name: units.unit_text(name, program_folder) for name in units.UNITS}
    texts |= {_SYSUSERS: units.shipped("gridshed.sysusers"), _TMPFILES: units.shipped("gridshed.tmpfiles")}
    for bus in buses:
        if drop_in := units.bus_drop_in(bus):
            texts[_UNITS / f"{units.bus_unit(bus)}.d" / _DROP_IN] = drop_in
    return [Write(pc.at(path), text.encode()) for path, text in texts.items()]
