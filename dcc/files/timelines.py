"""Finding a table's times: a date, a time of day, both, columns of their parts, or a count."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from dcc.arrays import Array
from dcc.errors import InputError
from dcc.files import dates
from dcc.files.dates import DAY
from dcc.files.numbers import interpretations
from dcc.files.sheets import TOP_ROWS
from dcc.files.table import Table, as_text, key

JITTER = 0.25  # the share of a step by which a logger may be early or late

_SECONDS = {"hour": 3600, "minute": 60, "second": 1, "day": DAY}
_COUNTERS = ("timestamp", "time", "datetime", "date", "epoch", "seconds", "step", "t", "index")
_DAY_OF_YEAR = ("doy", "dayofyear", "jday", "julianday", "yday")
_CLOCKS = ("time", "hhmm", "hrmn", "hourminute", "utc", "gmt", "lst", "est", "cst", "mst", "pst")
TIME_COLUMNS = (*_COUNTERS, *_SECONDS, *_DAY_OF_YEAR, "year", "month")

_OF_TIME = re.compile("time|date|epoch|unix|stamp|utc")


class Timeline(NamedTuple):
    """One way to read a table's times, with NaN where a row cannot be read this way."""

    column: int  # the one to name in a complaint
    seconds: Array
    resolution: float  # times that differ by less are written alike
    days: Array | None = None  # ordinals of the calendar, which `seconds` are counted from
    period: float = 0  # after which the times begin again, if they do


def timelines(table: Table, reading: int) -> Iterator[Timeline]:
    names = {at: key(title) for at, title in enumerate(table.header) if at != reading}
    named_first = sorted(names, key=lambda at: names[at] not in TIME_COLUMNS)
    numeric = {names[at]: at for at in names if interpretations(_first(table, at))}
    date = next((at for at in named_first if dates.is_date(_first(table, at))), None)
    clocks = [at for at in named_first if dates.is_clock(_first(table, at))]
    steady = [at for at in numeric.values() if _counts_time(table, at)]
    if date is not None:
        texts, own = zip(*map(dates.split, _texts(table, date)), strict=True)
        numeric.pop(names[date], None)
        time = Timeline(date, dates.seconds(own), min(map(dates.resolution, own[:TOP_ROWS])))
        if not _moves(time):
            other = _time_of_day(table, clocks, numeric, dated=True)
            time = other if other and (_moves(other) or not own[0]) else time
        yield from (time._replace(days=days) for days in dates.days(texts))
    elif numeric.keys() >= {"month", "day"}:
        year, month, day = (
            _numbers(table, numeric.pop(name, None), 2000) for name in ("year", "month", "day")
        )
        year += np.where(year < 100, np.where(year < 50, 2000, 1900), 0)
        texts = tuple("{:g}-{:g}-{:g}".format(*each) for each in zip(year, month, day, strict=True))
        column = next(at for at in names if names[at] == "day")
        time = _time_of_day(table, clocks, numeric, dated=True) or Timeline(column, 0 * day, DAY)
        yield from (time._replace(days=days) for days in dates.days(texts))
    elif counted := [numeric[name] for name in _DAY_OF_YEAR if name in numeric]:
        numeric.pop("day", None)
        yield _by_day_of_year(table, counted[0], _time_of_day(table, clocks, numeric, dated=True))
    elif stamps := [at for at in steady if _unit(*_numbers(table, at)[:2])]:
        yield _count(table, stamps[0])  # it tells more than a clock or the rows' numbers
    elif not clocks and (counters := [numeric[x] for x in _COUNTERS if x in numeric] or steady):
        yield _count(table, counters[0])
    elif time_of_day := _time_of_day(table, clocks, numeric, dated=False):
        yield time_of_day._replace(period=0 if (time_of_day.seconds > DAY).any() else DAY)


def is_time(table: Table, column: int) -> bool:
    """Whether a column's name or its cells say that it holds times."""
    first = _first(table, column)
    return (
        key(table.header[column]) in (*TIME_COLUMNS, *_CLOCKS)
        or dates.is_date(first)
        or dates.is_clock(first)
        or _counts_time(table, column)
    )


def may_be_time(table: Table, column: int) -> bool:
    """Also true of numbers that mostly rise, and of what `may_spell_times`."""
    texts = _texts(table, column)[:TOP_ROWS]
    numbers: list[float] = [
        min(found.values()) for text in texts if (found := interpretations(text))
    ]
    steps = np.diff(numbers)
    rises = (steps > 0).sum() > 0.9 * max(3, int(np.count_nonzero(steps)))
    return is_time(table, column) or bool(rises) or may_spell_times(table, column)


