"""A progress bar on standard error. Where that is not a terminal, a line now and then takes its place."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

_LINE_EVERY_S = 10.0


@contextmanager
def progress_bar(unit: str) -> Iterator[Callable[[float, float], None]]:
    """Gives a function to call with how much is done, and of how much."""
    console = Console(stderr=True)
    counts = TextColumn(f"{{task.completed:,.0f}} of {{task.total:,.0f}} {unit}")
    columns = (BarColumn(), counts, TimeElapsedColumn(), TimeRemainingColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=1, visible=False)
        said_t = time.monotonic()

        def advance(done: float, total: float) -> None:
            nonlocal said_t
            bar.update(task, completed=min(done, total), total=total, visible=True)
            if bar.disable and time.monotonic() - said_t > _LINE_EVERY_S:
                said_t = time.monotonic()
                print(f"{min(done, total):,.0f} of {total:,.0f} {unit}", file=sys.stderr)

        yield advance
