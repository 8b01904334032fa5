"""A command that runs out of room says so, loses nothing, and works when it is given again."""

import os
import resource
import stat
import subprocess
import sys
from contextlib import contextmanager

import pytest

from grid_models.errors import InputError
from grid_models.files.whole_files import PRIVATE, write_files

SIMULATE = ("simulate", "case1", "--duration", 2.1, "--out")


@contextmanager
def room_for(size):
    """No file may grow past this; Python ignores the signal, so the write fails as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def tree(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_one_file_too_large_leaves_all_as_they_were(tmp_path):
    (tmp_path / "old").write_text("mine")
    before = tree(tmp_path)
    with pytest.raises(InputError, match="big: cannot be written: File too large"), room_for(10):
        write_files({tmp_path / "old": "new", tmp_path / "a/b/new": "new", tmp_path / "big": "x" * 11})
    assert tree(tmp_path) == before


def test_a_taken_name_takes_the_other_files_back(tmp_path):
    (tmp_path / "old").write_text("mine")
    with pytest.raises(InputError, match="old: already exists"):
        write_files({tmp_path / "new": "new", tmp_path / "old": "new"}, replace=False)
    assert tree(tmp_path) == {tmp_path / "old": b"mine"}


def test_links_pipes_and_modes_stay(tmp_path):
    real, link, pipe, key = (tmp_path / name for name in ("real", "link", "pipe", "key"))
    real.touch(0o640)
    link.symlink_to(real)
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write_files({link: "a", pipe: "b", key: "c"}, modes={key: PRIVATE})
        assert (link.is_symlink(), real.read_text(), reader.read()) == (True, "a", "b")
    assert [stat.S_IMODE(path.stat().st_mode) for path in (real, key)] == [0o640, 0o600]


def fails_then_works(gridshed, size, *command, unchanged=None):
    before = unchanged and tree(unchanged)
    with room_for(size):
        failed = gridshed(*command)
    assert (failed.code, "cannot be written" in failed.err) == (2, True), failed.err
    assert before == (unchanged and tree(unchanged))
    assert gridshed(*command).code == 0


def test_init_key_and_token(gridshed, tmp_path):
    for command in (
        ("init", tmp_path / "new"),
        ("key", "make", tmp_path / "k"),
        ("key", "add", tmp_path / "k"),
        ("token", "add", tmp_path / "t", "ann"),
        ("token", "add", tmp_path / "t", "bob"),
    ):
        fails_then_works(gridshed, 20, *command, unchanged=tmp_path)


def test_a_run_and_its_report(gridshed, tmp_path):
    fails_then_works(gridshed, 0, *SIMULATE, tmp_path)
    fails_then_works(gridshed, 10_000, *SIMULATE, tmp_path)
    for _ in ("first", "over an earlier one"):
        fails_then_works(gridshed, 50_000, "report", tmp_path, "--out", tmp_path / "a/r.html", unchanged=tmp_path / "a")


def test_a_result_sent_to_a_full_disk(tmp_path):
    (tmp_path / "r.csv").write_text("t_s,f\n0,50\n1,50\n")
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "gridshed", "playback", "case1", tmp_path / "r.csv"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (2, "gridshed: output: cannot be written: No space left on device\n")


def test_a_study(gridshed, tmp_path):
    flags = ("--deficit", 50, "--strategy", "none", "--duration", 2.5, "--resolution", 0, "--jobs", 1)
    for size in (40, 5000):
        fails_then_works(gridshed, size, "study", "case1", *flags, "--out", tmp_path)
