"""``gridshed plant``: serve the test plant over Modbus TCP, and as synchrophasor streams."""

import asyncio
import signal
import ssl
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from comms.modbus.tls import server_context
from controller.devices.plant_stream_map import IDCODE
from grid_models.errors import InputError
from grid_models.site.site_file import load_site
from gridshed.terminal.options import Deficit, Faults, Json, Seed, Settings, SiteArgument, parse_settings, print_json
from hil.bench.bench import Bench
from hil.bench.scenario import Scenario
from hil.rig.plant_server import PlantServer

_LOOK_S = 0.5


def main(
    site: SiteArgument,
    base_port: Annotated[
        int, typer.Option("--base-port", metavar="P", help="The first bus's port; 0 takes free ports.")
    ] = 5020,
    stream_port: Annotated[
        int | None,
        typer.Option("--synchrophasor-port", metavar="P", help="Also serve C37.118 by TCP and UDP, from this port on."),
    ] = None,
    host: Annotated[str, typer.Option("--host", help="The address to listen on.")] = "127.0.0.1",
    deficit: Deficit = None,
    hold: Annotated[
        float, typer.Option("--hold", metavar="S", help="Run undisturbed for this long before the scenario starts.")
    ] = 0,
    tls_cert: Annotated[
        Path | None, typer.Option("--tls-cert", metavar="PEM", help="Serve Modbus over TLS with this certificate.")
    ] = None,
    tls_key: Annotated[
        Path | None, typer.Option("--tls-key", metavar="PEM", help="Its key, unless the certificate's file holds it.")
    ] = None,
    fault: Faults = None,
    seed: Seed = 0,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Serve the test plant until stopped: the first bus on port P, the next on P+1, each as unit 1.

    The event comes 2 s after the start. To have daemons running by then, start them first or give --hold.
    """
    scenario = Scenario(deficit_kw=deficit, seed=seed, faults=tuple(fault or ()), settings=parse_settings(settings))
    model = scenario.configure(load_site(site))
    scenario.refuse_virtual_faults(model)
    for text, parsed in zip(scenario.faults, scenario.parsed_faults(model), strict=True):
        if parsed.place != "bench":
            raise InputError(f"--fault {text}: this is a fault of a daemon or the radio; use `hil` or `simulate`")
    count = len(model.buses)
    for flag, first in (("--base-port", base_port), ("--synchrophasor-port", stream_port or 0)):
        if not 0 <= first <= 65536 - count:
            raise InputError(f"{flag} {first}: {count} buses need a first port from 1 to {65536 - count}")
    if not hold >= 0:
        raise InputError(f"--hold {hold:g}: give 0 s or more")
    if not host.strip():
        raise InputError("--host: give an address, such as 127.0.0.1, or 0.0.0.0 for every interface")
    tls = _tls_context(tls_cert, tls_key)
    bench = Bench(model, scenario)
    ports = [base_port and base_port + number for number in range(count)]
    server = PlantServer(model, bench, ports, host, tls)
    if stream_port is not None:
        server.add_streams([stream_port and stream_port + number for number in range(count)])
    asyncio.run(_serve(server, bench, host, hold))
    summary = bench.summary()
    if as_json:
        print_json(summary)
    else:
        print(f"Stopped. Lowest frequency {summary['nadir_hz']:.3f} Hz; at most {summary['shed_kw']:g} kW shed.")


def _tls_context(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if certificate is None:
        if key:
            raise InputError("--tls-key needs --tls-cert")
        return None
    try:
        return server_context(certificate, key)
    except ValueError as error:
        raise InputError(f"--tls-cert: {error}") from None


async def _serve(server: PlantServer, bench: Bench, host: str, hold_s: float) -> None:
    loop = asyncio.get_running_loop()
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop.set)
    if hold_s:
        bench.hold()
        loop.call_later(hold_s, bench.release)
    await server.start()
    try:
        for name, port in zip(server.buses, server.ports, strict=True):
            _say(f"Bus {name} is unit 1 on {host}:{port}")
        for name, port in server.stream_ports.items():
            _say(f"Bus {name} streams synchrophasors as IDCODE {IDCODE} on {host}:{port}")
        site = bench.site
        event = f"Event in {hold_s + bench.event_s:g} s: {site.event}, {site.deficit_kw:g} kW."
        _say(f"{event} Ctrl-C stops the plant.")
        shown_hz, shown_kw = bench.frequency_hz, bench.shed_kw
        while not stop.is_set() and not server.error:
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), _LOOK_S)
            if abs(bench.frequency_hz - shown_hz) >= 0.05 or bench.shed_kw != shown_kw:
                shown_hz, shown_kw = bench.frequency_hz, bench.shed_kw
                blackout = "  blackout" if bench.plant.blackout else ""
                _say(f"{bench.t_s:7.1f} s  {shown_hz:6.3f} Hz  {shown_kw:g} kW shed{blackout}")
    finally:
        await server.stop()


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
