"""Fleet files give the same devices however they were saved, or a message with the place."""

import openpyxl
import pytest
from hypothesis import given, settings, strategies as st

from dcc import InputError
from dcc.envs import Device, Uniform
from dcc.envs.offloading import fleet_file
from dcc.envs.offloading.fleet_file import read_fleet
from dcc.files import sheets
from dcc.files.cells import write_csv
from dcc.files.numbers import interpretations

HEADER = "name,harvest_min,harvest_max,cost_min,cost_max"
CLEAN = f"{HEADER},battery\nZürich,1,2,1,7,10\nroof 2,0,1,1,5,\n"
DEVICES = [
    Device("Zürich", Uniform(1, 2), Uniform(1, 7), battery=10),
    Device("roof 2", Uniform(0, 1), Uniform(1, 5)),
]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "fleet.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_fleet(path, **options)

    return read


def assert_clean(devices):
    assert devices == DEVICES
    assert [device.name for device in devices] == ["Zürich", "roof 2"]


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "western code page": CLEAN.encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(";7", ";7,0"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(",", " , "),
    "header as words": CLEAN.replace("harvest_m", "Harvest M").replace("battery", "BATTERY (J)"),
    "title rows": '"Our" fleet; May\nExported,2024\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "extra column": CLEAN.replace("\n", ",battery_id\n"),
    "index column": f",{HEADER},battery\n0,Zürich,1,2,1,7,10\n1,roof 2,0,1,1,5,\n",
    "short row": CLEAN.replace("5,\n", "5"),
    "points and exponents": CLEAN.replace(",7,10", ",7.0,1E+01"),
}


@pytest.mark.parametrize("form", SAVED)
def test_any_way_of_saving_gives_the_same_devices(read, form):
    assert_clean(read(SAVED[form]))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    path = tmp_path / "fleet.xlsx"
    rows = [["Fleet"], [], CLEAN.split()[0].split(","), ["Zürich", 1, 2.0, "1", 7, 10]]
    rows.append(["roof 2", 0, 1, 1, 5])
    assert_clean(read_fleet(workbook(path, notes=[["name", "date"]], fleet=rows)))
    with pytest.raises(InputError, match="sheets 'old' and 'new'"):
        read_fleet(workbook(path, old=rows, new=rows))
    with pytest.raises(InputError, match="row 6, column 'battery': '=F4' is not a number"):
        read_fleet(workbook(path, fleet=[*rows, ["never computed", 0, 1, 1, 5, "=F4"]]))
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="not a readable xlsx"):
        read_fleet(path)


