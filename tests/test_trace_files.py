"""Trace files: every reading is read right, and no gap goes unnoticed."""

import datetime as dt
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest
from run_tools import command

from dcc import InputError
from dcc.envs import MarkovChain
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
        ("unix_time", None),
        ("x", None),
        ("timestamp", "%Y%m%d%H%M"),
        ("TIMESTAMP_START", "%Y%m%d%H%M%S"),
        ("Year,DOY,Hour", "%Y,%j,%H"),
        ("Year,DOY,MST", "%Y,%j,%H%M"),
        ("when", "%a %d %b %Y %H:%M:%S GMT"),
        ("when", "%B %d %Y %H:%M %p"),
        ("when", "%y-%m-%d %H:%M"),
        ("MESS_DATUM", "%Y%m%d%H:%M"),
        ("Date,Time", "%Y-%m-%d 00:00:00,%H:%M:%S"),
        ("date,sunrise,hour", "%Y-%m-%d,07:30,%H"),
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
        (["t,irradiance,temp", "1,5,", "2,6,"], [5, 6]),
        (["0,ghi", "1,5", "2,6"], [5, 6]),
        (["t,GHI (avg),POA (avg)", "1,5,7", "2,6,8"], [5, 6]),
        (["t,GHI (measured),temp", "1,5,20", "2,6,21"], [5, 6]),
        (["t,GHI (W/m2),GHI (clear sky) model", "1,5,20", "2,6,21"], [5, 6]),
        (["Site 7", "", "stamp,sun", "1700000000,5", "1700000060,6"], [5, 6]),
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
        (["t,irradiance,temp", "1,5 W/m2,15", "2,6 W/m2,16"], "'irradiance': '5 W/m2' is not a"),
        (["t,irradiance,temp", "1,,15", "2,,16"], "'irradiance': the reading is empty"),
        (["t,temp,site_ghi", "1,15,offline", "2,16,offline"], "'site_ghi': 'offline' is not a"),
        (["t,solar_panel_temp,Licht", "1,15,", "2,16,"], "no one column"),
        (["t,GHI (clear sky),Measured", "1,9,5", "2,9,6"], "no one column"),
        (["step,ts,ghi", *(f"{n},{17e8 + n + (n > 5)},5" for n in range(9))], "row 8, column 'ts'"),
        (["hour,site,ghi", "1,7,5", "1,8,5", "2,7,5", "2,8,5"], "comes twice"),
        (["t,ghi", *(f"{2023 + (n > 3)}-06-02 0{n}:00,5" for n in range(6))], "row 6"),
        (["t,a,b", "1,NaN,15", "2,NaN,16"], "among 'a', 'b'"),
        (["t,GHI (clear sky),GHI measured", "1,9,5", "2,9,6"], "no one column"),
        (["time,site,ghi", "1:00,A,5", "1:00,B,5", "2:00,A,5", "2:00,B,5"], "comes twice"),
        (["hour,site,ghi", "1,A,5", "1,B,5", "2,A,5", "2,B,5"], "comes twice"),
        (["Year,DOY,Hour,ghi", "2023,1,22,0", "2023,1,23,0", "2023,3,0,0"], "row 4.* 25 steps"),
        (["t,ghi", "1,5000", "2,0", "3,-99"], "row 4, column 'ghi': -99 .* missing value"),
        (["t,ghi", "1,500", "2,-1", "3,480"], "row 3, column 'ghi': -1 .* missing value"),
        (["t,ghi", "1,9999", "2,9999"], "9999 looks like the mark"),
        (["Station", " 1 2.5 3 4", " 2 2.5 3 4"], "only spaces between them"),
        (['[{"ghi": 1}]'], "is JSON"),
        (["t,wind,sun", "1,2,3", "2,3,4"], "Name it under harvest_column"),
    ],
)
def test_a_wrong_trace_is_refused_with_the_place(read, lines, message):
    with pytest.raises(InputError, match=message):
        read(lines)


