"""How long playback takes on long recordings, reading included. GRIDSHED_TEST_DATA adds the Iberian blackout."""

import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import table
from grid_models.site.site_file import load_site
from hil.playback import play, read_recording


def _write(path: Path, hours: float, rate: float) -> Path:
    """A quiet grid with time stamps, and one dip to 48.3 Hz in the middle."""
    t_s = np.arange(hours * 3600 * rate) / rate
    hz = 50 + np.random.default_rng(0).normal(0, 0.003, len(t_s))
    hz -= np.interp(t_s - hours * 1800, [0, 2, 6], [0, 1.7, 0])
    stamps = np.datetime_as_string(np.datetime64("2025-01-01") + (t_s * 1000).round().astype("timedelta64[ms]"))
    rows = (f"{stamp},{value:.3f},230.1\n" for stamp, value in zip(stamps, hz, strict=True))
    path.write_text("time,frequency,voltage\n" + "".join(rows))
    return path


def _row(name: str, path: Path) -> list[str]:
    site, started = load_site("case1"), time.process_time()
    recording = read_recording(path, site)
    read = time.process_time()
    result = play(site, recording)
    cells = [f"{result['samples']:,}", f"{read - started:.1f}", f"{time.process_time() - read:.1f}"]
    return [name, *cells, result["first_trip_time"]]


def _rows() -> Iterator[list[str]]:
    if data := os.environ.get("GRIDSHED_TEST_DATA"):
        yield _row("Iberia, 2 h", Path(data) / "recordings" / "iberia-2025-04-28-toledo.csv")
    with tempfile.TemporaryDirectory() as folder:
        for hours, rate in ((24, 1), (4, 50)):
            yield _row(f"{hours} h at {rate} a second, one dip", _write(Path(folder) / "recording.csv", hours, rate))


def run() -> None:
    table(["Recording, on case1", "Samples", "Reading (CPU s)", "Playing (CPU s)", "First trip"], _rows())


if __name__ == "__main__":
    run()
