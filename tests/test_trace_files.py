"""Trace files: every reading is read right, and no gap goes unnoticed."""

import datetime as dt
from pathlib import Path

import openpyxl
import pytest

from dcc import InputError
from dcc.files.trace import read_trace

SOLAR = Path(__file__).parent.parent / "examples" / "fleets" / "solar-greensboro.csv"
YEAR = [line.split(",") for line in SOLAR.read_text().splitlines()[1:]]
GHI = [float(ghi) for *_, ghi in YEAR]


@pytest.fixture
def read(tmp_path):
    def read(lines, column=""):
        (tmp_path / "trace.csv").write_text("\n".join(lines), encoding="utf-8")
        return read_trace(tmp_path / "trace.csv", column)

    return read


def tmy3(rows):
    return [
        '723170,"GREENSBORO PIEDMONT TRIAD INT",NC,-5.0,36.100,-79.950,273',
        "Date (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),ETRN (W/m^2),GHI (W/m^2),GHI source,"
        "GHI uncert (%),DNI (W/m^2),Lprecip depth (mm)",
        *(f"{date},{time},7,8,{ghi},1,9,3,-9900" for date, time, ghi in rows),
    ]


def test_a_whole_typical_year_as_downloaded(read, caplog):
    assert read_trace(SOLAR) == read(tmy3(YEAR), "ghi") == GHI
    assert not caplog.text


@pytest.mark.parametrize("column", ["", "GHI", "GHI (W/m^2)", "ghi (W/m²)"])
def test_a_column_is_named_with_or_without_its_unit(read, column):
    assert read(tmy3(YEAR[:30]), column) == GHI[:30]


@pytest.mark.parametrize(
    ("first", "count"), [(5, 1), (743, 1), (744, 1), (720, 24), (744, 672), (1416, 24)]
)
def test_a_gap_in_a_typical_year_is_found_even_between_months(read, first, count):
    with pytest.raises(InputError, match=rf"row {first + 3}, column 'Time .* {count + 1} steps"):
        read(tmy3(YEAR[:first] + YEAR[first + count : 1500]))


def test_a_typical_year_that_went_through_a_spreadsheet(tmp_path, caplog):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "GHI"])
    for date, time, ghi in YEAR[1380:1450]:  # February of 1996, then March of 1990
        clock = dt.timedelta(hours=24) if time == "24:00" else dt.time.fromisoformat(time)
        book.active.append([dt.datetime.strptime(date, "%m/%d/%Y"), clock, int(ghi)])
    book.save(tmp_path / "trace.xlsx")
    assert read_trace(tmp_path / "trace.xlsx") == GHI[1380:1450]
    assert not caplog.text


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("timestamp", "%Y-%m-%dT%H:%M:%SZ"),
        ("period end", "%Y-%m-%d %H:%M:%S.000+05:30"),
        ("Datum,Zeit", "%d.%m.%Y,%H:%M"),
        ("when", "%m/%d/%y %I:%M %p"),
        ("when", "%d-%b-%Y %H:%M"),
        ("time(UTC)", "%Y%m%d:%H%M"),
        ("time", "%H:%M"),
        ("Year,Month,Day,Hour,Minute", "%Y,%m,%d,%H,%M"),
        ("date,hour", "%Y-%m-%d,%H"),
        ("hour", "%H"),
        ("timestamp", None),
    ],
)
def test_times_are_followed_in_any_form(read, caplog, header, form):
    times = [dt.datetime(2023, 12, 31, tzinfo=dt.UTC) + dt.timedelta(hours=n) for n in range(60)]
    rows = [
        f"{time.strftime(form) if form else time.timestamp()},{n % 7}"
        for n, time in enumerate(times)
    ]
    assert read([f"{header},power", *rows]) == [n % 7 for n in range(60)]
    assert not caplog.text
    with pytest.raises(InputError, match=r"row 42, column .* comes 2 steps after"):
        read([f"{header},power", *rows[:40], *rows[41:]])
    with pytest.raises(InputError, match=r"row 43, column .* does not come after"):
        read([f"{header},power", *rows[:41], *rows[40:]])


def test_a_change_of_the_clocks_is_no_gap_if_the_zone_is_given(read):
    times = ["00:00+01:00", "01:00+01:00", "03:00+02:00", "04:00+02:00"]
    assert read(["time,ghi", *(f"2024-03-31T{time},5" for time in times)]) == [5] * 4


@pytest.mark.parametrize(
    ("lines", "readings"),
    [
        (["power", "0,5", "12", "1,250"], [0.5, 12, 1.25]),
        (["t;power", "1;1.250", "2;1.013,5"], [1250, 1013.5]),
        (["t,power", "1,1.250", "", "2,3"], [1.25, 3]),
        (["t,power,remark", '1,"1,250",', "2,0.5,cloud"], [1250, 0.5]),
        (["ghi", "999", "870"], [999, 870]),
    ],
)
def test_readings(read, lines, readings):
    assert read(lines) == readings


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["t,ghi", "1,5", "2,", "3,4"], "row 3, column 'ghi': the reading is empty"),
        (["ghi", "5", "", "4"], "row 3, column 'ghi': the reading is empty"),
        (["t,ghi", "1,5", "2,n/a"], "row 3, column 'ghi': 'n/a' is not a number"),
        (["t,ghi", "1,5", "2,-9900"], "row 3, column 'ghi': -9900 is below 0"),
        (["t,ghi", "1,500", "2,9999"], "row 3, column 'ghi': 9999 looks like the mark"),
        (["t;ghi", "1;512", "2;1.013"], "row 3, column 'ghi': '1.013' could be 1.013 or 1013"),
        (["t,ghi", "1,5,5", "2,4,5"], "row 2: it has 3 cells"),
        (["t,ghi", "3,5", "2,4", "1,4"], "row 3, column 't': .* oldest first"),
        (["time,ghi", "01:00,5", ",4", "03:00,4"], "row 3, column 'time': '' is not a time"),
        (["ghi", "5"], "needs at least two"),
        (["5", "4", "3"], "no names"),
        (["t,wind,sun", "1,2,3", "2,3,4"], "Name it under harvest_column"),
    ],
)
def test_a_wrong_trace_is_refused_with_the_place(read, lines, message):
    with pytest.raises(InputError, match=message):
        read(lines)


def test_times_that_cannot_be_followed_are_mentioned(read, caplog):
    assert read(["time,ghi", "dawn,1", "noon,9"]) == [1, 9]
    assert "gaps would go unnoticed" in caplog.text
