import json
from itertools import pairwise

import pytest

from comms.keys import KeyRing, dump_keys
from controller.daemon.key_file import read_keys

RING = KeyRing(bytes(range(32)), next=bytes(range(100, 132)))
SECRET = RING.signing.hex()


def test_each_stage_of_a_rotation_understands_the_one_before(gridshed, tmp_path):
    path, rings = tmp_path / "site.key", []
    for action in ("make", "add", "promote", "retire"):
        result = gridshed("key", action, path)
        rings.append(read_keys(path))
        assert result.code == 0
        assert path.stat().st_mode & 0o777 == 0o600
        assert not any(key.hex() in result.out + repr(rings[-1]) for key in rings[-1].keys())  # noqa: SIM118
    for before, after in pairwise(rings):
        assert before.signing in after.by_role().values()
        assert after.signing in before.by_role().values()
    assert rings[-1].keys() == [rings[1].next]
    assert list(tmp_path.iterdir()) == [path]
    assert json.loads(gridshed("key", "show", path, "--json").out)["key_ids"] == rings[-1].ids()


@pytest.mark.parametrize(("action", "cause"), [("make", "already exists"), ("add", "promote"), ("retire", "promote")])
def test_a_stage_out_of_turn_changes_nothing(gridshed, tmp_path, action, cause):
    path = tmp_path / "site.key"
    path.write_text(dump_keys(RING))
    result = gridshed("key", action, path)
    assert (result.code, read_keys(path)) == (2, RING)
    assert cause in result.err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_key_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    path = tmp_path / "site.key"
    text = "# Schlüssel\n" + dump_keys(RING).replace(SECRET, SECRET.upper())
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_keys(path) == RING


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not a key file"),
        (SECRET + "\n", "line 1: not a key file"),
        (f"[{SECRET}]\n[{SECRET}]\n", "line 2: not a key file"),
        (f"format = 1\n{SECRET} = 1", "not a key file"),
        (f'format = 1\nsigning = "{SECRET[:-1]}"', "`signing` is not 64 hexadecimal digits"),
        (f'format = 2\nsigning = "{SECRET}"', "newer than this gridshed"),
        (dump_keys(RING) + f'previous = "{SECRET}"', "not both"),
        ("a = " + "[" * 5000, "not a key file"),
        ("#" * 2**21, "larger than the limit"),
    ],
    ids=range(9),
)
def test_a_bad_key_file_is_explained_without_quoting_it(gridshed, tmp_path, text, cause):
    path = tmp_path / "site.key"
    path.write_text(text)
    result = gridshed("key", "show", path)
    assert result.code == 2
    assert str(path) in result.err
    assert cause in result.err
    assert SECRET[:16] not in result.err
