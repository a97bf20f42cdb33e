"""What is fitted to a site's log: when cars come, and what kind of car each is."""

from typing import Any, Self

import numpy as np
import torch

from dcc.arrays import Array
from dcc.envs.charging.forecast import Forecaster, Kernel
from dcc.envs.charging.kinds import Exposure, clustered
from dcc.envs.charging.sessions import DAY, HOURS, Arrivals, Sessions, check_power
from dcc.errors import InputError

_KINDS = 24  # of stay, and of need
_MOST_SESSIONS, _MOST_UNITS = 10_000, 256


class SiteModel:
    """For chargers of this `power` in kW, with so many `levels` of current, each a unit more.

    `leaving` [kinds, 96] is the chance that a car leaves after a slot, and `filling` [kinds, units]
    that it is full within its next unit. `kinds` [n, 2] are those of the `past` sessions.
    """

    def __init__(
        self, past: Sessions, power: float, levels: int, fit: dict[str, Any] | None = None
    ) -> None:
        self.past, self.power, self.levels, self.unit = past, power, levels, power * HOURS / levels
        if fit is None:
            self._forecaster = Forecaster(past, power)
            self._find_kinds()
            return
        self._forecaster = Forecaster(past, power, Kernel(*map(torch.tensor, fit["kernel"])))
        self.leaving, self.filling, self.kinds = (
            np.array(fit[key]) for key in ("leaving", "filling", "kinds")
        )

    @classmethod
    def of(cls, log: Sessions, power: float, levels: int) -> Self:
        """From the latest sessions of a `log`."""
        past = log[np.argsort(log.time, kind="stable")[-_MOST_SESSIONS:]]
        if len(np.unique(past.day[past.need(power) > 0])) < 2:
            raise InputError(
                "The log is too short to learn from. It needs sessions on at least two days, with "
                "some energy and a whole quarter of an hour each."
            )
        check_power(past, power)
        return cls(past, power, levels)

    def fit(self) -> dict[str, Any]:
        """What the constructor needs to skip the fitting, in JSON's types."""
        arrays = {"leaving": self.leaving, "filling": self.filling, "kinds": self.kinds}
        kernel = [part.tolist() for part in self._forecaster.kernel]
        return {"kernel": kernel} | {key: values.tolist() for key, values in arrays.items()}

    def kinds_of(self, new: Arrivals) -> Array:
        """Each car's kind of stay and of need, [n, 2], from what is known as it plugs in.

        A session of the fitted log keeps the kind that it got from the other days alone.
        """
        known = dict(
            zip(zip(self.past.station, self.past.time, strict=True), self.kinds, strict=True)
        )
        kinds = np.array(
            [known.get(key, (-1, -1)) for key in zip(new.station, new.time, strict=True)]
        )
        if (fresh := kinds[:, 0] < 0).any():
            stays, needs = self._forecaster.chances(new[fresh], self._edges(self.filling.shape[1]))
            kinds[fresh] = self._nearest(
                Exposure.of(stays).by_slot(new[fresh].slot), Exposure.of(needs)
            )
        return kinds

    def arrival_chances(self, chargers: int) -> Array:
        """That a free charger gets a car, in each slot. A day counts once for each of its cars."""
        past = self.past[self.past.stay > 0]
        local = past.first + past.offset.astype(np.int64) // (3600 * 24 // DAY)
        local -= local.min() // DAY * DAY
        steps = ((local + past.stay).max() // DAY + 1) * DAY
        came, left = (
            np.bincount(at, minlength=steps).reshape(-1, DAY) for at in (local, local + past.stay)
        )
        free = chargers - (came - left).cumsum().reshape(came.shape) + came
        return np.asarray(came.sum(1) @ came / np.maximum(came.sum(1) @ np.maximum(free, came), 1))

    def _find_kinds(self) -> None:
        most = np.quantile(self.past.need(self.power), 0.995)
        units = min(int(most / self.unit) + 2, _MOST_UNITS)
        stays, needs = self._forecaster.chances(self.past, self._edges(units), own=True)
        exposures = Exposure.of(stays).by_slot(self.past.slot), Exposure.of(needs)
        means = self.past.slot + stays @ range(stays.shape[1]), needs @ range(units)
        self.leaving, self.filling = (
            clustered(*each, _KINDS).round(6) for each in zip(exposures, means, strict=True)
        )
        self.filling[:, -1] = self.filling[:, -9:-1].mean(1)  # which holds from there on
        self.kinds = self._nearest(*exposures)

    def _nearest(self, stays: Exposure, needs: Exposure) -> Array:
        return np.column_stack([stays.nearest(self.leaving), needs.nearest(self.filling)])

    def _edges(self, units: int) -> Array:
        return self.unit * np.arange(1, units)
