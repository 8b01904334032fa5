import os
import struct
from dataclasses import replace

import pytest

from grid_models.errors import InputError
from grid_models.plant import model
from grid_models.plant.script import allow_list, flatten, redirects

HEAD = "new circuit.a basekv=11\n"
LOAD = "new load.Süd bus1=sourcebus kv=11 kw=5.5"


def commands(folder, text, **files):
    """The flattened commands that follow the circuit's own."""
    for name, content in files.items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    (folder / "master.dss").write_text(HEAD + text, "utf-8")
    return flatten(folder / "master.dss").commands[4:]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("name", [r"Parts\LOADS.DSS", r'"C:\Users\me\feeder\parts\loads.dss"', "parts/loads"])
def test_files_written_on_windows(encoding, name, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "Loads.dss").write_bytes(f"! Lasten\r\n{LOAD}\r\n\x1a".encode(encoding))
    assert commands(tmp_path, f"Redirect {name}") == [LOAD]


def test_a_stray_byte_leaves_the_other_names_alone(tmp_path):
    assert commands(tmp_path, "redirect loads", loads=b"! 20 \xb0C \x81\n" + LOAD.encode()) == [LOAD]


@pytest.mark.parametrize(("limit", "cause"), [("MAX_LOADS", "20 loads"), ("MAX_WORDS", "20 parameters")])
def test_too_large_a_circuit_is_refused_before_it_is_solved(limit, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(allow_list, limit, 20)
    with pytest.raises(InputError, match=f"master.dss, line .*limit of {cause}"):
        commands(tmp_path, "".join(f"new load.l{n}\n" for n in range(21)))


@pytest.mark.parametrize(
    "text",
    [
        "New Object=Load.Süd  Bus1 = sourcebus, kV=11 kW=5.5 ! kw=7",
        "/* new load.old\n*/\nNEW LOAD.Süd bu=sourcebus 11 5.5 // by position",
        "var @size=5.5\nnew load.Süd bus1=sourcebus kv=11 kw=@Size",
    ],
)
def test_spellings_of_one_command(text, tmp_path):
    assert commands(tmp_path, text) == [LOAD]


@pytest.mark.parametrize("text", ["~kw=7", "more kw=7", "kw=7", "edit load.Süd kw=7", "new load.Süd kw=7"])
def test_spellings_of_a_change(text, tmp_path):
    assert commands(tmp_path, f"{LOAD}\n{text}") == [LOAD, "edit load.Süd kw=7"]


@pytest.mark.parametrize(
    "text",
    [
        "show voltages", "sh v", "export voltages out.csv", "save circuit dir=out", "doscmd echo", "plot", "quit",
        "set editor=viewer", "set datapath=results", "set ed=viewer recorder=yes demandinterval=yes", "fileedit a",
        "set frequency=49", "set mode=yearly number=8760", "buscoords missing.csv",
    ],
)  # fmt: skip
def test_commands_that_report_or_run_programs_are_left_out(text, tmp_path):
    assert commands(tmp_path, text) == []


@pytest.mark.parametrize("text", ["{} \0\r\n", "{}\0\0", "\0{}\0! \0", "{} ! \x07\x1b", "\ufeff{}\n\0\0\0\n"])
def test_padding_and_stray_bytes_outside_words_are_blanks(text, tmp_path):
    assert commands(tmp_path, text.format(LOAD) + "\n! end") == [LOAD]


def test_what_only_a_study_in_time_needs_is_left_out(tmp_path):
    text = """
        new dynamicexp.swing nvariables=2 varnames=[Speed Mass] expression=[Speed dt = 1 Mass /]
        new generator.g kw=1 dynamiceq=swing speed=0 mass=3 kva=2 dynout=[speed] daily=none
        set mode=dynamics
    """
    assert commands(tmp_path, text) == ["new generator.g kw=1 kva=2"]
    assert "line 5: the site is a snapshot" in flatten(tmp_path / "master.dss").notes[0]


def test_a_meter_may_allocate_but_not_save(tmp_path):
    text = "new energymeter.m action=save\n~ action=zonedump\n~ action=allocate"
    assert commands(tmp_path, text) == ["new energymeter.m", "edit energymeter.m action=allocate"]


def test_a_script_may_ask_for_more_iterations_within_a_limit(tmp_path):
    assert commands(tmp_path, "set maxiter=20\nset maxiter=300 maxcontroliter=99999") == [
        "set maxiterations=300 maxcontroliter=2000"
    ]


def test_properties_that_write_files_are_left_out(tmp_path):
    text = "new generator.g kw=1 debug=yes\nnew monitor.m generator.g 1 0 save\nbatchedit generator..* debugt=y"
    assert commands(tmp_path, text) == ["new generator.g kw=1", "new monitor.m element=generator.g terminal=1 mode=0"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("new load.a kw=1,5", "decimal point"),
        ("new load.a kww=1", "no property"),
        ("new lode.a", "class"),
        ("frobnicate", "not an OpenDSS command"),
        ("new generator.g userm=a.so", "loads a program"),
        ("new generator.g debugtrace=no usermodel=none x shaftmodel=a.so", "loads a program"),
        ("batchedit storage..* dynadll=a.so", "loads a program"),
        ("reconductor line1=a line2=b editstring='rmatrix=(file=x)'", "neither a value"),
        ("redirect nowhere.dss", "no file 'nowhere.dss'"),
        ("redirect MASTER.DSS", "redirect loop"),
        ("set defaultbasefrequency=400", "50 or 60"),
        ("new load.a kw=@size", "no value"),
        ("\x00\x01\x02", "not text"),
        ("new load.a kw=5\x000", "byte 0x00 is not text"),
        ("reconductor line1=a line2=b editstring='length=@x'", "neither a value"),
        ("remove line.a yes 'daily=(file=x)'", "neither a value"),
        pytest.param("new load.a " + "," * 2000, "limit of 1000 parameters", id="parameters"),
    ],
)
def test_errors_give_file_and_line(text, cause, tmp_path):
    with pytest.raises(InputError, match=f"master.dss, line 2: .*{cause}"):
        commands(tmp_path, text + "\n")


