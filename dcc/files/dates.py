"""Dates and times of day in text. pandas reads them, and is imported only if there are any."""

import datetime as dt
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcc.arrays import Array

DAY = 86_400

_COMPACT = re.compile(r"((?:19|20)\d{6})[:T_ ]?(\d\d):?(\d\d)?(\d\d)?Z?")  # 202306011300
_CLOCK = re.compile(
    r"(?<!\d)(?P<hour>\d\d?)(?P<rest>:\d\d(?P<second>:\d\d([.,]\d+)?)?)\s?(?P<half>[ap]m)?"
    r"\s?(?:z|utc|gmt)?(?P<zone>[+-]\d\d(:?\d\d)?)?$",
    re.IGNORECASE,
)
# pandas would make up a missing part, and so take a plain number for a date.
_WHOLE_DATE = re.compile(
    r"(19|20)\d{6}|\d{4}-\w{1,9}-\d\d?|([a-z]{3,9}-)?\w{1,9}-\w{1,9}-(\d\d){1,2}", re.IGNORECASE
)
_ANY_DAY = dt.date(2000, 1, 1)


class Stamp(NamedTuple):
    """The two parts of a text. Either may be empty."""

    date: str
    clock: str


def split(text: str) -> Stamp:
    if compact := _COMPACT.fullmatch(text):
        return Stamp(compact[1], ":".join(compact.groups("00")[1 : 3 + bool(compact[4])]))
    clock = _CLOCK.search(text)
    date = text[: clock.start()].removesuffix("T") if clock else text
    return Stamp(re.sub(r"[-/.,:\s]+", "-", date).strip("-"), clock[0] if clock else "")


def is_date(text: str) -> bool:
    """With or without a time of day."""
    date = split(text).date
    return bool(_WHOLE_DATE.fullmatch(date)) and any(True for _ in days([date]))


def is_clock(text: str) -> bool:
    date, clock = split(text)
    return bool(clock) and not date


def days(dates: Sequence[str]) -> Iterator[Array]:
    """Ordinals, for each order of day, month and year that fits the first. NaN is no date."""
    distinct, index = np.unique(np.array(dates, dtype=object), return_inverse=True)
    whole = [date if _WHOLE_DATE.fullmatch(date) else "" for date in distinct]
    orders = [{}] if re.match(r"\d{4}", dates[0]) else [{}, {"dayfirst": True}, {"yearfirst": True}]
    for order in orders:
        ordinals = _seconds_since(whole, **order)[index] // DAY + _ANY_DAY.toordinal()
        if ordinals[0] > 0:
            yield np.where(ordinals > 0, ordinals, np.nan)  # pandas knows a year 0


def seconds(clocks: Sequence[str]) -> Array:
    """Since midnight, in UTC where there is an offset. Hours may pass 23, and no text is 0."""
    distinct, index = np.unique(np.array(clocks, dtype=object), return_inverse=True)
    texts, later = [], []
    for clock in (_CLOCK.search(text or "0:00") for text in distinct):
        assert clock is not None
        over, hour = divmod(int(clock["hour"]), 24)
        half = f" {clock['half']}" if clock["half"] and hour <= 12 else ""
        rest = clock["rest"].replace(",", ".")
        texts.append(f"{_ANY_DAY} {hour:02}{rest}{half}{clock['zone'] or ''}")
        later.append(over * DAY)
    return np.asarray((_seconds_since(texts) + later)[index])


def resolution(clock: str) -> float:
    """The seconds that the last digit of a time of day stands for, or a day without one."""
    return DAY if (found := _CLOCK.search(clock)) is None else 1 if found["second"] else 60


def _seconds_since(texts: Sequence[str], **order: Any) -> Array:
    """Since the start of `_ANY_DAY`."""
    import pandas as pd

    with warnings.catch_warnings(action="ignore"):  # that a day above 12 is not a month
        times = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True, **order)
    return np.asarray((times - pd.Timestamp(_ANY_DAY, tz="UTC")).total_seconds())
