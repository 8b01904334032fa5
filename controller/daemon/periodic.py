"""Periodic work beside the control path, run by APScheduler on the daemon's event loop."""

from collections.abc import Callable
from datetime import UTC

from apscheduler.schedulers.asyncio import AsyncIOScheduler


class Periodic:
    def __init__(self) -> None:
        self._scheduler = AsyncIOScheduler(timezone=UTC, job_defaults={"coalesce": True, "misfire_grace_time": None})

    def every(self, seconds: float, work: Callable[[], object]) -> None:
        # A coroutine runs on the loop; a plain function would be given to a thread.
        async def job() -> None:
            work()

        self._scheduler.add_job(job, "interval", seconds=seconds, name=work.__name__)

    def start(self) -> None:
        self._scheduler.start()

    def follow_clock(self) -> None:
        """APScheduler keeps wall-clock times, so after a step back of an hour it would sit idle for that hour."""
        for job in self._scheduler.get_jobs():
            job.reschedule("interval", seconds=job.trigger.interval_length)

    def stop(self) -> None:
        self._scheduler.shutdown(wait=False)
