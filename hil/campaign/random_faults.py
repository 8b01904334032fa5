"""Faults drawn at random for a site, in their spelling on the command line."""

import random

from grid_models.site import signals
from grid_models.site.schema import Site
from hil.bench.scenario import EVENT_S

# A wrong signal is many faults in one, so it is drawn more often.
KINDS = (
    "inertia", "ramp", "extra-load", "kill", "restart", "cut", "radio-off", "clock", "stuck-breakers", "modbus-down",
    "meter", "garble", "lost-reply", "slow-breakers", "io-reboot", "upstream", "hand", "operator", "phase-jump",
    "trip", "signal", "signal", "signal", "signal",
)  # fmt: skip
DISTURBING = ("extra-load", "trip")
"""These are a deficit in themselves."""


def random_faults(site: Site, seed: int, count: int, until_s: float, quiet: bool = False) -> tuple[str, ...]:
    """Most begin between a second before the event and half a second into it, and some of those end again."""
    rng = random.Random(f"faults {seed}")
    kinds = [kind for kind in KINDS if _fits(site, kind) and not (quiet and kind in DISTURBING)]
    return tuple(fault for kind in rng.sample(kinds, count) for fault in _draw(rng, site, kind, until_s))


def _fits(site: Site, kind: str) -> bool:
    if kind == "trip":
        return any(generator.name == "solar" for generator in site.generators)
    return kind != "upstream" or site.event == "island"


def _draw(rng: random.Random, site: Site, kind: str, until_s: float) -> list[str]:
    bus = rng.choice(site.buses)
    name, load = bus.name, rng.choice(bus.blocks).name
    start_s = rng.choice((1.0, round(EVENT_S + rng.uniform(-0.2, 0.5), 2)))
    at = f"@{start_s}"
    span = at + rng.choice(("", f"-{start_s + rng.choice((0.5, 2)):.2f}"))
    later = f"@{rng.uniform(EVENT_S + 2, until_s - 1):.2f}"
    match kind:
        case "inertia":
            return [f"inertia={rng.choice((0.7, 1.3))}"]
        case "ramp":
            return [f"ramp={rng.choice((0, 0.5, 0.7))}"]
        case "extra-load":
            return [f"extra-load={site.load_kw * rng.uniform(0.02, 0.08):.1f}@{EVENT_S + rng.uniform(0.3, 1.5):.2f}"]
        case "trip":
            return [f"trip=solar@{EVENT_S + rng.uniform(0.05, 1):.2f}"]
        case "upstream":
            return [f"upstream@{EVENT_S}"]
        case "cut":
            near = site.buses[rng.choice(site.neighbours[site.index[name]])]
            return [f"cut={name}-{near.name}{span}"]
        case "radio-off":
            return [f"radio-off{span}"]
        case "clock":
            return [f"clock={name}:{rng.choice((-1000, -7, 3, 7, 10, 250))}{rng.choice(('', at))}"]
        case "phase-jump":
            return [f"phase-jump={rng.choice((-20, -8, 15))}@{rng.choice((1.5, EVENT_S))}"]
        case "stuck-breakers":
            # Somebody may come and open one of them by hand.
            return [f"stuck-breakers={name}", *([f"hand={name}:{load}:open{later}"] if rng.random() < 0.5 else [])]
        case "slow-breakers":
            return [f"slow-breakers={name}:{rng.choice((100, 300))}"]
        case "meter":
            reading = rng.choice((site.nominal_hz - 3, site.nominal_hz, 0, "nan", "frozen"))
            return [f"meter={name}:{reading}{span}"]
        case "hand":
            return [f"hand={name}:{load}:open{rng.choice(('@1', later))}"]
        case "operator":
            actions = ("restore", "acknowledge", f"inhibit:{load}", f"shed:{bus.load_kw / 10:.1f}", "monitor")
            return [
                f"operator={name}:{rng.choice(actions)}@{rng.uniform(EVENT_S + 2, until_s - 1):.2f}" for _ in range(2)
            ]
        case "signal":
            return [_wrong_signal(rng, site, span)]
        case "restart" | "io-reboot":
            return [f"{kind}={name}{at}"]
    return [f"{kind}={name}{span}"]


def _wrong_signal(rng: random.Random, site: Site, span: str) -> str:
    """Of a tie or source more often than of a load, since there are fewer of them and they matter more."""
    everything = [
        (bus.name, signal)
        for bus in site.buses
        for signal in (
            *signals.measurements(bus),
            *signals.statuses(site, bus),
            *signals.wired_second_contacts(site, bus),
        )
    ]
    of_loads = rng.random() < 0.25
    bus, signal = rng.choice([each for each in everything if each[1].startswith("load.") == of_loads])
    if signals.is_status(signal):
        how = rng.choice(("stuck", "invert", "zero", "nan", "bounce"))
    else:
        factors = (0.98, 1.02, 10) if signal == signals.FREQUENCY else (0.1, 0.5, 2)
        how = rng.choice(("stuck", "invert", "zero", "nan", f"x{rng.choice(factors)}"))
    return f"signal={bus}:{signal}:{how}{span}"
