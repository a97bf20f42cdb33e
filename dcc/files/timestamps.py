"""Whether the rows of a table follow each other at one even step in time."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np

from dcc.arrays import Array
from dcc.files.dates import DAY
from dcc.files.numbers import interpretations
from dcc.files.table import Table, as_text, key, log
from dcc.files.timelines import JITTER, Timeline, may_be_time, may_spell_times, timelines


class Spacing(NamedTuple):
    """In seconds, unless the times are a plain count."""

    first: float  # since midnight
    step: float

    def slots(self) -> tuple[int, int] | None:
        """The steps of a day and the first row's among them, if a day has a whole number."""
        count = round(DAY / self.step)
        whole = 1 < count <= DAY // 60 and abs(count * self.step - DAY) < JITTER * self.step
        return (count, round(self.first / self.step - 1e-6) % count) if whole else None


class _Fault(NamedTuple):
    row: int
    column: int
    problem: str


def check_spacing(table: Table, reading: int, leap_days: bool = True) -> Spacing | None:
    """Refuse a skipped, repeated or misplaced time. None if the table has no times to go by.

    Without `leap_days`, 29 February may be left out.
    """
    others = [at for at in range(len(table.header)) if at != reading]
    ways = [(_unread(timeline), timeline) for timeline in timelines(table, reading)]
    fewest = min((len(unread) for unread, _ in ways), default=0)
    faults = []
    for unread, timeline in (way for way in ways if len(way[0]) == fewest):
        if fewest:
            problem = "is not a time like those above. Correct it."
            faults.append(_Fault(unread[0], timeline.column, problem))
            continue
        steps = _steps(timeline, leap_days)
        sizes, counts = np.unique(steps, return_counts=True)
        usual = sizes[np.lexsort((sizes, sizes <= 0, -counts))[0]]
        if usual == 0:
            faults += _repeats(table, timeline, steps, others)
        elif (wrong := np.flatnonzero(~(abs(steps - usual) <= JITTER * usual))).size:
            faults.append(_Fault(wrong[0] + 1, timeline.column, _uneven(steps[wrong[0]], usual)))
        else:
            if timeline.days is None:  # another column may know more than a clock or a count
                _warn(table, [at for at in others if _may_date(table, at, timeline)])
            return Spacing(float(timeline.seconds[0]), float(usual))
    if faults:
        # Of day-first and month-first, the one that holds out longer is the one that was meant.
        row, column, problem = max(faults, key=lambda fault: fault.row)
        raise table.error(row, column, f"{as_text(table.cells(column)[row])!r:.40} {problem}")
    _warn(table, [at for at in others if may_be_time(table, at)])
    return None


def _unread(timeline: Timeline) -> Array:
    days = 0 if timeline.days is None else timeline.days
    return np.flatnonzero(~np.isfinite(timeline.seconds + days))


def _uneven(step: float, usual: float) -> str:
    if usual > 0 and step > 0:
        return (
            f"comes {step / usual:.4g} steps after the row above, where 1 is usual. Fill the gap, "
            "or cut the trace there. If the clocks changed, give times in UTC."
        )
    return "does not come after the row above. Give each time once, oldest first."


def _repeats(table: Table, timeline: Timeline, steps: Array, others: list[int]) -> list[_Fault]:
    """Most times repeat. That is no fault if they are only coarse, like dates on hourly rows."""
    if not (changes := np.flatnonzero(steps)).size:
        return []
    times = int(np.median(np.diff(changes, prepend=-1)))
    coarse = not timeline.resolution < np.median(abs(steps[changes])) < DAY
    if coarse and not any(_names_series(table, at, times) for at in others):
        return []
    problem = (
        f"comes again: each time comes {'twice' if times <= 2 else f'{times} times'}. If the file "
        "holds several sites or sensors, give each a file or a column of its own."
    )
    return [_Fault(int(np.argmax(steps == 0)) + 1, timeline.column, problem)]


def _names_series(table: Table, column: int, count: int) -> bool:
    """Whether a column goes round `count` labels, like A, B, A, B."""
    cells = [as_text(cell) for cell in table.cells(column)]
    titled = re.search("site|station|sensor|device|id$", key(table.header[column]))
    labels = {cell for cell in cells[:count] if titled or cell[:1].isalpha()}
    return len(labels) == count and cells[count:] == cells[:-count]


def _may_date(table: Table, column: int, timeline: Timeline) -> bool:
    """As may a column that changes just when the clock begins again, unless it adds 1."""
    if column != timeline.column and may_spell_times(table, column):
        return True
    cells = np.array(table.cells(column), dtype=object)
    midnights = np.flatnonzero(np.diff(timeline.seconds) < 0)
    if not midnights.size or not np.array_equal(midnights, np.flatnonzero(cells[1:] != cells[:-1])):
        return False
    days = [interpretations(cell).get(".", np.nan) for cell in cells[[0, *midnights + 1]]]
    return not (np.diff(days) == 1).all()


def _warn(table: Table, columns: list[int]) -> None:
    if columns:
        log.warning(
            "%s: the times in column %.42r could not be followed, so gaps would go unnoticed.",
            table.path,
            table.header[columns[0]] or columns[0] + 1,
        )


def _steps(timeline: Timeline, leap_days: bool) -> Array:
    """The seconds from each row to the next."""
    steps = np.diff(timeline.seconds)
    if timeline.days is not None:
        steps += DAY * _days_between(timeline.days, timeline.seconds, leap_days)
    return np.round(steps % timeline.period if timeline.period else steps, 6)


def _days_between(days: Array, seconds: Array, leap_days: bool) -> Array:
    """A typical meteorological year takes each month from another year, and has no 29 February."""
    between = np.diff(days)
    jumps = {
        row: (dt.date.fromordinal(int(days[row])), dt.date.fromordinal(int(days[row + 1])))
        for row in np.flatnonzero((between != 0) & (between != 1))
    }
    jumps = {row: (before, after) for row, (before, after) in jumps.items() if after.month > 1}
    seams = [a.year != b.year and not 1 < b.day < 28 for a, b in jumps.values()]  # of months
    if not leap_days or any(seams):
        for row, (before, after) in jumps.items():
            between[row] = _day_of_year(after) - _day_of_year(before)
            between[row] += (before.month, before.day) == (2, 29) and seconds[row] > 0
    return between


def _day_of_year(day: dt.date) -> int:
    return dt.date(2001, day.month, 1).toordinal() + day.day
