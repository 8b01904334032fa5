"""A reload: check the new settings beside the running scheme, and wait for a moment when they can take over."""

import asyncio
import threading
from concurrent.futures import Future
from contextlib import suppress

from structlog.typing import FilteringBoundLogger

from controller.child import leave_real_time
from controller.daemon.config import Launch
from controller.daemon.notify import Notifier
from controller.daemon.scheme import Parts, Scheme
from controller.daemon.self_check import SelfCheck
from controller.plugins.runner import require_strategy
from grid_models.errors import InputError

_POLL_S = 0.05
# Longer than the longest pulse. Commands that never cease must not keep out the settings that would mend them.
_BREAKER_WAIT_S = 20.0


class Reloader:
    def __init__(
        self, launch: Launch, scheme: Scheme, self_check: SelfCheck, log: FilteringBoundLogger, notifier: Notifier
    ) -> None:
        self._launch, self._scheme, self._self_check = launch, scheme, self_check
        self._log, self._notifier = log, notifier
        self._loop = asyncio.get_running_loop()
        self._asked = asyncio.Event()

    def ask(self) -> None:
        self._asked.set()

    async def apply_next(self) -> str:
        """Wait until a reload has been asked for and has taken effect. Says what it did."""
        while True:
            await self._asked.wait()
            self._asked.clear()
            self._notifier.reloading()
            parts = await self._validate()
            if parts is None:
                self._stand_by(None)
            elif await self._wait_for_calm(parts):
                break
        if self._key_only(parts):
            self._scheme.rekey(parts.config)
            return "the site is unchanged"
        await self._scheme.hand_over(parts)
        return "the new settings apply"

    async def _validate(self) -> Parts | None:
        driver, loaded = self._scheme.driver, Future[Parts]()
        # A daemon thread, so that a read from a disk that hangs cannot hold up a stop.
        threading.Thread(target=self._load, args=[loaded], name="reload", daemon=True).start()
        try:
            parts = await asyncio.wrap_future(loaded)
        except Exception as error:  # Whatever is wrong with the new settings, the old ones go on protecting.
            cause = str(error) if isinstance(error, InputError) else repr(error)
            self._log.error("reload-refused", text=cause)
            driver.condition("reload", False)
            driver.condition("reload", True, f"a reload was refused, and the old settings still apply: {cause}")
            return None
        # The last two record something that is past, and a reload is how an operator clears them.
        for alarm in ("reload", "controller", "memory-lost"):
            driver.condition(alarm, False)
        return parts

    def _load(self, loaded: Future[Parts]) -> None:
        leave_real_time()
        if not loaded.set_running_or_notify_cancel():
            return
        try:
            config = self._launch.load()
            require_strategy(config.site.protection.strategy)
            loaded.set_result(self._scheme.build(config))
        except Exception as error:
            loaded.set_exception(error)

    async def _wait_for_calm(self, parts: Parts) -> bool:
        """The old settings protect in full meanwhile. False if a further reload is asked for first."""
        scheme, key_only, calm_t = self._scheme, self._key_only(parts), self._loop.time()
        while not self._asked.is_set():
            t = self._loop.time()
            if scheme.driver.agent.in_event:
                calm_t, awaited = t, "the event to end"
            elif not key_only and t < min(scheme.devices.idle_t, calm_t + _BREAKER_WAIT_S):
                awaited = "a breaker command to finish"
            else:
                self._self_check.remark = None
                return True
            if (remark := f"a reload waits for {awaited}") != self._self_check.remark:
                self._log.warning("reload-waiting", text=f"the new settings are valid, and wait for {awaited}")
                self._stand_by(remark)
            with suppress(TimeoutError):
                async with asyncio.timeout(_POLL_S):
                    await self._asked.wait()
        self._self_check.remark = None
        return False

    def _stand_by(self, remark: str | None) -> None:
        """Tell systemd that the reload is over, since an event may outlast its patience."""
        self._self_check.remark = remark
        self._self_check.show_status()
        self._notifier.ready()

    def _key_only(self, parts: Parts) -> bool:
        # Certificates are read when the devices' connections are built, and may have been renewed.
        config = self._scheme.config
        return parts.config.site == config.site and not any(device.tls for device in config.bus.devices)