@pytest.mark.parametrize("text", ["set defaultbasefrequency=50", "set frequency=50", "~ frequency=50"])
def test_a_frequency_set_too_late_is_moved_to_the_start(text, tmp_path):
    commands(tmp_path, text)
    script = flatten(tmp_path / "master.dss")
    assert script.commands[1] == "set defaultbasefrequency=50"
    assert "line 2: 50 Hz is taken as the base frequency" in script.notes[0]


def test_data_files_are_written_into_the_script(tmp_path):
    text = """
        new xycurve.e npts=2 csvfile=CURVE
        new loadshape.unused npts=35040 mult=(file=missing.csv) action=dblsave
        new loadshape.kw npts=2 mult=(file=curve col=2) qmult=(sngfile=binary) useactual=yes
    """
    assert commands(tmp_path, text, curve="0.1, 0.9\n1, 0.97\n", binary=struct.pack("<2f", 1, 2)) == [
        "new xycurve.e npts=2 xarray=[0.1 1] yarray=[0.9 0.97]",
        "new loadshape.unused npts=1 interval=1 mult=[1]",
        "new loadshape.kw npts=2 mult=[0.9 0.97] qmult=[1.0 2.0] useactual=yes",
    ]


@pytest.mark.parametrize(("repeats", "depth", "cause"), [(1, 40, "nested deeper"), (10, 9, "limit of 200 files")])
def test_endless_redirects_are_refused(repeats, depth, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(redirects, "MAX_FILES", 200)
    files = {f"f{n}": f"redirect f{n + 1}\n" * repeats for n in range(depth)} | {f"f{depth}": ""}
    with pytest.raises(InputError, match=cause):
        commands(tmp_path, "redirect f0", **files)


def test_oversized_input_and_pipes_are_refused(tmp_path):
    with (tmp_path / "big").open("wb") as file:
        file.truncate(redirects.MAX_BYTES + 1)
    os.mkfifo(tmp_path / "pipe")
    doubling = "var @a=xxxxxxxx\n" + "var @a=@a@a\n" * 60
    for text, cause in (("redirect big", "limit of 32 MiB"), ("redirect pipe", "ordinary file"), (doubling, "32 MiB")):
        with pytest.raises(InputError, match=cause):
            commands(tmp_path, text)


def test_a_model_that_takes_too_long_is_stopped(tmp_path, monkeypatch):
    commands(tmp_path, LOAD)
    script = flatten(tmp_path / "master.dss")
    endless = replace(script, commands=[*script.commands, "solve mode=duty number=2000000000"])
    monkeypatch.setattr(model, "TRIAL_TIMEOUT_S", 0.5)
    with pytest.raises(InputError, match=r"master.dss.*longer than the limit"):
        model.try_model(endless)
