"""``gridshed key``."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from comms.keys import KeyRing
from controller.daemon.key_file import read_keys, write_keys
from grid_models.errors import InputError
from gridshed.terminal.options import Json, print_json


class Action(StrEnum):
    MAKE = "make"
    SHOW = "show"
    ADD = "add"
    PROMOTE = "promote"
    RETIRE = "retire"


def main(
    action: Annotated[Action, typer.Argument(metavar="ACTION", help="make, show, add, promote or retire.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The key file.")],
    as_json: Json = False,
) -> None:
    """Make the site key, show its fingerprints, or replace it in three stages: add, promote, retire.

    After each stage, copy the file to every PC and reload its daemons. Protection goes on throughout.
    """
    ring = KeyRing.make() if action is Action.MAKE else read_keys(file)
    if action is Action.MAKE:
        write_keys(file, ring)
    elif action is not Action.SHOW:
        if action != ring.due:
            raise InputError(f"{file}: the stages are add, promote, retire, and the next for this file is {ring.due}")
        ring = ring.advanced()
        write_keys(file, ring, replace=True)
    if as_json:
        print_json({"file": str(file), "key_ids": ring.ids(), "next_stage": ring.due})
        return
    for role, fingerprint in ring.ids().items():
        print(f"{role + ' key':<13} id {fingerprint}")
    if action is not Action.SHOW:
        print(f"Wrote {file}. Copy it to every PC of the site, and reload any daemon that is running.")
    if ring.due != "add":
        print(f"Once every daemon has logged these ids, run: gridshed key {ring.due} {file}")
