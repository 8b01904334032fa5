from collections import Counter

import pytest

from comms.keys import DEVELOPMENT, KeyRing
from controller.daemon.config import Launch
from controller.daemon.key_file import write_keys
from controller.daemon.radio import DropWatch
from grid_models.site.site_file import changed, dump_site, load_site


@pytest.fixture(autouse=True)
def no_systemd(monkeypatch):
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)


def site_file(folder, changes):
    path = folder / "site.toml"
    path.write_text(dump_site(changed(load_site("case1"), changes)))
    return str(path)


def test_the_key_comes_from_the_flag_then_the_credential_then_the_site(tmp_path, monkeypatch):
    rings = {name: KeyRing.make() for name in ("flag.key", "site.key", "named.key")}
    for name, ring in rings.items():
        write_keys(tmp_path / name, ring)
    site = site_file(tmp_path, {"radio.key_file": "named.key"})
    assert Launch("case1", "1").load().keys == DEVELOPMENT
    assert Launch(site, "1").load().keys == rings["named.key"]
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    assert Launch(site, "1").load().keys == rings["site.key"]
    assert Launch(site, "1", key_file=tmp_path / "flag.key").load().keys == rings["flag.key"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"bus.5.peer": "192.0.2.6:5120"}, "needs a site key"),
        ({"radio.multicast": "239.1.1.1:5120"}, "needs a site key"),
        ({"radio.multicast": "127.0.0.1:5120"}, "not an IPv4 multicast address"),
        ({"radio.key_file": "absent.key"}, "absent.key: cannot be read"),
        ({"bus.1.peer": None}, "bus '2' needs peer"),
    ],
)
def test_a_site_that_cannot_run_is_refused_before_any_socket_is_opened(gridshed, tmp_path, changes, cause):
    result = gridshed("run", site_file(tmp_path, changes), "--bus", "1", "--state-dir", tmp_path / "state")
    assert result.code == 2
    assert cause in result.err
    assert not (tmp_path / "state").exists()


def test_a_file_is_no_state_folder(gridshed, tmp_path):
    (tmp_path / "file").touch()
    result = gridshed("run", "case1", "--bus", "1", "--state-dir", tmp_path / "file")
    assert (result.code, "it is a file" in result.err) == (2, True)


def test_forgery_alarms_at_once_a_handshake_only_if_it_lasts_and_multicast_echoes_never():
    active, counts = set(), Counter()
    watch = DropWatch(lambda alarm, on, detail: (active.add if on else active.discard)(alarm.partition(":")[2]))

    def seconds(count, *reasons):
        for _ in range(count):
            counts.update(reasons)
            watch.check(counts)
        return active

    assert seconds(2, "handshake", "own", "not-neighbour") == set()
    assert seconds(1, "forged") == {"forged"}
    assert seconds(20, "handshake", "own", "not-neighbour") == {"forged", "handshake"}
    assert seconds(29) == {"handshake"}
    assert seconds(1) == set()
