"""Whether the rows of a table follow each other at one even step in time."""

import datetime as dt
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

from dcc.files.numbers import interpretations
from dcc.files.table import Table, as_text, key

_PARTS = ("year", "month", "day", "hour", "minute", "second")
_COUNTERS = ("timestamp", "time", "datetime", "date", "epoch", "seconds", "step", "t", "index")
TIME_COLUMNS = (*_COUNTERS, *_PARTS)

_DAY = 86_400
_JITTER = 0.25  # the share of a step by which a logger may be early or late
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?::|(?<=:\d\d))(?P<minute>\d\d)(?::(?P<second>\d\d)(?P<part>[.,]\d+)?)?"
    r"\s*(?P<half>[ap]m)?\s*(?:z|utc|gmt|(?P<zone>[+-]\d\d):?(?P<zone_minute>\d\d)?)?$",
    re.IGNORECASE,
)
_DATE_FORMS = [
    *("%Y %m %d", "%Y%m%d"),
    *(f"{order} {year}" for year in ("%Y", "%y") for order in ("%m %d", "%d %m")),
    *(f"{order} {year}" for year in ("%Y", "%y") for order in ("%d %b", "%b %d", "%d %B", "%B %d")),
]


class Moment(NamedTuple):
    day: dt.date | None
    seconds: float


def check_spacing(table: Table, reading: int) -> bool:
    """Refuse a skipped, repeated or misplaced time. False if the table has no times to go by."""
    faults = []
    for column, moments, period in _timelines(table, reading):
        known = [moment for moment in moments if moment]
        if len(known) < len(moments):
            row = moments.index(None)
            faults.append((row, column, "is not a time like those above it. Correct it."))
            continue
        steps = _steps(known, period)
        counts = Counter(steps)
        usual = min(counts, key=lambda step: (-counts[step], step <= 0, step))
        if usual == 0:  # too coarse to tell, such as dates beside hourly readings
            continue
        wrong = (row for row, step in enumerate(steps, 1) if abs(step - usual) > _JITTER * usual)
        if (row := next(wrong, None)) is None:
            return True
        ratio = steps[row - 1] / usual
        problem = (
            f"comes {ratio:.3g} steps after the row above, where 1 is usual. Fill the gap, or cut "
            "the trace there. If the clocks changed, give times in UTC."
            if usual > 0 and ratio > 0
            else "does not come after the row above. Give each time once, oldest first."
        )
        faults.append((row, column, problem))
    if faults:
        # Of day-first and month-first, the one that holds out longer is the one that was meant.
        row, column, problem = max(faults)
        raise table.error(row, column, f"{table.cells(column)[row]!r:.40} {problem}")
    return False


def is_time(table: Table, column: int) -> bool:
    """Whether a column's name or its first cell says that it holds times."""
    return key(table.header[column]) in TIME_COLUMNS or any(_kind(_first(table, column)))


