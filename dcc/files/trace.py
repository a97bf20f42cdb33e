"""Measured traces: one reading for each step, with none missing."""

import re
from pathlib import Path

from dcc.errors import InputError
from dcc.files.numbers import interpretations
from dcc.files.table import Table, log
from dcc.files.timestamps import TIME_COLUMNS, Spacing, check_spacing, is_time

_IRRADIANCE = "ghi"
_FILL = "Fill the gap, or cut the trace there."


def read_trace(path: Path, column: str = "", encoding: str | None = None) -> list[float]:
    """The readings in `column`: by default the one named ghi, or the only numbers but times."""
    return read_timed(path, column, encoding)[0]


def read_timed(path: Path, column: str, encoding: str | None) -> tuple[list[float], Spacing | None]:
    """Those readings, and their times if the file has any."""
    table = Table(path, [column or _IRRADIANCE, *TIME_COLUMNS], encoding)
    at = table.require(column) if column else _default_column(table)
    values = table.numbers(at)
    table.refuse_totals([values])
    if None in values:
        raise table.error(values.index(None), at, f"the reading is empty. {_FILL}")
    readings = [value for value in values if value is not None]
    if len(readings) < 2:
        raise table.error(0, at, "this is the only reading, and a trace needs at least two.")
    _refuse_missing_marks(table, at, readings)
    if (spacing := check_spacing(table, at)) is None:
        _refuse_empty_rows(table, at)
        if any(is_time(table, other) for other in range(len(table.header)) if other != at):
            log.warning("%s: its times could not be followed, so gaps would go unnoticed.", path)
    return readings, spacing


def _default_column(table: Table) -> int:
    if (found := table.find(_IRRADIANCE)) is not None:
        return found
    if any(map(interpretations, table.header)):
        raise InputError(
            f"{table.path}, row {table.header_number}: the columns have no names. Add a header."
        )
    rest = [at for at, title in enumerate(table.header) if title and not is_time(table, at)]
    if len(rest) > 1:
        rest = [at for at in rest if any(map(interpretations, set(table.cells(at))))]
    if len(rest) != 1:
        titles = ", ".join(repr(title[:40]) for title in table.header[:12] if title)
        raise InputError(
            f"{table.path}, row {table.header_number}: among {titles}, there is no one column of "
            "readings. Name it under harvest_column."
        )
    return rest[0]


def _refuse_missing_marks(table: Table, column: int, readings: list[float]) -> None:
    """Loggers write a negative number, or nines far above all else, for a reading they lack."""
    if (least := min(readings)) < 0:
        row = next(row for row, reading in enumerate(readings) if reading < 0)
        raise table.error(
            row,
            column,
            f"{readings[row]:g} is below 0. If it is a sensor's offset, write 0 for all down to "
            f"{least:g}. If it marks a missing reading: {_FILL}",
        )
    *_, second, most = sorted({-1.0, 0.0, *readings})
    if most > 2 * second > 0 and re.fullmatch(r"9{3,}(\.9+)?", f"{most:.15g}"):
        problem = f"{most:.15g} looks like the mark of a missing reading. {_FILL}"
        raise table.error(readings.index(most), column, problem)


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
