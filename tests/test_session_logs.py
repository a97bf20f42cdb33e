"""Session logs and tables by time of day, as people have them."""

import datetime as dt
import gzip
import json
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

from dcc import InputError
from dcc.envs.charging.day_tables import read_day
from dcc.envs.charging.log import read_log

ZONE = "America/Los_Angeles"
HEADER = "station,arrival,departure,stated_departure,requested_kwh,delivered_kwh"


def at(day, hour, minute, fold=0):
    return dt.datetime(2019, 10, 1, hour, minute, fold=fold, tzinfo=ZoneInfo(ZONE)) + dt.timedelta(
        day - 1
    )


# The clocks go back in the night of the second.
SESSIONS = [
    ("A", at(14, 8, 1), at(14, 12, 14), at(14, 17, 1), 20.5, 9.25),
    ("B", at(33, 22, 0), at(34, 7, 0), None, None, 30.0),
    ("A", at(35, 0, 0), at(35, 0, 10), at(35, 3, 0), 4.0, 0.5),
]


def written(path, spell=str, header=HEADER, mark=",", sessions=SESSIONS):
    def cell(x):
        return spell(x) if isinstance(x, dt.datetime) else "" if x is None else str(x)

    lines = [header.replace(",", mark), *(mark.join(map(cell, row)) for row in sessions)]
    path.write_text("\n".join(lines))
    return path


def assert_right(log):
    assert (log.slot.tolist(), log.stay.tolist()) == ([33, 88, 0], [15, 40, 0])
    assert (log.stated_end - log.first).tolist() == [35, 32, 12]
    assert (log.stated_kwh.tolist(), log.need(6.6).tolist()) == ([20.5, 14, 4], [9.25, 30, 0])
    assert log.local_times(log.first)[1] == "2019-11-02T22:00:00-07:00"
    night = log.local_times(log.first[1] + np.array([15, 16]))
    assert night == ["2019-11-03T01:45:00-07:00", "2019-11-03T01:00:00-08:00"]


@pytest.mark.parametrize(
    ("spell", "zone"),
    [
        (str, None),
        (dt.datetime.isoformat, None),
        (lambda t: f"{t:%d %b %Y %H:%M %Z}", None),
        (lambda t: f"{t:%Y/%m/%d %H:%M GMT%z}", None),
        (lambda t: f"{t.astimezone(dt.UTC):%Y-%m-%dT%H:%M:%SZ}", ZONE),
        (lambda t: f"{t.timestamp():.0f}", ZONE),
        (lambda t: f"{t:%m/%d/%Y %I:%M %p}", ZONE),
        (lambda t: f"{t:%d.%m.%Y %H:%M}", ZONE),
        (lambda t: f"{t:%a %d/%m/%Y %H:%M}", ZONE),
        (lambda t: f"{t:%H:%M %d/%m/%Y}", ZONE),
        (lambda t: f"{t:%d. %m. %Y %H.%M}", ZONE),
        (lambda t: f"{t:%Y-%m-%d %H.%M}", ZONE),
    ],
)
def test_times_read_alike_in_any_spelling(spell, zone, tmp_path):
    assert_right(read_log(written(tmp_path / "log.csv", spell, mark=";"), zone))


def test_without_a_zone_the_wall_clock_counts(tmp_path):
    log = read_log(written(tmp_path / "log.csv", lambda t: f"{t:%Y-%m-%d %H:%M}"))
    assert (log.slot.tolist(), log.stay.tolist()) == ([33, 88, 0], [15, 36, 0])
    assert log.local_times(log.first)[1] == "2019-11-02T22:00:00"


def test_the_repeated_hour_needs_the_zone(tmp_path):
    night = [("A", at(34, 1, 40), at(34, 1, 20), None, None, 1.0)]
    path = written(tmp_path / "log.csv", lambda t: f"{t:%Y-%m-%d %H:%M}", sessions=night)
    assert read_log(path, ZONE).stay == [2]
    with pytest.raises(InputError, match=r"row 2.*before the arrival.*timezone"):
        read_log(path)


def test_a_workbook(tmp_path):
    (book := openpyxl.Workbook()).active.append(
        ["Station", "Arrival", "Departure", "Stated departure", "Requested kWh", "Delivered kWh"]
    )
    for row in SESSIONS:
        book.active.append(
            [x.replace(tzinfo=None) if isinstance(x, dt.datetime) else x for x in row]
        )
    book.save(tmp_path / "log.xlsx")
    assert_right(read_log(tmp_path / "log.xlsx", ZONE))


def test_sustaingyms_columns_do_not_leak_what_nobody_stated(tmp_path):
    header = "station_id,arrival,departure,estimated_departure,requested_energy (kWh),"
    header += "delivered_energy (kWh),claimed"
    rows = [
        (*row[:3], row[3] or row[2], row[4] or row[5], row[5], bool(row[4])) for row in SESSIONS
    ]
    (path := tmp_path / "log.csv.gz").write_bytes(
        gzip.compress(written(tmp_path / "plain", header=header, sessions=rows).read_bytes())
    )
    assert_right(read_log(path))


