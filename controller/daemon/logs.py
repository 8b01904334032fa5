"""The daemon's log: structlog, written to standard error by a thread so that a full pipe stops nothing."""

import logging
import os
import queue
import select
import threading
from contextlib import suppress
from typing import Any, Literal

import structlog
from structlog.typing import EventDict, FilteringBoundLogger, Processor

LogFormat = Literal["auto", "json", "console"]

_MAX_QUEUED_LINES = 2000
_MAX_LIBRARY_CHARS = 500
_PRIORITIES = {"critical": 2, "error": 3, "warning": 4, "info": 6, "debug": 7}
_CONTROLS = {code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160))}


class LogSink:
    """A structlog logger with a bounded queue. Lines that do not fit are counted in ``dropped``."""

    def __init__(self, descriptor: int) -> None:
        self.dropped = 0
        self._descriptor = descriptor
        self._lines: queue.Queue[str | None] = queue.Queue(_MAX_QUEUED_LINES)
        self._thread = threading.Thread(target=self._run, name="log", daemon=True)
        self._thread.start()

    def msg(self, line: str) -> None:
        try:
            self._lines.put_nowait(line)
        except queue.Full:
            self.dropped += 1

    debug = info = warning = error = critical = msg

    def close(self, wait_s: float = 0.5) -> None:
        with suppress(queue.Full):
            self._lines.put(None, timeout=wait_s)
            self._thread.join(wait_s)

    def _run(self) -> None:
        while (line := self._lines.get()) is not None:
            data = (line + "\n").encode(errors="backslashreplace")
            while data:
                try:
                    data = data[os.write(self._descriptor, data) :]
                except BlockingIOError:
                    select.select([], [self._descriptor], [])
                except OSError:
                    self.dropped += 1
                    break


def open_log(log_format: LogFormat, descriptor: int = 2) -> tuple[FilteringBoundLogger, LogSink]:
    terminal = os.isatty(descriptor)
    readable = log_format == "console" or (log_format == "auto" and terminal)
    render: Processor = structlog.processors.JSONRenderer()
    if readable:
        render = structlog.dev.ConsoleRenderer(
            colors=terminal and not os.environ.get("NO_COLOR"),
            sort_keys=False,
            repr_native_str=False,
            exception_formatter=structlog.dev.plain_traceback,
        )
    journald = _is_journal_stream(descriptor)

    def finish(logger: Any, level: str, event: EventDict) -> str:
        if readable:
            event = _for_people(event)
        text = str(render(logger, level, event))
        return "\n".join(f"<{_PRIORITIES[level]}>{line}" for line in text.split("\n")) if journald else text

    processors: list[Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper("iso", utc=True),
        structlog.processors.format_exc_info,
        finish,
    ]
    sink = LogSink(descriptor)
    wrapper = structlog.make_filtering_bound_logger(logging.INFO)
    return structlog.wrap_logger(sink, processors, wrapper).bind(), sink


class LibraryLog(logging.Handler):
    """Takes what libraries log, which would otherwise be written on the control path."""

    def __init__(self, log: FilteringBoundLogger) -> None:
        super().__init__(logging.WARNING)
        self._log = log

    def emit(self, record: logging.LogRecord) -> None:
        write = self._log.error if record.levelno >= logging.ERROR else self._log.warning
        write("library", text=record.getMessage()[:_MAX_LIBRARY_CHARS], source=record.name, exc_info=record.exc_info)


def _for_people(event: EventDict) -> EventDict:
    """A line's sentence in place of its data. Names from the site file must not drive the terminal."""
    if "text" in event:
        sentence = event["text"] if "data" in event else f"{event['event']}: {event['text']}"
        event = {key: event[key] for key in ("timestamp", "level", "bus", "exception") if key in event}
        event["event"] = sentence
    return {
        key: value.translate(_CONTROLS) if isinstance(value, str) and key != "exception" else value
        for key, value in event.items()
    }


def _is_journal_stream(descriptor: int) -> bool:
    """The variable is inherited, so it counts only where it names this very stream."""
    try:
        stream = os.fstat(descriptor)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
