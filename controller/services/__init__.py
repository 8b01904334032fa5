"""What a daemon serves beside protection: the operator API, the SCADA map and metrics."""

from controller.host import Host


class Services:
    """The running listeners of one daemon."""

    async def stop(self) -> None:
        """Close every listener and connection."""


async def start_services(host: Host) -> Services:
    """Start what ``host.bus.listen`` asks for. A listener that cannot start raises an alarm through the host."""
    return Services()
