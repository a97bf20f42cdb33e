"""Whether the rows of a table follow each other at one even step in time."""

import datetime as dt
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from dcc.files.numbers import interpretations
from dcc.files.table import Table, as_text, key

_DAY = 86_400
_SECONDS = {"hour": 3600, "minute": 60, "second": 1, "day": _DAY}
_COUNTERS = ("timestamp", "time", "datetime", "date", "epoch", "seconds", "step", "t", "index")
TIME_COLUMNS = (*_COUNTERS, *_SECONDS, "year", "month")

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


class Timeline(NamedTuple):
    """One way to read a table's times."""

    column: int  # the one to name in a complaint
    moments: list[Moment | None]  # None where a row cannot be read this way
    period: float = 0  # after which the times begin again, if they do


class Spacing(NamedTuple):
    """In seconds, unless the times are a plain count."""

    first: float  # since midnight
    step: float

    def slots(self) -> tuple[int, int] | None:
        """The steps of a day and the first row's among them, if a day has a whole number."""
        count = round(_DAY / self.step)
        whole = 1 < count <= _DAY // 60 and abs(count * self.step - _DAY) < _JITTER * self.step
        return (count, round(self.first / self.step - 1e-6) % count) if whole else None


def check_spacing(table: Table, reading: int) -> Spacing | None:
    """Refuse a skipped, repeated or misplaced time. None if the table has no times to go by."""
    timelines = list(_timelines(table, reading))
    fewest = min((timeline.moments.count(None) for timeline in timelines), default=0)
    faults = []
    for column, moments, period in timelines:
        if moments.count(None) > fewest:
            continue
        if fewest:
            faults.append(
                (moments.index(None), column, "is not a time like those above. Correct it.")
            )
            continue
        steps = _steps([moment for moment in moments if moment], period)
        counts = Counter(steps)
        usual = min(counts, key=lambda step: (-counts[step], step <= 0, step))
        if usual == 0:  # too coarse to tell, such as dates beside hourly readings
            continue
        wrong = (row for row, step in enumerate(steps, 1) if abs(step - usual) > _JITTER * usual)
        if (row := next(wrong, None)) is None:
            return Spacing(moments[0].seconds if moments[0] else 0.0, usual)
        ratio = steps[row - 1] / usual
        problem = (
            f"comes {ratio:.4g} steps after the row above, where 1 is usual. Fill the gap, or cut "
            "the trace there. If the clocks changed, give times in UTC."
            if usual > 0 and ratio > 0
            else "does not come after the row above. Give each time once, oldest first."
        )
        faults.append((row, column, problem))
    if faults:
        # Of day-first and month-first, the one that holds out longer is the one that was meant.
        row, column, problem = max(faults)
        raise table.error(row, column, f"{as_text(table.cells(column)[row])!r:.40} {problem}")
    return None


def is_time(table: Table, column: int) -> bool:
    """Whether a column's name or its first cell says that it holds times."""
    return key(table.header[column]) in TIME_COLUMNS or any(_kind(_first(table, column)))


def _timelines(table: Table, reading: int) -> Iterator[Timeline]:
    """Times may stand as a date, a time of day, both, columns of their parts, or a count."""
    names = {at: key(title) for at, title in enumerate(table.header) if at != reading}
    named_first = sorted(names, key=lambda at: names[at] not in TIME_COLUMNS)
    kinds = {at: _kind(_first(table, at)) for at in named_first}
    numeric = {names[at]: at for at in names if interpretations(_first(table, at))}
    date = next((at for at, (dated, _) in kinds.items() if dated), None)
    clock = next((at for at, kind in kinds.items() if kind == (False, True)), None)
    if date is not None and kinds[date][1]:
        yield from _calendars(date, _texts(table, date), [0.0] * len(table.rows))
        return
    days = None if date is None else _texts(table, date)
    if days is None and numeric.keys() >= {"month", "day"}:
        parts = [_numbers(table, numeric.get(name), 2000) for name in ("year", "month", "day")]
        days = ["{:g} {:g} {:g}".format(*day) for day in zip(*parts, strict=True)]
        date = numeric.pop("day")
    counters = [numeric[name] for name in _COUNTERS if name in numeric]
    if days is None and clock is None and counters:
        yield Timeline(counters[0], [Moment(None, n) for n in _numbers(table, counters[0])])
        return
    column, seconds = _time_of_day(table, clock, numeric)
    if days is not None and date is not None:
        yield from _calendars(date if column is None else column, days, seconds)
    elif column is not None:
        period = _DAY if all(time <= _DAY for time in seconds if time) else 0
        yield Timeline(column, [None if s is None else Moment(None, s) for s in seconds], period)


def _time_of_day(
    table: Table, clock: int | None, numeric: Mapping[str, int]
) -> tuple[int | None, Sequence[float | None]]:
    """The column that it comes from, if any, and each row's seconds."""
    if clock is not None:
        moments = [_moment(text, None) for text in _texts(table, clock)]
        return clock, [moment.seconds if moment else None for moment in moments]
    seconds = [0.0] * len(table.rows)
    parts = {numeric[name]: unit for name, unit in _SECONDS.items() if name in numeric}
    for column, unit in parts.items():
        seconds = [s + unit * n for s, n in zip(seconds, _numbers(table, column), strict=True)]
    return next(iter(parts), None), seconds


def _calendars(column: int, days: list[str], seconds: Sequence[float | None]) -> Iterator[Timeline]:
    """A timeline for each form of date that fits the first row."""
    for form in _DATE_FORMS:
        if _moment(days[0], form):
            pairs = zip((_moment(day, form) for day in days), seconds, strict=True)
            yield Timeline(
                column,
                [Moment(m.day, m.seconds + s) if m and s is not None else None for m, s in pairs],
            )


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
            if typical and days not in (0, 1) and after.day.month > 1:
                days = _day_of_year(after.day) - _day_of_year(before.day)
                days += (before.day.month, before.day.day) == (2, 29) and before.seconds > 0
        step = days * _DAY + after.seconds - before.seconds
        steps.append(round(step % period if period else step, 6))
    return steps


def _day_of_year(day: dt.date) -> int:
    return dt.date(2001, day.month, 1).toordinal() + day.day


def _moment(stamp: str, form: str | None) -> Moment | None:
    """A date in this `form`, with or without a time of day. With no form, a time of day alone."""
    seconds = 0.0
    if clock := _CLOCK.search(stamp):
        stamp, hour = stamp[: clock.start()], int(clock["hour"])
        if clock["half"]:
            hour = hour % 12 + 12 * (clock["half"].lower() == "pm")
        seconds += 3600 * hour + 60 * int(clock["minute"]) + int(clock["second"] or 0)
        seconds += float((clock["part"] or "0").replace(",", "."))
        if zone := clock["zone"]:
            seconds -= 3600 * int(zone) + 60 * int(zone[0] + (clock["zone_minute"] or "0"))
    if form is None:
        return Moment(None, seconds) if clock and not stamp else None
    day = _date(stamp, form)
    return Moment(day, seconds) if day else None


@lru_cache(maxsize=4096)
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
    dated = any(_moment(text, form) for form in _DATE_FORMS)
    return dated, bool(_CLOCK.search(text) and (dated or _moment(text, None)))


def _numbers(table: Table, column: int | None, absent: float = 0.0) -> list[float]:
    return [absent if value is None else value for value in table.numbers(column)]


def _texts(table: Table, column: int) -> list[str]:
    return [as_text(cell) for cell in table.cells(column)]


def _first(table: Table, column: int) -> str:
    return as_text(table.rows[0][column]) if column < len(table.rows[0]) else ""
