"""The daemon's side of the operator, SCADA and metrics listeners: it starts and stops them, and is their ``Host``."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from structlog.typing import FilteringBoundLogger

from controller.daemon.scheme import Scheme
from controller.messages import Command, Record
from controller.services import Services, start_services
from controller.services.host import DaemonStatus, Health
from grid_models.site.equipment import Bus
from grid_models.site.schema import Site

STOP_WAIT_S = 2.0
"""Listeners close at once unless one is at fault, and that must not hold up a reload or a stop."""


class ServiceHost:
    def __init__(self, scheme: Scheme, folder: Path, health: Callable[[], Health], log: FilteringBoundLogger) -> None:
        self.state_folder = folder
        self._scheme, self._health, self._log = scheme, health, log
        self._services: Services | None = None

    async def restart(self) -> None:
        await self.stop()
        try:
            self._services = await start_services(self)
        except Exception as error:
            self._log.error("services-failed", exc_info=error)
            self.condition("services", True, f"the operator and SCADA listeners did not start: {error}")
        else:
            self.condition("services", False)

    async def stop(self) -> None:
        services, self._services = self._services, None
        try:
            if services:
                async with asyncio.timeout(STOP_WAIT_S):
                    await services.stop()
        except Exception as error:
            self._log.error("services-failed", exc_info=error)

    @property
    def site(self) -> Site:
        return self._scheme.config.site

    @property
    def bus(self) -> Bus:
        return self._scheme.config.bus

    def status(self) -> DaemonStatus:
        return {**self._scheme.status(), "daemon": self._health()}

    def submit(self, command: Command) -> Record:
        for output in self._scheme.driver.deliver(replace(command, t=asyncio.get_running_loop().time())):
            if isinstance(output, Record) and output.kind == "command":
                self._scheme.mode_may_have_changed()
                return output
        result = "the controller is restarting; try again"
        data = {"who": command.who, "action": command.action, "accepted": False, "result": result}
        return Record("command", f"Refused: {result}.", data)

    def recent_records(self) -> Sequence[tuple[float, Record]]:
        return list(self._scheme.driver.records)

    def condition(self, alarm: str, active: bool, detail: str = "") -> None:
        self._scheme.driver.condition(alarm, active, detail)
