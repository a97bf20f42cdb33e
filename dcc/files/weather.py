"""The weather files of the solar field, as downloaded. pvlib reads them."""

import io
import math
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from dcc.errors import InputError
from dcc.files.sheets import Cell, Sheet

_HOURS_OF_A_YEAR = 8760
_DATA_LINE = re.compile(r"\s*\d")


class Format(NamedTuple):
    name: str
    head: str  # a pattern for all that stands above the data
    read: Callable[[Any, str], Any]  # from `pvlib.iotools` and the text to a DataFrame
    module: str = ""  # of `pvlib.iotools`, whose `VARIABLE_MAP` has its own names for the columns
    has_header: bool = True


class Weather(NamedTuple):
    """A file's columns, after one of times, and the rows that they stand in."""

    sheet: Sheet
    aliases: dict[str, str]  # from another name of a column to its title


def _epw(iotools: Any, text: str) -> Any:
    frame = iotools.read_epw(io.StringIO(text))[0]
    if frame["minute"].nunique() > 1 and frame.index.has_duplicates:  # several rows to an hour
        frame.index += frame["minute"].to_numpy().astype("timedelta64[m]")
    return frame


def _tmy2(iotools: Any, text: str) -> Any:
    city = text[7:29].rstrip().replace(" ", "_")  # pvlib splits this line at its spaces
    return _from_file("read_tmy2")(iotools, f"{text[:7]}{city:22}{text[29:]}")


def _tmy3(iotools: Any, text: str) -> Any:
    frame = iotools.read_tmy3(io.StringIO(text), map_variables=False)[0]
    return frame.reset_index(drop=True)  # pvlib's times move a real 29 February into March


def _pvgis_tmy(iotools: Any, text: str) -> Any:
    # pvlib takes exactly one year, so a shorter file is filled up for it.
    rows = list(re.finditer(r"^\d{8}:.*\n", text, re.MULTILINE))
    last = rows[-1]
    year = text[: last.end()] + last[0] * (_HOURS_OF_A_YEAR - len(rows)) + text[last.end() :]
    return iotools.read_pvgis_tmy(io.BytesIO(year.encode()), "csv", False)[0][: len(rows)]


def _pvgis_json(iotools: Any, text: str) -> Any:
    read = iotools.read_pvgis_tmy if '"tmy_hourly"' in text else iotools.read_pvgis_hourly
    return read(io.StringIO(text), "json", map_variables=False)[0]


def _from_text(reader: str, **options: Any) -> Callable[[Any, str], Any]:
    return lambda iotools, text: getattr(iotools, reader)(io.StringIO(text), **options)[0]


def _from_file(reader: str, **options: Any) -> Callable[[Any, str], Any]:
    """For readers that take only a path, and would fetch one that begins with http."""

    def read(iotools: Any, text: str) -> Any:
        with _written(text) as path:
            return getattr(iotools, reader)(path, **options)[0]

    return read


_OWN_NAMES = {"map_variables": False}
_PVGIS = r"Latitude \(decimal degrees\):.*\n"
FORMATS = (
    Format("EPW", r"LOCATION,(.*\n){7}DATA PERIODS.*\n", _epw, has_header=False),
    Format(
        "TMY2",
        r" \d{5} .{22} \w\w +-?\d+ [NS] [ \d]+ [EW] [ \d-]+\n",
        _tmy2,
        has_header=False,
    ),
    Format("TMY3", r".*\nDate \(MM/DD/YYYY\),Time \(HH:MM\),.*\n", _tmy3, "tmy"),
    Format(
        "NSRDB",
        r"Source,Location ID,.*\n.*\nYear,.*\n",
        _from_text("read_nsrdb_psm4", **_OWN_NAMES),
        "psm4",
    ),
    Format("PVGIS", _PVGIS + r"(.*\n){,30}?time\(UTC\),.*\n", _pvgis_tmy, "pvgis"),
    Format(
        "PVGIS",
        _PVGIS + r"(.*\n){,30}?time,.*\n",
        _from_text("read_pvgis_hourly", pvgis_format="csv", **_OWN_NAMES),
        "pvgis",
    ),
    Format("PVGIS", r'(?=\s*\{\s*"inputs")', _pvgis_json, "pvgis", has_header=False),
    Format(
        "SURFRAD",
        r".*\n +[-\d.]+ +[-\d.]+ +[-\d.]+ m version \d+ *\n",
        _from_file("read_surfrad", **_OWN_NAMES),
        "surfrad",
        has_header=False,
    ),
    Format(
        "CAMS",
        r"(#.*\n)*?# Observation period;.*\n",
        _from_text("read_cams", integrated=True, label="left", **_OWN_NAMES),
        "sodapro",
    ),
    Format(
        "SolarAnywhere",
        r".*\nObservationTime\(LST\),.*\n",
        _from_file("read_solaranywhere", **_OWN_NAMES),
        "solaranywhere",
    ),
)
NAMES = ", ".join(dict.fromkeys(each.name for each in FORMATS))


def read_weather(path: Path, text: str) -> Weather | None:
    """None for any other text, and for an edited file that may still do as a plain table."""
    text = text.rstrip("\n") + "\n"
    for form in FORMATS:
        if head := re.match(form.head, text):
            break
    else:
        return None
    from pvlib import iotools

    lines = enumerate(text[head.end() :].split("\n"), start=head[0].count("\n") + 1)
    numbers = [number for number, line in lines if _DATA_LINE.match(line)]
    try:
        with warnings.catch_warnings(action="ignore"):
            frame = form.read(iotools, text)
        if not head[0]:  # JSON has records in place of lines
            numbers = list(range(2, len(frame) + 2))
        if not 0 < len(frame) == len(numbers):
            raise ValueError(f"{len(frame):,} of its {len(numbers):,} rows were read")
    except Exception as error:  # pvlib lets through whatever its parsers raise
        if form.has_header:
            return None
        raise InputError(
            f"{path} begins like a file of {form.name}, but the rest does not fit "
            f"({str(error).partition(chr(10))[0][:100]}). Download it again, or save it as CSV."
        ) from None
    titles = [str(title) for title in frame.columns]
    aliases = {} if form.has_header else {str(at): title for at, title in enumerate(titles, 1)}
    if form.module:
        theirs = getattr(iotools, form.module).VARIABLE_MAP
        aliases |= {theirs[title]: title for title in titles if title in theirs}
    return Weather(_sheet(frame, titles, numbers), aliases)


def _sheet(frame: Any, titles: list[str], numbers: list[int]) -> Sheet:
    if hasattr(frame.index, "strftime"):  # on the file's own clock
        frame.insert(0, "time", frame.index.strftime("%Y-%m-%d %H:%M:%S"), allow_duplicates=True)
        titles = ["time", *titles]
    records = dict(zip(numbers, frame.itertuples(index=False, name=None), strict=True))
    top: list[list[Cell]] = [*[[]] * (numbers[0] - 2), [*titles]]
    rows = ([*map(_cell, records.get(number, ()))] for number in range(1, numbers[-1] + 1))
    return Sheet(top, rows, separator=",")


def _cell(value: Any) -> Cell:
    if isinstance(value, float):
        return "" if math.isnan(value) else value
    return str(value).strip()


@contextmanager
def _written(text: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "weather")
        path.write_text(text, encoding="ascii", errors="replace")
        yield path
