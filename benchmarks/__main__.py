"""``python -m benchmarks [TOPIC ...]``: all topics, or those named. Run it on a quiet machine."""

import json
import sys
import time
from importlib import import_module

TOPICS = (
    "machines",
    "meters",
    "shedding",
    "discovery",
    "faults",
    "campaign",
    "verdicts",
    "paper",
    "live",
    "contacts",
    "journal",
    "listeners",
    "playback",
    "plant",
    "fitting",
    "modbus",
    "feeders",
)


def main(topics: list[str]) -> None:
    if unknown := [topic for topic in topics if topic not in TOPICS]:
        sys.exit(f"there is no benchmark {unknown[0]!r}; the topics are {', '.join(TOPICS)}")
    for topic in topics or TOPICS:
        print(f"\n# {topic}", flush=True)
        started = time.perf_counter()
        figures = import_module(f"benchmarks.{topic}").run()
        if figures is not None:
            print(json.dumps(figures, indent=2))
        print(f"\n({topic} took {time.perf_counter() - started:.0f} s)", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
