"""Numbers in a trace that are no readings: marks of missing values, and a sensor's offset."""

import re

import numpy as np

from dcc.arrays import Array
from dcc.files.table import Table, log
from dcc.files.timestamps import Spacing

FILL = "Fill the gap, or cut the trace there."

_FAR = {20: 2, 5: 3, 2: 10}  # times the rest's greatest, if the rest has so many different values


def without_marks(table: Table, column: int, readings: Array, spacing: Spacing | None) -> Array:
    """A little below 0 in the dark is a sensor's offset. Any other such reading is missing."""
    peak = _check_high_marks(table, column, readings)
    if not (below := readings < 0).any():
        return readings
    nines = [size for size in np.unique(readings[below]) if _is_nines(-size, 2)]
    furthest = max(peak / 10, min(peak / 4, 10))
    missing = (readings < -furthest) | np.isin(readings, nines)
    if (missing := missing | _in_daylight(readings, peak, spacing)).any():
        row = int(missing.argmax())
        problem = f"{readings[row]:g} is below 0, and no sensor's offset: it is a missing value."
        raise table.error(row, column, f"{problem} {FILL}")
    problem = (
        f"{below.sum():,} readings lie below 0, down to {readings.min():g}. They are taken for a "
        "sensor's offset in the dark, and read as 0."
    )
    log.warning("%s", table.error(int(below.argmax()), column, problem))
    return np.maximum(readings, 0)


def _check_high_marks(table: Table, column: int, readings: Array) -> float:
    """Loggers write a number far above all else for a reading they lack. Gives the true peak."""
    sizes = np.unique(readings[readings > 0])
    if not sizes.size:
        return 0.0
    alone = sizes[-1] > 2 * sizes[-2] if sizes.size > 1 else sizes[-1] >= 9999
    if alone and _is_nines(sizes[-1], 3):
        problem = f"{sizes[-1]:.15g} looks like the mark of a missing value. {FILL}"
        raise table.error(int(readings.argmax()), column, problem)
    for first in range(max(2, sizes.size - 3), sizes.size):  # a logger has few marks
        far = next(times for rest, times in _FAR.items() if first >= rest)
        if sizes[first] > far * sizes[first - 1]:
            rows = np.flatnonzero(readings >= sizes[first])
            problem = (
                f"{readings[rows[0]]:.15g} lies far above the rest, which reach "
                f"{sizes[first - 1]:g}, in {rows.size:,} of the rows. It is taken as a reading, "
                f"but looks like the mark of a missing value. If it is: {FILL}"
            )
            log.warning("%s", table.error(rows[0], column, problem))
            return float(sizes[first - 1])
    return float(sizes[-1])


def _in_daylight(readings: Array, peak: float, spacing: Spacing | None) -> Array:
    """The first rows of runs of one negative number where it should be bright."""
    bright = np.pad(readings > peak / 4, 1)  # so row r is at r + 1
    found, by_day = np.zeros((2, len(readings)), bool)
    if slots := spacing and spacing.slots():  # bright at that time on the day before or after
        day = slots[0]
        by_day[day:] |= bright[1:-1][:-day]
        by_day[:-day] |= bright[1:-1][day:]
    nights_are_0 = (readings == 0).any()
    runs = np.flatnonzero(np.diff(readings < 0, prepend=False, append=False)).reshape(-1, 2)
    for start, end in runs:
        between = bright[start] and bright[end + 1] and (nights_are_0 or end - start <= 2)
        lit = between or by_day[start:end].sum() > 1  # one row may only be an early dawn
        found[start] = lit and np.ptp(readings[start:end]) == 0
    return found


def _is_nines(number: float, least: int) -> bool:
    return bool(re.fullmatch(rf"9{{{least},}}(\.9+)?", f"{number:.15g}"))
