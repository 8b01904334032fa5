"""A daemon as a process: its signals, its log and the tuning of the interpreter."""

import asyncio
import gc
import logging
import signal
import sys
from pathlib import Path

from structlog.typing import FilteringBoundLogger

from controller.daemon.config import Config, Launch
from controller.daemon.daemon import Daemon
from controller.daemon.logs import LibraryLog, LogFormat, LogSink, open_log
from controller.daemon.state_folder import locked
from grid_models.errors import InputError

# The longest that the journal's or a reload's thread keeps the interpreter from the control path; 5 ms by default.
_SWITCH_INTERVAL_S = 0.0005


def run_daemon(launch: Launch, log_format: LogFormat) -> None:
    """Run until SIGTERM or SIGINT. Raises InputError or FolderBusyError before anything has started."""
    if sys.platform != "linux":
        raise InputError("the daemon needs Linux; `gridshed simulate` runs the same controller anywhere")
    config = launch.load()
    folder = launch.state_folder(config.site)
    with locked(folder):
        log, sink = open_log(log_format)
        log = log.bind(bus=config.bus.name)
        try:
            asyncio.run(_serve(launch, config, folder, log, sink))
        finally:
            sink.close()


async def _serve(launch: Launch, config: Config, folder: Path, log: FilteringBoundLogger, sink: LogSink) -> None:
    daemon = Daemon(launch, config, folder, log, sink)
    logging.basicConfig(handlers=[LibraryLog(log)], force=True)
    logging.captureWarnings(True)
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, daemon.stop)
    loop.add_signal_handler(signal.SIGINT, daemon.stop)
    loop.add_signal_handler(signal.SIGHUP, daemon.reloader.ask)
    loop.add_signal_handler(signal.SIGUSR1, daemon.self_check.restart_statistics)
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    # A full collection that walked every imported object would take several slots.
    gc.collect()
    gc.freeze()
    await daemon.run()
