"""Measured traces: one reading for each step, with none missing."""

import re
from pathlib import Path

import numpy as np

from dcc.arrays import Array
from dcc.errors import InputError
from dcc.files.numbers import interpretations
from dcc.files.reading_column import IRRADIANCE, default_column, named_column
from dcc.files.sheets import read_sheets
from dcc.files.table import Table, holds_data, key, log
from dcc.files.timelines import TIME_COLUMNS
from dcc.files.timestamps import Spacing, check_spacing
from dcc.files.weather import NAMES, Weather, read_weather

_FILL = "Fill the gap, or cut the trace there."
_OFFSET = 0.1  # of the greatest reading: the furthest that a sensor in the dark reads below 0
_FAR = 3  # times the greatest of the other readings


def read_trace(path: Path, column: str = "", encoding: str | None = None) -> list[float]:
    """The readings in `column`: by default the one named ghi, or the only numbers but times."""
    return read_timed(path, column, encoding)[0]


def read_timed(path: Path, column: str, encoding: str | None) -> tuple[list[float], Spacing | None]:
    """Those readings, and their times if the file has any."""
    sheets = read_sheets(path, encoding)
    weather = read_weather(path, sheets[0].text) if sheets else None
    if not weather and sheets and re.match(r'\s*(\[\s*)?\{\s*"', sheets[0].text):
        raise InputError(f"{path} is JSON, but not as PVGIS gives it. Save it as CSV.")
    title = _title(weather, column) if weather else column
    expected = [title or IRRADIANCE, *TIME_COLUMNS]
    table = Table(path, expected, sheets=[weather.sheet] if weather else sheets)
    _refuse_no_names(table, title)
    at = named_column(table, title) if title else default_column(table)
    values = table.numbers(at)
    table.refuse_totals([values])
    if None in values:
        raise table.error(values.index(None), at, f"the reading is empty. {_FILL}")
    if len(values) < 2:
        raise table.error(0, at, "this is the only reading, and a trace needs at least two.")
    with np.errstate(all="ignore"):  # of absurd times, which are refused
        if (spacing := check_spacing(table, at, leap_days=weather is None)) is None:
            _refuse_empty_rows(table, at)
        readings = np.array(values, dtype=float)
        readings = _without_offset(table, at, readings, _check_high_marks(table, at, readings))
    if key(column, unit=True) != key(table.header[at], unit=True):
        log.info("%s: the readings are those of column %.60r.", path, table.header[at])
    return readings.tolist(), spacing


def _title(weather: Weather, column: str) -> str:
    """A column also goes by pvlib's name for it, and in a file without names by its number."""
    titles = weather.sheet.top[-1]
    if not column and "G(i)" in titles and "P" not in titles:  # all that reaches a panel
        return "G(i)"
    aliases = {key(alias, unit=True): title for alias, title in weather.aliases.items()}
    return aliases.get(key(column or IRRADIANCE, unit=True), column)


def _refuse_no_names(table: Table, name: str) -> None:
    named = table.find(name or IRRADIANCE) is not None and not interpretations(name)
    numbers = holds_data(table.header) if name else any(map(interpretations, table.header))
    spaced = len(table.header) == 1 and re.search(r"\d\s+-?\d+\.\d.*\s\d", str(table.rows[-1][0]))
    if spaced or (numbers and not named):
        raise InputError(
            f"{table.path}, row {table.header_number}: the columns have no names"
            f"{', and only spaces between them' * bool(spaced)}. Save it as CSV with a header. "
            f"These formats are read as downloaded: {NAMES}."
        )


def _check_high_marks(table: Table, column: int, readings: Array) -> float:
    """Loggers write a number far above all else for a reading they lack. Gives the true peak."""
    sizes = np.unique(readings[readings > 0])
    if not sizes.size:
        return 0.0
    alone = sizes[-1] > 2 * sizes[-2] if sizes.size > 1 else sizes[-1] >= 9999
    if alone and _is_nines(sizes[-1], 3):
        problem = f"{sizes[-1]:.15g} looks like the mark of a missing value. {_FILL}"
        raise table.error(int(readings.argmax()), column, problem)
    # A logger has few marks, and a few readings show nothing of what is usual.
    for first in range(max(5, sizes.size - 3), sizes.size):
        if sizes[first] > _FAR * sizes[first - 1]:
            rows = np.flatnonzero(readings >= sizes[first])
            problem = (
                f"{readings[rows[0]]:.15g} lies far above the rest, which reach "
                f"{sizes[first - 1]:g}, in {rows.size:,} of the rows. It is taken as a reading, "
                f"but looks like the mark of a missing value. If it is: {_FILL}"
            )
            log.warning("%s", table.error(rows[0], column, problem))
            return float(sizes[first - 1])
    return float(sizes[-1])


def _without_offset(table: Table, column: int, readings: Array, peak: float) -> Array:
    """A little below 0 in the dark is a sensor's offset. Any other such reading is missing."""
    if not (below := readings < 0).any():
        return readings
    marks = [size for size in np.unique(readings[below]) if _is_nines(-size, 2)]
    missing = (readings < -_OFFSET * peak) | np.isin(readings, marks)
    for start, end in np.flatnonzero(np.diff(below, prepend=False, append=False)).reshape(-1, 2):
        if start and end < len(readings) and min(readings[[start - 1, end]]) > peak / 4:
            missing[start] |= np.ptp(readings[start:end]) == 0  # one number, in broad daylight
    if missing.any():
        row = int(missing.argmax())
        problem = f"{readings[row]:g} is below 0, and no sensor's offset: it is a missing value."
        raise table.error(row, column, f"{problem} {_FILL}")
    problem = (
        f"{below.sum():,} readings lie below 0, down to {readings.min():g}. They are taken for a "
        "sensor's offset in the dark, and read as 0."
    )
    log.warning("%s", table.error(int(below.argmax()), column, problem))
    return np.maximum(readings, 0)


def _is_nines(number: float, least: int) -> bool:
    return bool(re.fullmatch(rf"9{{{least},}}(\.9+)?", f"{number:.15g}"))


def _refuse_empty_rows(table: Table, column: int) -> None:
    """With nothing beside the readings, an empty row may be a lost one."""
    if sum(map(bool, table.header)) > 1:
        return
    for number, following in enumerate(table.row_numbers, start=table.row_numbers[0]):
        if following != number:
            raise InputError(
                f"{table.path}, row {number}, column {table.header[column]!r}: the reading is "
                f"empty. {_FILL} If none is missing, remove the row."
            )
