"""What the journal costs the busiest daemon of case 1, and how quick its readers are. It takes about a minute."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.common import table
from controller.agent import Agent
from controller.journal import Journal
from controller.journal.format import FILE_NAME, decode_input, unpack_steps
from controller.journal.reader import JournalFile
from controller.journal.replayer import replay_run
from controller.messages import Input
from grid_models.site.site_file import load_site
from gridshed.report import write_report
from hil.bench.scenario import EVENT_S, Scenario
from hil.runs.run_folder import bus_folder
from hil.virtual.simulation import simulate

BUS = "2"
PHASE_S = 10.0


def _inputs(folder: Path) -> list[Input]:
    """Quiet for one phase, then an event and its aftermath for another."""
    faults = (f"extra-load=120@{EVENT_S + PHASE_S}",)
    scenario = Scenario(0, duration_s=EVENT_S + 2 * PHASE_S, faults=faults, settings={"journal.before_s": 60})
    simulate(load_site("case1"), scenario, folder)
    with JournalFile(bus_folder(folder, BUS) / FILE_NAME) as journal:
        return [decode_input(message) for row in journal.chunks() for message, _ in unpack_steps(row.steps)]


def _core_shares(inputs: list[Input], step: Callable[[Input], object]) -> list[float]:
    """For each phase. The inputs come at their own pace, so that the writer commits as often as in a daemon."""
    started = time.monotonic()
    marks: list[float] = []
    for message in inputs:
        if message.t >= EVENT_S + len(marks) * PHASE_S:
            marks.append(time.process_time())
        time.sleep(max(started + message.t - time.monotonic(), 0))
        step(message)
    return [(marks[1] - marks[0]) / PHASE_S, (time.process_time() - marks[1]) / PHASE_S]


def _cpu_s(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def run() -> None:
    site = load_site("case1")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        inputs = _inputs(folder / "source")
        bare = _core_shares(inputs, Agent(site, BUS).step)
        agent, journal = Agent(site, BUS), Journal(folder / "paced", site, BUS)
        kept = _core_shares(inputs, lambda message: journal.step(agent, message))
        journal.close()

        simulate(site, Scenario(), folder / "run")
        size_kib = (bus_folder(folder / "run", BUS) / FILE_NAME).stat().st_size / 1024
        replay_s, report_s = _cpu_s(lambda: replay_run(folder / "run")), _cpu_s(lambda: write_report(folder / "run"))
    table(
        ["Measure", "Result"],
        [
            ("CPU that the journal adds, in quiet times", f"{100 * (kept[0] - bare[0]):.1f} % of a core"),
            ("CPU that it adds while recording an event", f"{100 * (kept[1] - bare[1]):.1f} % of a core"),
            ("One bus's journal of one event", f"{size_kib:.0f} KiB"),
            ("Replay of all six buses", f"{replay_s:.1f} s of CPU"),
            ("The report", f"{report_s:.1f} s of CPU"),
        ],
    )


if __name__ == "__main__":
    run()
