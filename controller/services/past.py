"""Serves past events from the journal. A child process reads them, so they cost the daemon neither time nor memory."""

import asyncio
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from controller import child
from controller.services.http import HttpError, Response

MAX_SPAN_MS = 610_000
MAX_BYTES = 2**19
WAIT_S = 60


class Past:
    """One reader at a time; other requests wait their turn."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._thread = ThreadPoolExecutor(1, "past", child.leave_real_time)
        self._closed = threading.Event()

    async def read(self, *span_ms: int) -> Response:
        """The list of events or, given a span, the bus's state through it."""
        body = await asyncio.wrap_future(self._thread.submit(self._run, span_ms))
        return Response(body, headers={"Content-Encoding": "gzip"})

    def close(self) -> None:
        self._closed.set()
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _run(self, span_ms: tuple[int, ...]) -> bytes:
        pipe = subprocess.PIPE
        try:
            process = child.spawn(
                "controller.services.past_reader", self._folder, *span_ms, niceness=19, stdout=pipe, stderr=pipe
            )
        except OSError as error:
            raise HttpError(503, f"the journal's reader cannot be started: {error.strerror}") from None
        with process:
            for _ in range(5 * WAIT_S):
                try:
                    body, complaint = process.communicate(timeout=0.2)
                except subprocess.TimeoutExpired:
                    if self._closed.is_set():
                        break
                    continue
                if process.returncode:
                    lines = complaint.decode(errors="replace").splitlines() or [f"status {process.returncode}"]
                    raise HttpError(503, f"the journal cannot be read: {lines[-1]}")
                return body
            child.end(process)
        raise HttpError(503, f"the journal could not be read within {WAIT_S} s")