WRONG = [
    ("", "is empty"),
    (HEADER, "no rows below its header"),
    (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0\0", "neither text nor an xlsx"),
    (CLEAN.encode("utf-16")[:-1], "damaged"),
    ("name,harvest_min,harvest_max,cost_min\na,0,1,1", "no column 'cost_max'"),
    (CLEAN.replace("battery", "Cost Max"), "columns 5 and 6 both stand for 'cost_max'"),
    (CLEAN.replace("battery", "batery"), "row 1, column 'batery': did you mean 'battery'"),
    (CLEAN.replace("battery", "age max"), "did you mean 'max_age'"),
    (CLEAN.replace(",7,", ",,"), "row 2, column 'cost_max': the cell is empty"),
    (CLEAN.replace(",7,", ",NaN,"), "row 2, column 'cost_max': 'NaN' is not a number"),
    (CLEAN.replace(",7,", ",7²,"), "row 2, column 'cost_max': '7²' is not a number"),
    (CLEAN.replace(",7,", ",7.5,"), "row 2, column 'cost_max': 7.5 should be a whole number"),
    (CLEAN.replace(",7,", ",0,"), "row 2, column 'cost_max': The range 1 to 0"),
    (CLEAN.replace(",7,", ",1e15,"), "row 2, column 'cost_max': .* the limit is 1,000 levels"),
    (CLEAN.replace(",10", ",-1"), "row 2, column 'battery': -1 should be"),
    (CLEAN.replace(",10", ',"1,000"'), "row 2, column 'battery': '1,000' could be 1 or 1000"),
    (CLEAN.replace(",1,5,", ",1,0,5,") + "c,0,1,1,5,\n", "row 3: it has 7 cells"),
    (CLEAN.replace("roof 2", '"roof 2'), "row 3: a quote"),
    (CLEAN.replace("roof 2", ""), "row 3, column 'name': the cell is empty"),
    (CLEAN.replace("roof 2", "Zürich"), "row 3, column 'name': 'Zürich' is in row 2 too"),
    (CLEAN + "Total,1,3,2,12,", "row 4: this looks like a row of totals"),
    (HEADER + "".join(f"\n{n},0,1,1,5" for n in "abcdef") + "\nSumme,0,6,6,30", "row 8: .* totals"),
    ("a,0,1,1,5,\n" + CLEAN, "row 1: this looks like a device"),
    (f"{HEADER},harvest_trace\na,0,1,1,5,t.csv", "row 2, column 'harvest_min': .* and a trace"),
    ("name,cost_min,cost_max,harvest_trace\na,1,5,t.csv", "row 2: a trace needs a harvest_unit"),
    ("name,cost_min,cost_max,harvest_trace,harvest_unit\na,1,5,t.csv,9", "Cannot read .*t.csv"),
]


@pytest.mark.parametrize(("content", "message"), WRONG, ids=[case[1] for case in WRONG])
def test_a_wrong_file_is_refused_with_the_place(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_code_page_is_never_guessed_in_silence(read, caplog):
    read(CLEAN.encode("cp1252"))
    assert "row 2, column 'name': read as 'Zürich'" in caplog.text
    for name, encoding in (("Крыша", "cp1251"), ("Łódź", "cp1250"), ("屋上", "shift_jis")):
        content = CLEAN.replace("Zürich", name).encode(encoding)
        with pytest.raises(InputError, match=r"row 2, column 'name': .* code page"):
            read(content)
        assert read(content, encoding=encoding)[0].name == name


def test_ignored_columns_are_named(read, caplog):
    assert read(CLEAN.replace("battery", "battery size"))[0].battery == 15
    assert "ignoring the columns 'battery size'" in caplog.text


def test_traces_are_found_beside_the_fleet_and_fitted_once(read, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "wind.csv").write_text("speed,power\n1,0\n2,26\n3,24\n4,0\n5,19\n")
    rows = "a,,,1,5,data\\wind.csv,Power,12.5\nb,,,1,7,data\\wind.csv,Power,12.5\nc,0,1,1,5"
    a, b, c = read(f"{HEADER},harvest_trace,harvest_column,harvest_unit\n{rows}")
    assert a.harvest.trace == (0, 2, 2, 0, 2)
    assert a.harvest.transitions == ((0, 1), (0.5, 0.5))
    assert a.harvest is b.harvest
    assert c.harvest == Uniform(0, 1)


def test_limits(read, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(sheets.MOST_BYTES + 1)
    with pytest.raises(InputError, match="over the limit of 128 MiB"):
        read_fleet(tmp_path / "huge.csv")
    with pytest.raises(InputError, match="over the limit of 2,500,000 rows"):
        read("a\n" * (sheets.MOST_ROWS + 1))
    monkeypatch.setattr(fleet_file, "MOST_DEVICES", 1)
    with pytest.raises(InputError, match="over the limit of 1 devices"):
        read(CLEAN)


@settings(derandomize=True, database=None, deadline=None)
@given(st.integers(0, 10**10), st.sampled_from([",.", ".,", " ,", "'.", "\u202f,"]))
def test_a_number_with_decimals_has_one_meaning_in_any_locale(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert interpretations(text) == {marks[1]: cents / 100}


def test_written_text_is_never_a_formula(tmp_path):
    write_csv(tmp_path / "out.csv", ["name", "cost"], [["=1+1", -2.5], [" @a", None], ["b,c", 1]])
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert lines == ["name,cost", "'=1+1,-2.5", "' @a,", '"b,c",1']
