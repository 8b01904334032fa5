"""What every table of the site file has in common."""

import re
from typing import Annotated, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict


class Table(BaseModel):
    """Frozen, with unknown keys and non-finite numbers refused. A field's docstring is its entry in the manual."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        populate_by_name=True,
        defer_build=True,
    )


def tables_in(annotation: object) -> list[type[BaseModel]]:
    """The tables that a key of this type can hold."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [table for inner in get_args(annotation) for table in tables_in(inner)]


def unused(value: object) -> bool:
    """For ``exclude_if`` on a key that format 1 gained later, so that a site without it keeps its digests."""
    return value is None or value is False or value in ((), {})


def _whole_number_as_text(value: object) -> object:
    return str(value) if type(value) is int else value


def _label(value: str) -> str:
    if not 0 < len(value) <= 120 or not value.isprintable():
        raise ValueError("a name is 1 to 120 printable characters")
    return value


def _bus_name(value: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,63}", value):
        raise ValueError(
            "a bus name is up to 64 letters, digits, '_', '.' and '-', and starts with neither of the last two"
        )
    return value


def split_address(value: str) -> tuple[str, int]:
    """Host and port of ``host:port`` or ``[ipv6]:port``."""
    host, _, port = value.rpartition(":")
    if not host or not port.isascii() or not port.isdigit() or not 0 < int(port) < 65536:
        raise ValueError("an address is host:port, with a port from 1 to 65535")
    return host.strip("[]"), int(port)


def _address(value: str) -> str:
    split_address(value)
    return value


Label = Annotated[str, BeforeValidator(_whole_number_as_text), AfterValidator(_label)]
BusName = Annotated[str, BeforeValidator(_whole_number_as_text), AfterValidator(_bus_name)]
Address = Annotated[str, AfterValidator(_address)]
