"""Dates with times of day, however a spreadsheet or a server spells them."""

import datetime as dt
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from dateutil import parser

from dcc.errors import InputError
from dcc.files.sheets import Cell

Complaint = Callable[[int, str], InputError]
"""Makes the error about an entry of a column."""

_NUMERIC_DATE = re.compile(r"(?<![\d:./-])(\d\d?)[-/.] ?(\d\d?)[-/.] ?\d{2,4}\b")
_YEAR_IN_DOUBT = re.compile(r"(?<![\d:./-])\d\d-\d\d-\d\d\b")
_DOTTED_CLOCK = re.compile(r"(?<=\d\d[ T])(\d\d?)[.h](\d\d)(?:\.(\d\d))?$")
_QUARTER = 900  # seconds
_SERIAL_ZERO = dt.datetime(1899, 12, 30)  # of spreadsheets' days
_HOURS = {"UTC": 0, "GMT": 0, "Z": 0, "CET": 1, "CEST": 2}
_HOURS |= {"PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "EST": -5, "EDT": -4}
_EARLIEST, _LATEST = 1990, 2200


def zone_named(name: str | None, where: str = "") -> ZoneInfo | None:
    try:
        return None if name is None else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError, TypeError):
        raise InputError(
            f"{where}There is no time zone {name!r:.60}. Give one like 'Europe/Paris'."
        ) from None


def day_orders(cells: Sequence[Cell]) -> list[bool]:
    """Whether the day may come first in dates such as 01/02/2024: each answer that all allow."""
    found = [match for cell in cells if (match := _NUMERIC_DATE.search(str(cell)))]
    allowed = [first for first in (False, True) if all(int(m[1 + first]) <= 12 for m in found)]
    return allowed if found and allowed else [False]


def read_times(
    cells: Sequence[Cell], day_first: bool, complain: Complaint
) -> list[dt.datetime | None]:
    """With None for an empty cell."""
    times: list[dt.datetime | None] = []
    for row, cell in enumerate(cells):
        try:
            times.append(None if cell == "" else _time(cell, day_first))
        except (ValueError, ArithmeticError, OSError):
            problem = "is not a date with a time of day. Write it like 2024-03-01 08:30."
            raise complain(row, f"{cell!r:.50} {problem}") from None
    given = [(row, time) for row, time in enumerate(times) if time is not None]
    if len(given) > 1 and all(time.time() == dt.time() for _, time in given):
        raise complain(given[0][0], "no entry has a time of day. Write it like 2024-03-01 08:30.")
    return times


def change_of_clocks(start: dt.datetime, end: dt.datetime) -> float:
    """When the offset changes between two times, or NaN. With no zone, it is a Sunday at 02:00."""
    if start.utcoffset() == end.utcoffset():
        return math.nan
    first = math.ceil(start.timestamp() / _QUARTER) * _QUARTER
    stamps = range(first, int(end.timestamp()), _QUARTER)
    times = [dt.datetime.fromtimestamp(stamp, start.tzinfo) for stamp in stamps]
    changed = [time for time in times if time.utcoffset() != start.utcoffset()]
    nights = [time for time in times if time.time() == dt.time(2)]
    return [*changed, *(time for time in nights if time.weekday() == 6), *nights, end][
        0
    ].timestamp()


def _time(cell: Cell, day_first: bool) -> dt.datetime:
    if isinstance(cell, float) or re.fullmatch(r"\d{5,13}([.,]\d+)?", cell):
        number = float(str(cell).replace(",", "."))
        if number < 1e6:
            time = _SERIAL_ZERO + dt.timedelta(seconds=round(86_400 * number))
        else:
            time = dt.datetime.fromtimestamp(number / (1000 if number > 1e11 else 1), dt.UTC)
    else:
        time = _spelt(cell, day_first and bool(_NUMERIC_DATE.search(cell)))
    if not _EARLIEST <= time.year <= _LATEST:
        raise ValueError
    return time


def _spelt(text: str, day_first: bool) -> dt.datetime:
    if _YEAR_IN_DOUBT.search(text):
        raise ValueError
    text = _DOTTED_CLOCK.sub(lambda found: ":".join(found.groups("00")), text)
    with suppress(ValueError):
        return dt.datetime.fromisoformat(text)
    text = re.sub(r"(?i)(UTC|GMT)(?=[+-]\d)", "", text)  # which dateutil would turn round
    # A part of the date that is left out would be taken from the default, so two must agree.
    first, second = (
        parser.parse(text, default=default, dayfirst=day_first, tzinfos=_offset)
        for default in (dt.datetime(2000, 1, 1), dt.datetime(2004, 3, 3))
    )
    if first != second:
        raise ValueError
    return first


def _offset(name: str | None, seconds: int | None) -> dt.tzinfo | None:
    if seconds is None and name is not None and name not in _HOURS:
        raise ValueError
    seconds = 3600 * _HOURS[name] if seconds is None and name is not None else seconds
    return None if seconds is None else dt.timezone(dt.timedelta(seconds=seconds))
