"""The formats of the solar field are read as downloaded, and checked like any other trace."""

import datetime as dt
import re

import pytest
from weather_files import LAYOUTS, epw, hours, pvgis_hourly, pvgis_json, pvgis_tmy, surfrad, tmy3

from dcc import InputError
from dcc.files.trace import read_timed

ROWS = hours()
GHI = [ghi for _, ghi in ROWS]


@pytest.fixture
def read(tmp_path):
    def read(text, column="", encoding="cp1252"):
        (tmp_path / "http").write_text(text, encoding, newline="\r\n")
        return read_timed(tmp_path / "http", column, None)

    return read


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_irradiance_is_read_with_or_without_29_february(read, layout, caplog):
    readings, spacing = read(layout(ROWS))
    assert (readings, spacing.slots()[0]) == (GHI, 24)
    assert read(layout(ROWS[:48] + ROWS[72:]), encoding="utf-16")[0] == GHI[:48] + GHI[72:]
    assert not caplog.text


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_gap_is_refused_with_its_line(read, layout):
    text = layout(ROWS[:5] + ROWS[7:])
    with pytest.raises(InputError, match="comes 3 steps after") as refusal:
        read(text)
    if layout is not pvgis_json:
        line = text.splitlines()[int(re.search(r"row (\d+)", str(refusal.value))[1]) - 1]
        assert line in layout(ROWS[7:8]).splitlines()


@pytest.mark.parametrize(
    ("layout", "names"),
    [(epw, ["14", "GHI"]), (surfrad, ["9", "ghi"]), (pvgis_tmy, ["G(h)", "ghi"])],
)
def test_a_column_has_several_names(read, layout, names):
    assert [read(layout(ROWS), name)[0] for name in names] == [GHI, GHI]


@pytest.mark.parametrize(("layout", "mark"), [(epw, 9999), (surfrad, -9999.9), (tmy3, -9900)])
def test_a_formats_own_mark_is_no_reading(read, layout, mark):
    with pytest.raises(InputError, match="Fill the gap"):
        read(layout([*ROWS[:-1], (ROWS[-1][0], mark)]))


def test_no_row_is_dropped_in_silence(read):
    text = pvgis_hourly(ROWS).replace("\n20200228:0010", "\n\n20200228:0010")
    assert read(text.partition("\nT2m:")[0], "G(i)")[0] == GHI
    longer = hours(dt.datetime(2020, 1, 1), 8784)
    with pytest.raises(InputError):  # pvlib would stop at 8,760
        read(pvgis_tmy(longer))


def test_a_damaged_file_is_refused_as_what_it_is(read):
    with pytest.raises(InputError, match="begins like a file of EPW"):
        read(epw(ROWS) + "2020,x")
