"""The process in which a site's own strategy runs. It answers each line of JSON with ``shed_kw`` or ``error``."""

import json
import math
import os
import signal
import socket
import sys
from contextlib import suppress
from importlib import metadata
from numbers import Real
from typing import Any

from controller.child import stand_back
from controller.plugin_api import ENTRY_POINT_GROUP, Situation, Strategy


def _load(name: str) -> Strategy:
    found = metadata.entry_points(group=ENTRY_POINT_GROUP, name=name)
    targets = sorted({entry.value for entry in found})
    if len(targets) != 1:
        raise LookupError(f"it is published more than once: {', '.join(targets)}" if targets else "it is not installed")
    strategy: Strategy = found[name].load()
    if not callable(strategy):
        raise TypeError(f"{targets[0]} is not a function")
    return strategy


def _answer(strategy: Strategy, line: bytes) -> dict[str, Any]:
    try:
        kw: object = strategy(Situation(**json.loads(line)))
        if isinstance(kw, bool) or not isinstance(kw, Real) or not math.isfinite(kw):
            return {"error": f"it returned {kw!r:.60}, not a finite number of kW"}
        return {"shed_kw": max(float(kw), 0.0)}
    except Exception as error:
        return {"error": f"it raised {_described(error)}"}


def _described(error: BaseException) -> str:
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    file = trace.tb_frame.f_code.co_filename if trace else __file__
    place = f" at {os.path.basename(file)}:{trace.tb_lineno}" if trace and file != __file__ and file[0] != "<" else ""
    return f"{type(error).__name__}{place}: {error!s:.200}"


def main(name: str, descriptor: int) -> None:
    stand_back()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)  # What a strategy prints must not land in a command's JSON.
    channel = socket.socket(fileno=descriptor)
    channel.set_inheritable(False)

    def tell(answer: dict[str, Any]) -> None:
        with suppress(OSError, ValueError):
            sys.stdout.flush()
        channel.sendall(json.dumps(answer).encode() + b"\n")

    with suppress(OSError):  # The other end has gone.
        try:
            strategy = _load(name)
        except Exception as error:
            tell({"error": f"it cannot be loaded: {_described(error)}"})
            return
        tell({})
        for line in channel.makefile("rb"):
            tell(_answer(strategy, line))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
