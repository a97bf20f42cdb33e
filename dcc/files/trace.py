"""Measured traces: one reading for each step, with none missing."""

import re
from pathlib import Path

import numpy as np

from dcc.errors import InputError
from dcc.files.marks import FILL, without_marks
from dcc.files.numbers import interpretations
from dcc.files.reading_column import IRRADIANCE, default_column, named_column
from dcc.files.sheets import read_sheets
from dcc.files.table import Table, holds_data, key, log
from dcc.files.timelines import TIME_COLUMNS
from dcc.files.timestamps import Spacing, check_spacing
from dcc.files.weather import NAMES, Weather, read_weather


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
        raise table.error(values.index(None), at, f"the reading is empty. {FILL}")
    if len(values) < 2:
        raise table.error(0, at, "this is the only reading, and a trace needs at least two.")
    with np.errstate(all="ignore"):  # of absurd times, which are refused
        if (spacing := check_spacing(table, at, leap_days=weather is None)) is None:
            _refuse_empty_rows(table, at)
        readings = without_marks(table, at, np.array(values, dtype=float), spacing)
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


def _refuse_empty_rows(table: Table, column: int) -> None:
    """With nothing beside the readings, an empty row may be a lost one."""
    if sum(map(bool, table.header)) > 1:
        return
    for number, following in enumerate(table.row_numbers, start=table.row_numbers[0]):
        if following != number:
            raise InputError(
                f"{table.path}, row {number}, column {table.header[column]!r}: the reading is "
                f"empty. {FILL} If none is missing, remove the row."
            )
