"""What a daemon serves beside protection: the operator API, the SCADA map and metrics."""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

from controller.child import leave_real_time
from controller.services.host import Host
from controller.services.listener import Handler, Listener
from controller.services.operator_api import OperatorApi
from controller.services.status_map import StatusMap
from grid_models.site.table import split_address

PER_SECOND = {"operator": 25, "modbus": 50, "metrics": 5}
"""How many accepts and requests each listener takes."""
RETRY_S = 2.0


class Services:
    """The running listeners of one daemon."""

    def __init__(self, host: Host, metrics: Handler | None) -> None:
        self._host = host
        self._listeners: list[Listener] = []
        self._retries: dict[str, asyncio.TimerHandle] = {}
        listen = host.bus.listen
        self._api = OperatorApi(host) if listen.operator else None
        for name, address, handler in (
            ("operator", listen.operator, self._api.serve if self._api else None),
            ("modbus", listen.modbus, StatusMap(host).serve if listen.modbus else None),
            ("metrics", listen.metrics, metrics),
        ):
            if address and handler:
                self._open(name, address, handler)
            else:
                host.condition(f"listener:{name}", False)

    async def stop(self) -> None:
        """Close every listener and connection."""
        for retry in self._retries.values():
            retry.cancel()
        if self._api:
            self._api.close()
        await asyncio.gather(*(listener.stop() for listener in self._listeners))

    def _open(self, name: str, address: str, handler: Handler) -> None:
        try:
            self._listeners.append(Listener(*split_address(address), handler, PER_SECOND[name]))
        except OSError as error:
            cause = os.strerror(error.errno or 0).lower()
            self._host.condition(f"listener:{name}", True, f"listen.{name} cannot use {address}: {cause}.")
            self._retries[name] = asyncio.get_running_loop().call_later(RETRY_S, self._open, name, address, handler)
        else:
            self._host.condition(f"listener:{name}", False)


async def start_services(host: Host) -> Services:
    """Start what ``host.bus.listen`` asks for. A listener that cannot start raises an alarm, and is tried again."""
    metrics = None
    if host.bus.listen.metrics:
        # Only a daemon that serves metrics carries their library, and it goes on protecting while that loads.
        thread = ThreadPoolExecutor(1, "import", leave_real_time)
        loading = thread.submit(import_module, "controller.services.metrics")
        thread.shutdown(wait=False)
        metrics = (await asyncio.wrap_future(loading)).Metrics(host).serve
    return Services(host, metrics)
