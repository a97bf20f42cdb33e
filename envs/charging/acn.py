"""A trained charging site as a scheduling algorithm of ACN-Sim. It needs the acn extra."""

import datetime as dt
from typing import TYPE_CHECKING, Any

import numpy as np

from dcc.arrays import Array
from dcc.envs.charging.problem import ChargingSite
from dcc.envs.charging.replay import Dispatcher
from dcc.envs.charging.sessions import DAY, STEP, Arrivals
from dcc.errors import InputError
from dcc.plugins import require

if TYPE_CHECKING:
    BaseAlgorithm = Any
else:
    BaseAlgorithm = require("acnportal.algorithms", "acn", "ACNScheduler").BaseAlgorithm


class ACNScheduler(BaseAlgorithm):
    """The controller of a result or a run on `charging-site`, called in every period.

    It reads a session's arrival, estimated departure and request, and never its departure. The
    simulation's start must be in the site's local time. If the network's own constraints are
    tighter than the trained capacity, the largest currents are lowered until they hold.
    """

    def __init__(self, source: Any) -> None:
        super().__init__()
        if not isinstance(site := getattr(source, "problem", None), ChargingSite):
            raise InputError("ACNScheduler takes a result or a loaded run of charging-site.")
        self.max_recompute = 1
        self._dispatch = Dispatcher(site, source.policy, site.fitted)

    def register_interface(self, interface: Any) -> None:
        super().register_interface(interface)
        self._kinds: dict[str, Array] = {}
        self._full: set[str] = set()

    def schedule(self, active_sessions: list[Any]) -> dict[str, list[float]]:
        view = self.interface
        # A battery may be full before its request is met. It then draws nothing.
        drawn, offered = view.last_actual_charging_rate, view.last_applied_pilot_signals
        self._full |= {name for name, amps in offered.items() if amps > 0 and not drawn.get(name)}
        cars = [car for car in active_sessions if car.session_id not in self._full]
        if not cars:
            return {}
        cars.sort(key=lambda car: car.arrival)
        now = view.current_datetime
        local = now.replace(tzinfo=dt.UTC).timestamp()
        if new := [car for car in cars if car.session_id not in self._kinds]:
            kinds = self._dispatch.model.kinds_of(self._arrivals(new, local))
            self._kinds |= zip((car.session_id for car in new), kinds, strict=True)
        kinds = np.array([self._kinds[car.session_id] for car in cars])
        delivered = np.array([car.energy_delivered for car in cars])
        powers = self._dispatch(int(local // STEP) % DAY, kinds, delivered)
        stations = [car.station_id for car in cars]
        amps = {
            at: self._allowed(at, 1000 * kw / view.evse_voltage(at))
            for at, kw in zip(stations, powers, strict=True)
        }
        while any(amps.values()) and not view.is_feasible({at: [x] for at, x in amps.items()}):
            largest = max(amps, key=amps.__getitem__)
            amps[largest] = self._allowed(largest, amps[largest] - 2)
        return {station: [current] for station, current in amps.items()}

    def _arrivals(self, cars: list[Any], local: float) -> Arrivals:
        period, now = 60 * self.interface.period, self.interface.current_time
        rows = [
            (
                local - period * (now - car.arrival),
                0,
                period * (car.estimated_departure - car.arrival),
                car.requested_energy,
            )
            for car in cars
        ]
        return Arrivals(np.array([car.station_id for car in cars]), *np.array(rows, float).T)

    def _allowed(self, station: str, amps: float) -> float:
        """The highest current of that station which is not above `amps`."""
        continuous, currents = self.interface.allowable_pilot_signals(station)
        if continuous:
            return float(min(amps, currents[-1])) if amps >= max(currents[0], 0) else 0.0
        return float(max((each for each in currents if each <= amps + 1e-9), default=0.0))
