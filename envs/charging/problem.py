"""A workplace charging site under a limit, fitted to its own log."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import torch
from pydantic import Field
from torch import Generator, Tensor

from dcc.agents.policy import Policy
from dcc.envs.charging.day_tables import over_a_day, read_day
from dcc.envs.charging.log import read_log
from dcc.envs.charging.model import SiteModel
from dcc.envs.charging.replay import Dispatcher, Replay, Site, replayed
from dcc.envs.charging.sessions import DAY, HOURS, Sessions
from dcc.envs.sizes import Devices
from dcc.errors import InputError, warn
from dcc.problem.base import SharedResourceProblem
from dcc.settings import Positive

# The parts of a charger's state. It observes the first four.
WANTING, UNITS, STAY_KIND, NEED_KIND, NEED, STEPS_LEFT, SLOT = range(7)


class ChargingSite(SharedResourceProblem):
    """Every 15 minutes, each charger gives its car one of a few levels of power, or none.

    Cars come at the log's rate for that time of day, and each is one of the sessions that came
    then. A charger sees its car's kinds and what it has given, but not when it will leave or be
    full. Energy that a car leaves without costs its `value`. Build one with `create`.
    """

    usual_criterion = "average"
    usual_settings: Mapping[str, Any] = {
        "learner": "charging-planner",
        "rounds": 10,
        "episodes": 8,
        "gradient": "multiplier",
        "refinements": 0,
    }
    evaluation_episodes = 128

    def __init__(
        self, fitted: SiteModel, site: Site, devices: int, value: float, reading: Mapping[str, Any]
    ) -> None:
        self.fitted, self.site, self.value, self._reading = fitted, site, value, dict(reading)
        powers = site.power * np.arange(fitted.levels + 1) / fitted.levels
        super().__init__(
            agents=[f"charger-{number}" for number in range(1, devices + 1)],
            actions=[f"{power:.4g} kW" for power in powers],
            uses=powers,
            capacity={"site": site.capacity if np.ptp(site.capacity) else site.capacity[0]},
            background=site.background,
            tariff=site.tariff * HOURS,
            discount=0.99,
            horizon=2 * DAY,
        )
        past = fitted.past
        order = np.argsort(np.where(past.stay > 0, past.slot, DAY), kind="stable")
        need = past.need(site.power)
        cars = np.column_stack([need > 0, 0 * need, fitted.kinds, need, past.stay, past.slot])
        self._cars = torch.tensor(cars[order]).float()
        self._count = torch.tensor(np.bincount(past.slot[past.stay > 0], minlength=DAY))
        self._coming = torch.tensor(fitted.arrival_chances(devices)).float()

    @classmethod
    def create(
        cls,
        *,
        sessions: str | Path | None = None,
        capacity: Any = None,
        power: Positive = 6.6,
        levels: Annotated[int, Field(ge=1, le=8)] = 4,
        value: Positive | None = None,
        tariff: Any = 0.0,
        background: Any = 0.0,
        tariff_file: str | Path | None = None,
        background_file: str | Path | None = None,
        devices: Devices | None = None,
        timezone: str | None = None,
        encoding: str | None = None,
        fitted: Mapping[str, Any] | None = None,
    ) -> Self:
        """Fit a site to the log `sessions`. A list by time of day holds equal parts of one day.

        Args:
            capacity: The site's limit in kW, with the background.
            power: The most that one car draws, in kW.
            levels: Equal steps of power up to that. With 1, a charger is on or off.
            value: What a kWh is worth to a driver, in the tariff's currency. By default four
                times the highest price, or 1.
            tariff: The price of a kWh. Or `tariff_file`, with the columns time and price.
            background: The building's own load. Or `background_file`, with time and kw.
            devices: How many chargers there are. By default the log's stations.
            timezone: The site's, such as "Europe/Paris", if times are in UTC or have no offset.
            fitted: What a run folder keeps in place of the log.
        """
        if (sessions is None and fitted is None) or capacity is None:
            raise InputError("charging-site needs --sessions LOG, and its limit as --capacity KW.")
        if tariff_file is not None:
            tariff = read_day(Path(tariff_file), "price", encoding)
        if background_file is not None:
            background = read_day(Path(background_file), "kw", encoding)
        by_day = (
            ("capacity", capacity, 0),
            ("background", background, 0),
            ("tariff", tariff, -np.inf),
        )
        site = Site(float(power), *(over_a_day(*each) for each in by_day))
        if not np.isfinite(site.capacity).all() or site.room.max() < power / levels:
            raise InputError(
                f"The capacity should be a number of kW that leaves room for {power / levels:g}, "
                "the lowest level of one charger, beside the background."
            )
        dearest = float(site.tariff.max())
        value = value or (4 * dearest if dearest > 0 else 1.0)
        if value <= dearest:
            warn(
                f"A kWh's value is {value:g}, and its price reaches {dearest:g}. No car charges "
                "while the price is that high. If it should, raise it with --set problem.value."
            )
        if sessions is None and fitted is not None:
            past = Sessions.from_table(fitted["sessions"])
            same = (fitted["power"], fitted["levels"]) == (power, levels)
            model = SiteModel(past, power, levels, dict(fitted) if same else None)
        else:
            model = SiteModel.of(read_log(Path(str(sessions)), timezone, encoding), power, levels)
        reading = {"timezone": timezone, "encoding": encoding}
        return cls(model, site, devices or len(set(model.past.station)), value, reading)

    def options(self) -> dict[str, Any]:
        model, by_day = self.fitted, self.site._asdict()
        chargers = {"power": by_day.pop("power"), "levels": model.levels}
        return {
            **{key: x.tolist() if np.ptp(x) else float(x[0]) for key, x in by_day.items()},
            **chargers | {"value": self.value, "devices": self.n_agents} | self._reading,
            "fitted": chargers | model.fit() | {"sessions": model.past.as_table()},
        }

    def replay_log(
        self,
        policy: Policy,
        sessions: str | Path | Sessions | None = None,
        *,
        capacity: float | None = None,
    ) -> Replay:
        """What `policy` and the usual rules would have done on a log: by default, the fitted one.

        With another `capacity`, the server keeps to that, while bids stay as they were trained.
        """
        log = self.read(sessions)
        site, problem = self.site, self
        if capacity is not None:
            site = site._replace(capacity=over_a_day("capacity", capacity, 0))
            problem = type(self)(self.fitted, site, self.n_agents, self.value, self._reading)
        return replayed(log, site, Dispatcher(problem, policy, self.fitted))

    def read(self, sessions: str | Path | Sessions | None) -> Sessions:
        """A log, read as the fitted one was."""
        if sessions is None or isinstance(sessions, Sessions):
            return self.fitted.past if sessions is None else sessions
        return read_log(Path(sessions), **self._reading)

    def agent_kinds(self) -> list[int]:
        return [0] * self.n_agents

    def reset(self, copies: int, generator: Generator) -> Tensor:
        """Midnight, with every charger free."""
        return torch.zeros(self.n_agents, copies, SLOT + 1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        state[..., UNITS] += action
        state[..., NEED] = (state[..., NEED] - action * self.fitted.unit).clamp(min=0)
        state[..., WANTING] = state[..., NEED] > 1e-6
        state[..., STEPS_LEFT] -= 1
        gone, slot = state[..., STEPS_LEFT] <= 0, (state[..., SLOT].long() + 1) % DAY
        cost = self.value * state[..., NEED] * gone
        comes, which = torch.rand(2, *gone.shape, generator=generator)
        car = (self._count.cumsum(0) - self._count)[slot] + (which * self._count[slot]).long()
        new = (
            self._cars[car.clamp(max=len(self._cars) - 1)] * (comes < self._coming[slot])[..., None]
        )
        state = torch.where(gone[..., None], new, state)
        state[..., SLOT] = slot
        return state, cost

    def observe(self, state: Tensor) -> Tensor:
        return state[..., :NEED] * state[..., WANTING, None]

    def legal(self, state: Tensor) -> Tensor:
        return (state[..., WANTING, None] > 0) | (torch.arange(len(self.actions)) == 0)