def _timelines(table: Table, reading: int) -> Iterator[tuple[int, list[Moment | None], float]]:
    """Each way to read the times: the column to blame, the moments, and their period or 0."""
    columns = [column for column in range(len(table.header)) if column != reading]
    columns.sort(key=lambda column: key(table.header[column]) not in TIME_COLUMNS)
    kinds = {column: _kind(_first(table, column)) for column in columns}
    numeric = {
        key(table.header[column]): column
        for column in columns
        if key(table.header[column]) in TIME_COLUMNS and interpretations(_first(table, column))
    }
    date = next((column for column in columns if kinds[column][0]), None)
    clock = next((column for column in columns if kinds[column] == (False, True)), None)
    if date is not None and kinds[date][1]:
        clock = None
    parts = {name: numeric[name] for name in _PARTS if name in numeric}
    if date is None and parts.keys() >= {"month", "day"}:
        ymd = [_numbers(table, parts.get(name), 2000) for name in _PARTS[:3]]
        days = [" ".join(f"{part:g}" for part in day) for day in zip(*ymd, strict=True)]
        date = parts["day"]
    else:
        days = [as_text(cell) for cell in table.cells(date)]
    if date is None and clock is None and (counters := [n for n in _COUNTERS if n in numeric]):
        column = numeric[counters[0]]
        yield column, [Moment(None, value) for value in _numbers(table, column)], 0
        return
    offsets = [0.0] * len(days)
    if clock is None and (date is None or not kinds[date][1]):
        for name, seconds in (("day", _DAY), ("hour", 3600), ("minute", 60), ("second", 1)):
            if name in parts and (name != "day" or date is None):
                values = _numbers(table, parts[name])
                offsets = [sum_ + seconds * v for sum_, v in zip(offsets, values, strict=True)]
    blamed = next(
        (c for c in (clock, parts.get("hour"), date, parts.get("day")) if c is not None), None
    )
    if blamed is None:
        return
    stamps = [f"{day} {time}".strip() for day, time in zip(days, table.cells(clock), strict=True)]
    if date is None:
        moments = [_moment(*pair, None) for pair in zip(stamps, offsets, strict=True)]
        once_round = all(moment.seconds <= _DAY for moment in moments if moment)
        yield blamed, moments, _DAY if once_round else 0
    for form in _DATE_FORMS if date is not None else ():
        if _moment(stamps[0], 0, form):
            yield blamed, [_moment(*pair, form) for pair in zip(stamps, offsets, strict=True)], 0


def _steps(moments: Sequence[Moment], period: float) -> list[float]:
    """The seconds from each row to the next.

    A typical meteorological year takes each month from another year, and has no 29 February.
    """
    pairs = list(itertools.pairwise(moments))
    typical = any(
        a.day and b.day and a.day.year != b.day.year and b.day.month > 1 for a, b in pairs
    )
    steps = []
    for before, after in pairs:
        days = 0
        if before.day and after.day:
            days = (after.day - before.day).days
            if typical and after.day.day == 1 and after.day.month > 1:
                days = _day_of_year(after.day) - _day_of_year(before.day)
                days += (before.day.month, before.day.day) == (2, 29) and before.seconds > 0
        step = days * _DAY + after.seconds - before.seconds
        steps.append(round(step % period if period else step, 6))
    return steps


def _day_of_year(day: dt.date) -> int:
    return dt.date(2001, day.month, 1).toordinal() + day.day


def _moment(stamp: str, seconds: float, form: str | None) -> Moment | None:
    if clock := _CLOCK.search(stamp):
        stamp, hour = stamp[: clock.start()], int(clock["hour"])
        if clock["half"]:
            hour = hour % 12 + 12 * (clock["half"].lower() == "pm")
        seconds += 3600 * hour + 60 * int(clock["minute"]) + int(clock["second"] or 0)
        seconds += float((clock["part"] or "0").replace(",", "."))
        if zone := clock["zone"]:
            seconds -= 3600 * int(zone) + 60 * int(zone[0] + (clock["zone_minute"] or "0"))
    if form is None:
        return None if stamp else Moment(None, seconds)
    day = _date(stamp, form)
    return Moment(day, seconds) if day else None


@cache
def _date(text: str, form: str) -> dt.date | None:
    words = re.sub(r"[-/.,:\s]+", " ", text.removesuffix("T")).strip()
    if form == "%Y%m%d" and len(words) != 8:  # strptime would take a plain count for a date
        return None
    try:
        return dt.datetime.strptime(words, form).date()
    except ValueError:
        return None


def _kind(text: str) -> tuple[bool, bool]:
    """Whether `text` holds a date, and whether it holds a time of day."""
    dated = any(_moment(text, 0, form) for form in _DATE_FORMS)
    return dated, bool(_CLOCK.search(text) and (dated or _moment(text, 0, None)))


def _numbers(table: Table, column: int | None, absent: float = 0.0) -> list[float]:
    return [absent if value is None else value for value in table.numbers(column)]


def _first(table: Table, column: int) -> str:
    return as_text(table.rows[0][column]) if column < len(table.rows[0]) else ""