@pytest.mark.parametrize("cut_off", [False, True])
def test_acn_datas_download(cut_off, tmp_path):
    def gmt(time):
        return f"{time.astimezone(dt.UTC):%a, %d %b %Y %H:%M:%S} GMT"

    items = [
        {
            "stationID": station,
            "connectionTime": gmt(arrival),
            "disconnectTime": gmt(departure),
            "kWhDelivered": delivered,
            "timezone": ZONE,
            "userInputs": stated
            and [{"requestedDeparture": gmt(stated), "kWhRequested": x} for x in (requested, 1)],
        }
        for station, arrival, departure, stated, requested, delivered in SESSIONS
    ]
    text = json.dumps({"_meta": {"site": "jpl"}, "_items": items})
    (path := tmp_path / "log.json").write_text(text[:-2] + ",\n" if cut_off else text)
    assert_right(read_log(path))


def test_a_log_may_state_nothing(tmp_path):
    rows = [(*row[:3], row[5]) for row in SESSIONS]
    log = read_log(
        written(
            tmp_path / "log.csv", header="station,arrival,departure,delivered_kwh", sessions=rows
        )
    )
    assert (log.stated_kwh == 14).all()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("10-14 12:14", "10-14 07:14", "row 2, column 'departure': it is before the arrival"),
        (
            "2019-11-04 00:00:00-08:00",
            "2019-10-14 09:00:00-07:00",
            "row 4.*overlaps the one in row 2",
        ),
        ("2019-11-02 22:00:00-07:00", "22:00", "row 3, column 'arrival': '22:00' is not a date"),
        ("22:00:00-07:00", "22:00:00", "row 3.*some times have an offset"),
        ("9.25", "", "row 2, column 'delivered_kwh': it is empty"),
        ("9.25", "9250", "should be kWh"),
        ("stated_departure", "stated_departur", "did you mean 'stated_departure'"),
        ("arrival", "came", "no column 'arrival'"),
    ],
)
def test_a_fault_is_named_with_its_row(old, new, message, tmp_path):
    path = written(tmp_path / "log.csv")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_log(path)


def test_dates_that_read_both_ways_are_refused(tmp_path):
    early = [("A", at(2, 8, 0), at(2, 9, 0), None, None, 1.0)]
    with pytest.raises(InputError, match="the day or the month could come first"):
        read_log(written(tmp_path / "log.csv", lambda t: f"{t:%d/%m/%Y %H:%M}", sessions=early))


@pytest.mark.parametrize(
    "text",
    [
        "time,price\n22:00,1\n06:00,2\n6:20,3",
        "Start;Price (EUR/kWh)\n10 pm;1\n6 AM;2,0\n06:20:00;3",
    ],
)
def test_a_row_of_a_day_holds_until_the_next(text, tmp_path):
    (path := tmp_path / "tariff.csv").write_text(text)
    np.testing.assert_allclose(
        read_day(path, "price", None), [1] * 24 + [2, 8 / 3] + [3] * 62 + [1] * 8
    )
    path.write_text(text.replace("6:20", "6:00"))
    with pytest.raises(InputError, match=r"row 4.*earlier row too"):
        read_day(path, "price", None)


@pytest.mark.parametrize("form", ["%y-%m-%d %H:%M", "%Y-%m-%d"])
def test_a_year_in_doubt_or_no_time_of_day_is_refused(form, tmp_path):
    with pytest.raises(InputError, match=r"row 2, column 'arrival'.*like 2024-03-01 08:30"):
        read_log(written(tmp_path / "log.csv", lambda t: format(t, form)))


def test_what_might_hide_a_statement_is_never_passed_over(tmp_path):
    path, rows = tmp_path / "log.csv", [(*row, "FALSCH") for row in SESSIONS]
    with pytest.raises(InputError, match="'FALSCH' is not true or false"):
        read_log(written(path, header=HEADER + ",claimed", sessions=rows))
    with pytest.warns(UserWarning, match="'planned', 'wanted'"):
        read_log(written(path, header="station,arrival,departure,planned,wanted,delivered_kwh"))
    rows = [["NA" if cell is None else cell for cell in row] for row in SESSIONS]
    assert_right(read_log(written(path, sessions=rows)))


def test_a_tariff_with_ends_must_cover_the_day(tmp_path):
    (path := tmp_path / "tariff.csv").write_text("start,end,price\n08:00,17:59,3\n18:00,08:00,1")
    assert read_day(path, "price", None) == [1] * 32 + [3] * 40 + [1] * 24
    path.write_text("start,end,price\n08:00,18:00,3")
    with pytest.raises(InputError, match="Cover the whole day"):
        read_day(path, "price", None)
