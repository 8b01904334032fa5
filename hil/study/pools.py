"""Where a study's tasks run: in this process, on this machine's cores, or on a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

from grid_models.errors import InputError
from hil.study.outcomes import Result
from hil.study.work import Subject, Task, WorkerError, perform

Pool = Callable[[Sequence[Task]], Iterator[tuple[Task, Result]]]
"""Gives each task with its result, as soon as it is done."""
CONNECT_S = 10
MAX_JOBS = 512
# OpenDSS can crash when its engines pass from thread to thread, and a Dask worker has several.
_ENGINE_THREAD = ThreadPoolExecutor(1, "engine")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def local_pool(subject: Subject, jobs: int) -> Iterator[Pool]:
    if jobs == 1:
        yield lambda tasks: ((task, perform(subject, task)) for task in tasks)
        return
    context = multiprocessing.get_context("spawn")
    their_end, our_end = context.Pipe(duplex=False)
    scratch = tempfile.TemporaryDirectory(prefix="gridshed-study-", ignore_cleanup_errors=True)
    executor = ProcessPoolExecutor(jobs, context, _start_worker, (their_end, scratch.name))

    def run(tasks: Sequence[Task]) -> Iterator[tuple[Task, Result]]:
        # Workers inherit the mask, so Ctrl-C reaches only this process, even while they are starting.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            futures = {executor.submit(perform, subject, task): task for task in tasks}
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for future in as_completed(futures):
            yield futures[future], future.result()

    try:
        yield run
    except BrokenProcessPool:
        raise WorkerError("a worker process died, perhaps for want of memory; try fewer --jobs") from None
    finally:
        our_end.close()
        executor.shutdown()
        scratch.cleanup()


def _start_worker(lifeline: Connection, scratch: str) -> None:
    """A worker ends at once when the study closes its end of the pipe, or is killed, so its files go in ``scratch``."""
    tempfile.tempdir = scratch

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def dask_pool(subject: Subject, scheduler: str, say: Callable[[str], None]) -> Iterator[Pool]:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install gridshed with its extra, as in pip install '.[dask]'"
        ) from None
    dask: Any = distributed
    # It would log a traceback for each failure that is reported here in words.
    for logger in ("distributed", "distributed.client"):
        logging.getLogger(logger).setLevel(logging.CRITICAL)
    try:
        client = dask.Client(scheduler, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"--scheduler {scheduler}: no Dask scheduler answers there: {error}") from None

    def run(tasks: Sequence[Task]) -> Iterator[tuple[Task, Result]]:
        if not client.nthreads():
            say("The cluster has no workers yet; waiting for them.")
        # As a task's result the subject crosses to each worker once, and is made again if that worker is lost.
        shared = client.submit(Subject, subject.document, subject.model, subject.release, pure=False)
        futures = dict(zip(client.map(_perform, tasks, subject=shared, pure=False), tasks, strict=True))
        for future in dask.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except WorkerError:
                raise
            except Exception as error:
                cause = " ".join(f"{type(error).__name__}: {error!s:.400}".split()).rstrip(".")
                raise WorkerError(f"the cluster failed: {cause}") from None
            yield futures.pop(future), result

    with client:
        yield run


def _perform(task: Task, subject: Subject) -> Result:
    return _ENGINE_THREAD.submit(perform, subject, task).result()
