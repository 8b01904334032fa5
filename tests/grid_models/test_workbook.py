import datetime
import json
import zipfile

import openpyxl
import pytest
from openpyxl.styles import Font

from grid_models.errors import InputError
from grid_models.files.load_list import read_load_list

ROWS = [["Switchboard", "Feeder", "Priority", "kW"], ["Süd", "Pump", 1, 1.125], ["Süd", 671, 3, 1250]]
EXPECTED = [("Süd", "Pump", {"grade": 1, "kw": 1.125}), ("Süd", "671", {"grade": 3, "kw": 1250})]


def book(**sheets):
    made = openpyxl.Workbook()
    made.remove(made.active)
    for name, rows in (sheets or {"Loads": ROWS}).items():
        sheet = made.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return made


@pytest.fixture
def read(tmp_path):
    def run(made, edits=(), **options):
        """``edits`` are replacements in the sheet's XML, for what openpyxl does not write."""
        made.save(tmp_path / "first.xlsx")
        path = tmp_path / "loads.xlsx"
        with zipfile.ZipFile(tmp_path / "first.xlsx") as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
            for name in old.namelist():
                data = old.read(name)
                for before, after in edits if name.endswith("sheet1.xml") else ():
                    assert before in data
                    data = data.replace(before, after)
                new.writestr(name, data)
        return [(load.bus, load.name, load.settings) for load in read_load_list(path, **options)]

    return run


def test_a_stored_number_has_no_decimal_mark_to_doubt_but_text_has(read):
    assert read(book(), decimal=",") == EXPECTED
    with pytest.raises(InputError, match=r"sheet 'Loads', row 4, column 'kW': '1.250' may have a decimal mark"):
        read(book(Loads=[*ROWS, ["Süd", "Fan", "2", "1.250"]]))


def test_a_schedule_with_a_cover_titles_merged_cells_and_a_total(read):
    rows = [["Load schedule"], [], *([None, *row] for row in ROWS), [None, "Total", None, None, "=SUM(E4:E5)"]]
    made = book(Cover=[["Project", "Farm"]], Loads=rows, Old=ROWS)
    made["Loads"].merge_cells("A1:E1")
    made["Loads"].merge_cells("B4:B5")
    made["Loads"].row_dimensions[5].hidden = True
    made["Old"].sheet_state = "hidden"
    assert read(made) == EXPECTED


def test_of_two_lists_the_user_chooses(read):
    made = book(Old=ROWS[:2], New=ROWS)
    with pytest.raises(InputError, match="'Old', 'New' could be the list; choose with --sheet"):
        read(made)
    assert read(made, sheet="new") == EXPECTED
    with pytest.raises(InputError, match="the sheets are 'Old', 'New'"):
        read(made, sheet="x")


def test_a_formula_gives_its_result_and_a_wrong_size_cuts_nothing(read):
    assert read(book(), [(b"<v>1250</v>", b"<f>2*625</f><v>1250</v>"), (b'ref="A1:D3"', b'ref="A1:B2"')]) == EXPECTED


def test_a_name_keeps_the_zeros_that_the_sheet_shows(read):
    made = book()
    made.active["B3"].number_format = "00000"
    assert read(made)[1][1] == "00671"


def test_cells_that_are_not_what_they_seem_are_all_named(read):
    rows = [["a", datetime.date(2025, 3, 1), 1, 5], ["a", "#REF!", 1, 5], ["a", "b", 1, 5, "=1+1"], ["a", "c", 1, 5]]
    made = book(Loads=[[*ROWS[0], "Qty"], *rows])
    made.active["B5"].font = Font(strike=True)
    with pytest.raises(InputError, match=r"(?s)4 problems.*row 2.*date.*row 3.*#REF!.*row 4.*formula.*row 5.*struck"):
        read(made)


@pytest.mark.parametrize(
    ("before", "after", "cause"),
    [
        (b"<sheetData>", b"<sheetData>" + b" " * 2**25, "unpacks to more than the limit of 32 MiB"),
        (b'<row r="3"', b'<row r="900000000000"', "more than the limit of 10,000 cells"),
        (b"</sheetData>", b"", "not a readable .xlsx"),
        (b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet', "not a readable .xlsx"),
    ],
    ids=["size", "cells", "damaged", "entities"],
)
def test_limits_and_damage(read, monkeypatch, before, after, cause):
    monkeypatch.setattr("grid_models.files.workbook.MAX_CELLS", 10_000)
    with pytest.raises(InputError, match=cause):
        read(book(), [(before, after)])


@pytest.mark.parametrize(
    ("data", "cause"), [(b"PK\x03\x04", "not a readable"), (b"\xd0\xcf\x11\xe0", "has a password")]
)
def test_other_containers_are_named(tmp_path, data, cause):
    (tmp_path / "a.xlsx").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_load_list(tmp_path / "a.xlsx")


def test_init_takes_a_workbook_and_says_what_it_left_out(gridshed, tmp_path):
    book(Old=ROWS[:2], New=[*ROWS, ["Süd", "Spare"]]).save(tmp_path / "a.xlsx")
    made = json.loads(gridshed("init", tmp_path, "--loads", tmp_path / "a.xlsx", "--sheet", "New", "--json").out)
    assert (made["loads"], made["load_kw"]) == (2, 1251.125)
    assert made["notes"][0].endswith("row 4 is left out as a spare way.")