def may_spell_times(table: Table, column: int) -> bool:
    """Whether a column holds changing texts with digits, and no numbers."""
    texts = {*_texts(table, column)[:TOP_ROWS]}
    spelt = sum(bool(re.search(r"\d", text)) for text in texts)
    return spelt > 1 and not any(map(interpretations, texts))


def _time_of_day(
    table: Table, clocks: list[int], numeric: Mapping[str, int], dated: bool
) -> Timeline | None:
    """The first that moves from row to row, unlike a column of sunrises. Else the first."""
    still = None
    for time in _times_of_day(table, clocks, numeric, dated):
        if _moves(time):
            return time
        still = still or time
    return still


def _moves(time: Timeline) -> bool:
    return bool(np.mean(np.diff(time.seconds) != 0) > 0.5)


def _times_of_day(
    table: Table, clocks: list[int], numeric: Mapping[str, int], dated: bool
) -> Iterator[Timeline]:
    for clock in clocks:
        stamps = [dates.split(text) for text in _texts(table, clock)]
        seconds = dates.seconds([stamp.clock for stamp in stamps])
        seconds[[bool(stamp.date) or not stamp.clock for stamp in stamps]] = np.nan
        yield Timeline(clock, seconds, dates.resolution(stamps[0].clock))
    parts = {numeric[name]: unit for name, unit in _SECONDS.items() if name in numeric}
    if dated and set(parts.values()) <= {3600}:  # one column may hold it all, as 1330 or 13.5
        for column in [*parts] or [numeric[name] for name in _CLOCKS if name in numeric]:
            values = _numbers_or_nan(table, column)
            if 100 <= values.max() <= 2400 and (values % 100 < 60).all():
                yield Timeline(column, 3600 * (values // 100) + 60 * (values % 100), 60)
            elif 1 < values.max() <= 24:
                yield Timeline(column, 3600 * values, 3600)
    if parts:
        seconds = np.sum([unit * _numbers(table, at) for at, unit in parts.items()], axis=0)
        yield Timeline(next(iter(parts)), seconds, min(parts.values()))


def _by_day_of_year(table: Table, column: int, time: Timeline | None) -> Timeline:
    day = _numbers(table, column)
    lengths = np.where((day[:-1] >= 365) & (day[1:] < 2), np.floor(day[:-1]), 0)  # of years ended
    day[1:] += np.cumsum(lengths)
    if time is None:
        return Timeline(column, DAY * day, DAY)
    return time._replace(seconds=DAY * np.floor(day) + time.seconds)


def _count(table: Table, column: int) -> Timeline:
    counts = _numbers(table, column)
    unit = _unit(counts[0], counts[1]) or 1
    return Timeline(column, counts * unit, min(unit, 1))


def _unit(count: float, following: float) -> float | None:
    """The seconds of one, if `count` is a time of Unix or of a spreadsheet."""
    if 20_000 < count < 80_000 and 0 <= following - count < 1:
        return DAY
    return next((unit for unit in (1, 1e-3, 1e-6, 1e-9) if 5e8 < count * unit < 5e9), None)


def _counts_time(table: Table, column: int) -> bool:
    """Whether numbers rise by one step for the most part, and their name or size fits times."""
    first = next(iter(interpretations(_first(table, column)).values()), None)
    named = _OF_TIME.search(key(table.header[column]))
    if first is None or not (named or _unit(first, first)):
        return False
    steps = np.diff(_numbers_or_nan(table, column))
    if not (steps := steps[steps != 0]).size or not (named or _unit(first, first + steps[0])):
        return False
    usual = np.median(steps)
    return bool(np.mean(abs(steps - usual) < JITTER * usual) > 0.7)


def _numbers_or_nan(table: Table, column: int) -> Array:
    """The numbers of a column that only might hold times: NaN, if any cell is something else."""
    try:
        return _numbers(table, column, np.nan)
    except InputError:
        return np.full(len(table.rows), np.nan)


def _numbers(table: Table, column: int | None, absent: float = 0.0) -> Array:
    return np.array([absent if value is None else value for value in table.numbers(column)], float)


def _texts(table: Table, column: int) -> list[str]:
    return [as_text(cell) for cell in table.cells(column)]


def _first(table: Table, column: int) -> str:
    return as_text(table.rows[0][column]) if column < len(table.rows[0]) else ""
