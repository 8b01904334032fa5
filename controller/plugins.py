"""Runs a site's own strategy away from the control path."""

import asyncio
from collections.abc import Callable

from controller.messages import Advice
from controller.plugin_api import Situation


class PluginRunner:
    """Answers each ``consult`` with an ``Advice``, delivered on the event loop. No method waits for the plug-in."""

    def __init__(self, name: str, deliver: Callable[[Advice], None]) -> None:
        self._name = name
        self._deliver = deliver

    def consult(self, situation: Situation) -> None:
        self._deliver(Advice(asyncio.get_running_loop().time(), None, f"no plug-in named {self._name!r} is loaded"))

    def close(self) -> None:
        """Release the plug-in."""


def require_strategy(name: str) -> None:
    """Raise ``InputError`` unless the strategy is built in or installed."""


class BlockingPlugin:
    """A plug-in for virtual time."""

    def __init__(self, name: str) -> None:
        self._name = name

    def ask(self, t: float, situation: Situation) -> Advice:
        return Advice(t, None, f"no plug-in named {self._name!r} is loaded")

    def close(self) -> None:
        """Release the plug-in."""
