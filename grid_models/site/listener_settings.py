"""The site file's settings for what runs beside protection: a daemon's listeners."""

from ipaddress import ip_address
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from grid_models.site.table import Table, split_address


def listen_address(value: object) -> str:
    """``ip:port`` for a port alone, which means loopback, or for an address. Raises ValueError."""
    text = str(value).strip()
    host, port = split_address(text if ":" in text else f"127.0.0.1:{text}")
    # A name would have to be looked up, and a daemon never waits for that.
    ip = _ip("127.0.0.1" if host == "localhost" else host)
    return f"[{ip}]:{port}" if ":" in ip else f"{ip}:{port}"


def _ip(value: str) -> str:
    try:
        return str(ip_address(value.strip()))
    except ValueError:
        raise ValueError("give an IP address, not a host name or a range") from None


ListenAddress = Annotated[str, BeforeValidator(listen_address)]


class Listeners(Table):
    """Each listener is off until it has an `ip:port`; a port alone means loopback."""

    operator: ListenAddress | None = None
    """The API for `status`, `operate` and `console`."""
    token_file: str | None = None
    """The operators, from `gridshed token`."""
    modbus: ListenAddress | None = None
    """The Modbus TCP status map."""
    modbus_commanders: tuple[Annotated[str, AfterValidator(_ip)], ...] = Field(default=(), max_length=64)
    """IP addresses that may command through it."""
    metrics: ListenAddress | None = None
    """The Prometheus metrics."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        addresses = [address for address in (self.operator, self.modbus, self.metrics) if address]
        if len(set(addresses)) < len(addresses):
            raise ValueError("operator, modbus and metrics each need a port of their own")
        if self.modbus_commanders and not self.modbus:
            raise ValueError("modbus_commanders needs modbus, the address of the status map")
        return self
