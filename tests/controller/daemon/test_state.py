import json
import shutil

import pytest

from controller.daemon.state_folder import FolderBusyError, MemoryStore, locked
from controller.daemon.statistics import Durations
from controller.messages import Memory
from grid_models.errors import InputError
from tests.operator_bench import eventually

MEMORY = Memory({"pump": "predictive"}, {"pump": 2}, ["fan"], "monitor", "armed")
# As the first release wrote it. Every later release must read it.
STORED = (
    '{"format":1,"bus":"1","memory":{"opened":{"pump":"predictive"},"turns":{"pump":2},"inhibited":["fan"],'
    '"mode":"monitor","site_mode":"armed"}}\n'
)


def reopened(folder, bus="1"):
    store = MemoryStore(folder, bus)
    store.close()
    return store


def test_the_last_memory_outlives_the_process(tmp_path):
    store = MemoryStore(tmp_path, "1")
    for turns in range(50):
        store.remember(Memory(turns={"pump": turns}))
    store.remember(MEMORY)
    store.close()
    assert reopened(tmp_path).recall() == MEMORY
    assert [path.name for path in tmp_path.iterdir()] == ["memory.json"]


def test_format_1_is_read(tmp_path):
    (tmp_path / "memory.json").write_text(STORED)
    assert reopened(tmp_path).recall() == MEMORY


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "damaged"),
        (STORED[:40].encode(), "damaged"),
        (b"\xff" * 90, "damaged"),
        (STORED.replace("monitor", "fast").encode(), "damaged"),
        (b'{"x":' + b"[" * 100_000, "damaged"),
        (json.dumps({"format": 2}).encode(), "has format 2"),
    ],
    ids=range(6),
)
def test_an_unusable_memory_is_reported_and_kept(tmp_path, content, cause):
    for number in (1, 2):
        (tmp_path / "memory.json").write_bytes(content)
        store = reopened(tmp_path)
        assert store.recall() == Memory()
        assert cause in store.lost
        assert (tmp_path / f"memory.unusable-{number}.json").read_bytes() == content


def test_another_bus_is_refused_the_folder(tmp_path):
    (tmp_path / "memory.json").write_text(STORED)
    with pytest.raises(InputError, match="state folder of bus '1'"):
        MemoryStore(tmp_path, "2")


def test_a_failed_write_is_a_fault_and_is_tried_again(tmp_path):
    folder = tmp_path / "state"
    folder.mkdir()
    store = MemoryStore(folder, "1")
    shutil.rmtree(folder)
    folder.touch()
    store.remember(MEMORY)
    eventually(lambda: store.fault)
    assert store.recall() == MEMORY
    folder.unlink()
    store.close()
    assert store.fault is None
    assert reopened(folder).recall() == MEMORY


def test_a_folder_has_one_daemon_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.daemon.state_folder._LOCK_WAIT_S", 0)
    with locked(tmp_path), pytest.raises(FolderBusyError), locked(tmp_path):
        pass
    with locked(tmp_path):
        pass


def test_quantiles_are_within_a_bin_of_the_truth():
    durations = Durations()
    assert durations.spread() == {"count": 0, "median_ms": None, "p99_ms": None, "max_ms": None}
    for ms in range(1, 1001):
        durations.add(ms / 1000)
    spread = durations.spread()
    assert 500 <= spread["median_ms"] <= 525
    assert 990 <= spread["p99_ms"] <= spread["max_ms"] == 1000