@pytest.mark.parametrize(
    "lines",
    [
        ["time,ghi", "dawn,1", "noon,9"],
        ["Zeit,ghi", "1. Juni 5 Uhr,1", "1. Juni 6 Uhr,9"],
        ["n,ghi", *(f"{n},1" for n in (1, 2, 3, 4, 5, 9))],
        ["date,ghi", "2023-01-01,1", "2023-01-01,2", "2023-01-01,2", "2023-01-02,2"],
        ["date,ghi", *["06/01/2023,1"] * 3, *["06/02/2023,2"] * 3],
        ["Zeit,step,ghi", "1. Juni 5 Uhr,1,1", "1. Juni 9 Uhr,2,9"],
        ["Tag,hour,ghi", "4,22,1", "4,23,1", "6,0,1", "6,1,1"],
    ],
)
def test_times_that_cannot_be_followed_are_mentioned(read, caplog, lines):
    assert len(read(lines)) == len(lines) - 1
    assert f"column {lines[0].split(',')[0]!r} could not be followed" in caplog.text


def test_a_row_of_numbers_is_never_a_header(read):
    with pytest.raises(InputError, match="no names"):
        read(["2018,1,14,0", "2018,1,15,3", "2018,1,16,5"], "14")
    assert read(["time,14,15", "1,3,4", "2,14,15", "3,5,6"], "14") == [3, 14, 5]


@pytest.mark.parametrize("mark", [7999, 6553.5, 32767, 4321])
def test_a_reading_far_above_the_rest_is_mentioned_with_its_row(read, caplog, mark):
    read(["ghi", *map(str, [*GHI[4000:4040], mark, *GHI[4041:4072]])])
    assert f"row 42, column 'ghi': {mark} lies far above" in caplog.text


def test_a_sensors_offset_is_read_as_0_with_one_warning(read, caplog):
    assert read(["ghi", "-1.4", "-2", "300", "500", "20", "-0.1"]) == [0, 0, 300, 500, 20, 0]
    assert [record.levelname for record in caplog.records] == ["WARNING"]


def test_an_offset_every_night_is_not_a_day_of_marks(read):
    def trace(readings, hours):
        return ["hour,ghi", *(f"{n * hours % 24},{ghi}" for n, ghi in enumerate(readings))]

    assert read(trace([ghi or -2 for ghi in GHI[::3]], 3)) == GHI[::3]
    with pytest.raises(InputError, match=r"row 26, .* missing value"):
        read(trace([*GHI[4008:4032], *[-1] * 24, *GHI[4056:4080]], 1))


def test_a_unit_above_every_reading_is_mentioned(caplog):
    MarkovChain.from_trace(GHI, 1000)
    assert not caplog.text
    MarkovChain.from_trace(GHI, 10_000)
    assert "exceeds every reading" in caplog.text


def test_the_command_says_which_column_it_took(tmp_path, caplog):
    (tmp_path / "sun.csv").write_text("t,sensor 3\n1,0\n2,5\n3,0")
    fleet = tmp_path / "fleet.csv"
    fleet.write_text("name,harvest_trace,harvest_unit,cost_min,cost_max\na,sun.csv,5,1,2")
    flags = "--method", "never", "--no-wandb", "--out", tmp_path / "run"
    assert command("train", "--fleet", fleet, *flags) == 0
    assert "those of column 'sensor 3'" in caplog.text


def test_pandas_and_pvlib_are_imported_only_when_needed(tmp_path):
    (tmp_path / "plain.csv").write_text("t,ghi\n1,0\n2,5")
    code = (
        "import sys; from pathlib import Path; from dcc.files.trace import read_trace\n"
        "for path in sys.argv[1:]:\n"
        "    read_trace(Path(path)); print({'pandas', 'pvlib'} & {*sys.modules})"
    )
    said = subprocess.check_output([sys.executable, "-c", code, tmp_path / "plain.csv", SOLAR])
    assert said.split() == [b"set()", b"{'pandas'}"]
