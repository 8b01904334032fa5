import pytest

from grid_models.errors import InputError
from grid_models.files import load_list
from grid_models.files.load_list import read_load_list

CLEAN = "bus,name,grade,kw\nSüd,Pump,1,12.5\nSüd,Kiln,3,1250\n"
EXPECTED = [("Süd", "Pump", {"grade": 1, "kw": 12.5}), ("Süd", "Kiln", {"grade": 3, "kw": 1250})]


def read(folder, text, saved_as="utf-8", **options):
    (folder / "loads.csv").write_bytes(text.encode(saved_as))
    return [(load.bus, load.name, load.settings) for load in read_load_list(folder / "loads.csv", **options)]


@pytest.mark.parametrize(
    ("text", "saved_as"),
    [
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace(",", "\t"), "utf-16"),
        ("  bus name   grade kw \n  Süd Pump   1     12.5 \n  Süd Kiln   3     1250\n", "utf-8"),
        (CLEAN.replace("kw\n", "kw\n,,-,[kW]\n") + "Total,,4,1262.5\n", "utf-8"),
        ("sep=;\nbus;name;grade;kw\nSüd;Pump;1;12,5\nSüd;Kiln;3;1.250\n", "utf-8"),
        ("Loads, 2026;;;\n;;;\nBus;Name;Priority;Power (kW);\nSüd;Pump;1;12,5 kW;\n;;;\nSüd;Kiln;3,0;1 250\n", "utf-8"),
        (',bus, name, grade, kw, remark\n, Süd, "Pump", 1, 12.5, "two\nlines"\n,Süd,Kiln,3,"1,250"', "utf-8"),
    ],
)
def test_a_list_reads_the_same_however_it_was_saved(text, saved_as, tmp_path):
    assert read(tmp_path, text, saved_as) == EXPECTED


def test_a_code_page_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match=r"line 2: .*--encoding"):
        read(tmp_path, CLEAN, "cp1252")
    assert read(tmp_path, CLEAN, "cp1252", encoding="cp1252") == EXPECTED


@pytest.mark.parametrize(("decimal", "kw"), [(",", 1250), (".", 1.25)])
def test_a_doubtful_number_is_not_guessed(decimal, kw, tmp_path):
    text = "bus;name;grade;kw\na;b;1;1.250\n"
    with pytest.raises(InputError, match=r"line 2, column 'kw': '1.250' .*--decimal"):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal=decimal)[0][2]["kw"] == kw


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("a,b,1,12,5", "5 cells under 4 headings"),
        ("a,b,1.5,12", "not a whole number"),
        ("a,b,1,-3", "not above 0"),
        ("a,b,1,#REF!", "not a number"),
        ("a,,1,3", "a value is required"),
        ("Süd,Pump,2,3", "already listed"),
        ('a,"b,1,3\na,c,1,3\na,d,1,3\na,e,1,3\n', "quote is never closed"),
        ('a,b,1,"3,5"', "decimal mark"),
        pytest.param("a,b,1,3" + "," * 1000 + "x", "limit of 1000 columns", id="columns"),
    ],
)
def test_a_bad_row_is_named(row, cause, tmp_path):
    with pytest.raises(InputError, match=f"loads.csv, line 4.*{cause}"):
        read(tmp_path, CLEAN + row)


def test_too_long_a_list_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(load_list, "MAX_LOADS", 1)
    with pytest.raises(InputError, match="limit of 1 rows"):
        read(tmp_path, CLEAN)


@pytest.mark.parametrize(
    "text",
    [
        "Switchboard,Main,Rating (kVA),500\nSwitchboard,Feeder,Priority,Rating (kW)\n"
        "Süd,Pump,1,12.5\nSüd,Kiln,3,1250\n",
        "Way,Panel,Circuit,Description,Priority (1 = vital),Connected load [W]\n"
        "1,Süd,Pump,x,P1,12500\n2,Süd,Spare,,,\n3,Süd,Kiln,x,3 - comfort,1250000\n,Süd,Subtotal,,,1262500\n",
        "Feeder,Load name,Priority,Load,Load (A)\n,,,MW,\nSüd,Pump,High,0.0125,20\nSüd,Kiln,low,1.25,2000\n",
        "Board,Consumer,Tier,kVA,Demand kW,Total kW\nSüd,Pump,1,15,12.5,25\nSüd,Kiln,3,1500,1250,2500\n",
    ],
)
def test_the_headings_of_electricians(text, tmp_path):
    assert read(tmp_path, text) == EXPECTED


def test_kva_becomes_kw_only_by_a_power_factor(tmp_path):
    assert read(tmp_path, "name,bus,grade,kVA,cos φ\na,b,1,50,0.8\n")[0][2]["kw"] == 40
    with pytest.raises(InputError, match="in kVA; add a column of power factors"):
        read(tmp_path, "name,bus,grade,kVA\na,b,1,50\n")


def test_a_load_may_be_called_total(tmp_path):
    assert read(tmp_path, CLEAN + "Süd,Total,2,5\n")[-1] == ("Süd", "Total", {"grade": 2, "kw": 5})


def test_two_columns_of_power_are_a_doubt_only_where_power_is_needed(tmp_path):
    text = "name,bus,grade,Connected kW,Demand kW\na,b,1,50,40\n"
    with pytest.raises(InputError, match="'Connected kW' and 'Demand kW'"):
        read(tmp_path, text)
    assert read(tmp_path, text, required=("name",)) == [("b", "a", {"grade": 1})]


def test_all_problems_come_at_once_in_the_order_of_the_file(tmp_path):
    def check(load):
        if load.name == "Kiln":
            raise InputError(f"{load.place}: not in the model")

    with pytest.raises(InputError) as refusal:
        read(tmp_path, CLEAN + "a,b,first,lots\na,c,1,2,5\n,d,1,\nSüd,Pump,1,3\n", check=check)
    head, *lines = str(refusal.value).splitlines()
    causes = [
        "3: not in",
        "4, column 'grade'",
        "4, column 'kw'",
        "5: 5 cells",
        "6, column 'bus'",
        "6, column 'kw'",
        "7",
    ]
    assert head == "7 problems:"
    assert all(f"loads.csv, line {cause}" in line for cause, line in zip(causes, lines, strict=True))
