"""``gridshed operate SITE test``: the trip test's questions and its record."""

import asyncio
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from grid_models.errors import InputError
from grid_models.files.whole_files import write_files
from grid_models.site.schema import Site
from gridshed.remote.client import Daemon
from gridshed.remote.trip_test import Answer, Proof, TripTest, as_csv
from gridshed.terminal import options
from gridshed.terminal.plain_text import printable

_ANSWERS: dict[str, Answer] = {"y": "yes", "yes": "yes", "n": "no", "no": "no", "stop": "stop"}


def to_prove(site: Site, bus: str | None, name: str | None) -> list[Proof]:
    """Bus by bus, as one walks between switchboards, and at each the lowest priority first."""
    proofs = [
        Proof(each.name, load.name, load.grade, note="not reached")
        for each in site.buses
        for load in sorted(each.blocks, key=lambda load: -load.grade)
        if bus in (None, each.name) and name in (None, load.name) and not load.never_shed
    ]
    if not proofs:
        raise InputError(f"there is no load {f'{name!r} ' if name else ''}to test; a never_shed load is never opened")
    if name and len(proofs) > 1:
        raise InputError(f"several buses have a load {name!r}; say which with --bus")
    return proofs


def run_trip_test(
    site: Site,
    daemons: Mapping[str, Daemon],
    proofs: list[Proof],
    token: str,
    *,
    unattended: bool,
    spare_vital: bool,
    out: Path | None,
    as_json: bool,
) -> bool:
    """True if every breaker passed."""
    test = TripTest(site, daemons, token, _say, None if unattended else _ask)
    if out:
        write_files({out: as_csv(proofs)}, replace=False)  # Fail now, rather than with the feeders all tested.
    _say(f"Trip test, one breaker at a time: {len(proofs)} in all. Each should open within {test.allowed_ms} ms.")
    # Not asyncio.run, which would put off a Ctrl-C until the question in hand had been answered.
    loop = asyncio.new_event_loop()
    try:
        for proof in proofs:
            if spare_vital and proof.grade == 1:
                proof.note = "with --yes, vital load is tested only if it is named"
                continue
            proof.note = ""
            task = loop.create_task(test.prove(proof))
            try:
                loop.run_until_complete(task)
            except KeyboardInterrupt:
                proof.note, test.stopped = "interrupted", True
                task.cancel()
                with suppress(asyncio.CancelledError, KeyboardInterrupt):
                    loop.run_until_complete(asyncio.gather(task, return_exceptions=True))
            _say(f"  {_verdict(proof)}")
            if out:
                write_files({out: as_csv(proofs)})
            if test.stopped:
                break
    finally:
        for daemon in daemons.values():
            daemon.close()
        loop.run_until_complete(asyncio.sleep(0))
        loop.close()
    if out:
        write_files({out: as_csv(proofs)})
    return _conclude(proofs, as_json)


def _conclude(proofs: list[Proof], as_json: bool) -> bool:
    passed = sum(proof.result == "passed" for proof in proofs)
    problems = [
        f"{proof.load} at bus {proof.bus} is LEFT OPEN, or may be. Close it with `operate close`, or by hand."
        for proof in proofs
        if proof.left_open
    ]
    if as_json:
        options.print_json({"done": passed == len(proofs), "breakers": list(map(asdict, proofs)), "problems": problems})
    else:
        lines = [f"Bus {proof.bus}, {proof.load}: {_verdict(proof)}" for proof in proofs]
        print(*map(printable, [*lines, f"{passed} of {len(proofs)} passed.", *problems]), sep="\n")
    return passed == len(proofs)


def _verdict(proof: Proof) -> str:
    times = (("opened", proof.open_ms), ("closed", proof.close_ms))
    parts = [proof.result, *(f"{verb} in {ms:.0f} ms" for verb, ms in times if ms is not None)]
    parts += ["not witnessed"] * (proof.open_ms is not None and not proof.witnessed)
    return ", ".join(parts) + (f": {proof.note}." if proof.note else ".")


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr)


def _ask(question: str) -> Answer:
    while True:
        print(printable(f"{question} [yes/no/stop] "), end="", file=sys.stderr, flush=True)
        line = sys.stdin.readline()
        if not sys.stdin.isatty():
            print(file=sys.stderr)
        if answer := _ANSWERS.get(line.strip().lower()) if line else "stop":
            return answer
