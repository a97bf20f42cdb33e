"""Charging sessions, in steps of 15 minutes."""

import datetime as dt
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from dcc.arrays import Array
from dcc.errors import warn

STEP = 900  # seconds
HOURS = STEP / 3600
DAY = 96  # steps
UNSTATED_HOURS, UNSTATED_KWH = 8.0, 14.0


@dataclass(frozen=True)
class Arrivals:
    """All that is known of cars as they plug in. Times are seconds since 1970. Arrays are [n]."""

    station: Array  # names
    time: Array
    offset: Array  # of the local clock from those times
    stated_stay: Array  # seconds, or NaN if the driver gave none
    requested: Array  # kWh, likewise

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def first(self) -> Array:
        """The first step in which each can charge."""
        return np.ceil(self.time / STEP).astype(np.int64)

    @property
    def slot(self) -> Array:
        """That step's number in its day."""
        return np.asarray((self.first + self.offset // STEP) % DAY, np.int64)

    @property
    def day(self) -> Array:
        """On the local clock, since 1970."""
        return np.asarray((self.time + self.offset) // (DAY * STEP), np.int64)

    @property
    def stated_end(self) -> Array:
        """The step before which each says that it will leave."""
        stay = np.nan_to_num(self.stated_stay, nan=3600 * UNSTATED_HOURS)
        return np.asarray((self.time + stay) // STEP, np.int64)

    @property
    def stated_kwh(self) -> Array:
        return np.asarray(np.nan_to_num(self.requested, nan=UNSTATED_KWH))


@dataclass(frozen=True)
class Sessions(Arrivals):
    """With what only the future tells. `zoned` is 1 if the log's times have offsets.

    If the clocks change during a stay, they do so at the time `change`, to the `last_offset`.
    """

    departure: Array
    delivered: Array  # kWh
    zoned: Array
    change: Array  # or NaN
    last_offset: Array

    @property
    def arrivals(self) -> Arrivals:
        return Arrivals(*(getattr(self, field.name) for field in fields(Arrivals)))

    @property
    def stay(self) -> Array:
        """The whole steps between an arrival and its departure."""
        return np.asarray(self.departure // STEP - self.first, np.int64).clip(0)

    def need(self, power: float) -> Array:
        """The kWh at which a car is full: what it got, if `power` can give that in its stay."""
        return np.asarray(np.minimum(self.delivered, power * HOURS * self.stay))

    def offsets_at(self, steps: Array) -> Array:
        """The local clock's offset in these steps: that of the latest arrival or change."""
        changed = np.isfinite(self.change)
        since = np.r_[self.time, self.change[changed]]
        order, offsets = np.argsort(since), np.r_[self.offset, self.last_offset[changed]]
        latest = np.searchsorted(since[order], STEP * steps, "right") - 1
        return np.asarray(offsets[order][latest.clip(0)])

    def local_times(self, steps: Array) -> list[str]:
        """When these steps begin, in ISO form."""
        times = (
            dt.datetime.fromtimestamp(STEP * step, dt.timezone(dt.timedelta(seconds=offset)))
            for step, offset in zip(steps.tolist(), self.offsets_at(steps).tolist(), strict=True)
        )
        return [time.isoformat()[: None if self.zoned.any() else -6] for time in times]

    def as_table(self) -> dict[str, list[Any]]:
        """In JSON's types."""
        columns = {field.name: getattr(self, field.name).tolist() for field in fields(self)}
        return {name: [x if x == x else None for x in values] for name, values in columns.items()}

    @classmethod
    def from_table(cls, table: dict[str, list[Any]]) -> Self:
        return cls(
            **{
                name: np.array(values, str if name == "station" else float)
                for name, values in table.items()
            }
        )


def check_power(log: Sessions, power: float) -> None:
    """Warn if the log's chargers were clearly faster than `power`."""
    beyond = (log.delivered - power * (log.departure - log.time) / 3600).clip(0).sum()
    if beyond > 0.05 * log.delivered.sum():
        warn(
            f"{beyond / log.delivered.sum():.0%} of the log's energy cannot flow at {power:g} kW, "
            "and is left out of what cars need. Train with --set problem.power=KW."
        )
