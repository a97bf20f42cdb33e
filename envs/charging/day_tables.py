"""Small tables by time of day: a tariff, or a building's own load."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from dcc.arrays import Array
from dcc.envs.charging.sessions import DAY, STEP
from dcc.errors import InputError, warn
from dcc.files.sheets import Cell
from dcc.files.table import Table, key
from dcc.problem.slots import by_slot

_TIMES, _ENDS = ("time", "start", "from", "hour"), ("end", "to", "until")
_CLOCK = re.compile(r"(\d\d?)(?:[:h](\d\d)(?::00)?)?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)


def over_a_day(setting: str, given: Any, least: float) -> Array:
    """[96], from a number or from equal parts of a day, such as its 24 hours."""
    values = np.ravel(by_slot(setting, given, least))
    if DAY % len(values):
        raise InputError(f"{setting} has {len(values)} entries. Give 24 hours, or 96 quarters.")
    return values.repeat(DAY // len(values))


def read_day(path: Path, column: str, encoding: str | None) -> list[float]:
    """Each step's mean of `column`. A row holds until the next, and the last past midnight."""
    table = Table(path, [*_TIMES, column], encoding)
    times = next((at for at in map(table.find, _TIMES) if at is not None), None)
    times = table.require(_TIMES[0]) if times is None else times
    at, hourly = table.require(column), key(table.header[times]) == "hour"
    values, minutes = table.numbers(at), [_minute(cell, hourly) for cell in table.cells(times)]
    for row, (value, minute) in enumerate(zip(values, minutes, strict=True)):
        if minute is None:
            raise table.error(row, times, "this is no time of day. Write it like 08:00.")
        if minute in minutes[:row]:
            raise table.error(row, times, "this time is in an earlier row too. Remove one.")
        if value is None:
            raise table.error(row, at, "the cell is empty. Fill it in.")
    ends = next((n for n in map(table.find, _ENDS) if n is not None), None)
    for row, cell in enumerate(table.cells(ends) if ends is not None else ()):
        later = (_minute(cell, hourly) or 0) + 1  # 17:59 is as good as 18:00
        if not {later - 1, later % 1440} & set(minutes):
            raise table.error(row, ends, "no row begins at this time. Cover the whole day.")
    if ignored := [x for n, x in enumerate(table.header) if x and n not in (times, at, ends)]:
        warn(
            f"{path}: the columns {ignored!r:.120} are ignored. A row holds until the next one "
            "begins, and on every day."
        )
    starts, order = np.sort(np.array(minutes)), np.argsort(np.array(minutes))
    by_minute = np.array(values, float)[order][np.searchsorted(starts, range(1440), "right") - 1]
    return list(by_minute.reshape(DAY, STEP // 60).mean(1).round(12).tolist())


def _minute(cell: Cell, hourly: bool) -> int | None:
    if isinstance(cell, float):  # a spreadsheet keeps a time as a share of the day
        hours = cell if hourly or cell >= 1 else 24 * cell
        return round(60 * hours) % 1440 if 0 <= hours <= 24 else None
    if not (match := _CLOCK.fullmatch(cell)):
        return None
    hour, minute = int(match[1]), int(match[2] or 0)
    hour = hour % 12 + 12 * (match[3].lower() == "p") if match[3] and hour <= 12 else hour
    return (60 * hour + minute) % 1440 if minute < 60 and 60 * hour + minute <= 1440 else None
