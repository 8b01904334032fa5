"""``gridshed token``."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from controller.services.tokens import add_operator, read_operators, remove_operator
from grid_models.errors import InputError
from gridshed.terminal.options import Json, print_json


class Action(StrEnum):
    ADD = "add"
    REMOVE = "remove"
    LIST = "list"


def main(
    action: Annotated[Action, typer.Argument(metavar="ACTION", help="add, remove or list.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The file that listen.token_file names.")],
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The operator, as journals will say.")] = None,
    as_json: Json = False,
) -> None:
    """Give an operator a token, take one away, or list the operators. Daemons need no reload."""
    if (name is None) != (action is Action.LIST):
        raise InputError(
            "token list takes no name" if name is not None else f"token {action} needs the operator's name"
        )
    token = add_operator(file, name) if name is not None and action is Action.ADD else None
    if name is not None and action is Action.REMOVE:
        remove_operator(file, name)
    operators = list(read_operators(file))
    if as_json:
        print_json({"file": str(file), "operators": operators} | ({"token": token} if token else {}))
    elif action is Action.LIST:
        print("".join(f"{operator}\n" for operator in operators), end="")
    elif token:
        print(token)
    if action is not Action.LIST:
        once = f"This is the token of {name}; it cannot be shown again. " if token else ""
        print(f"{once}Copy {file} to every PC of the site.", file=sys.stderr)
