"""Chargers for electric cars behind one transformer."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Generator, Tensor

from dcc.arrays import Array
from dcc.envs.sizes import Devices
from dcc.problem.base import SharedResourceProblem
from dcc.problem.resource import LEAST, shared_fields
from dcc.settings import Count, Positive, Seed, Share, configurable

_STEP = 0.5  # hours
_STAY = (2.0, 8.0)  # hours
_ARRIVAL_CHARGE = (0.1, 0.6)


@dataclass(frozen=True)
class TransformerWear:
    """The cost of one kW for one step: `price` at the `rating`, rising with the load squared."""

    price: float
    rating: float

    def __call__(self, load: Array) -> Array:
        return self.price * (load / self.rating) ** 2


@configurable
class EVCharging(SharedResourceProblem):
    """Every half hour a charger waits, or charges its car at full power.

    The state is the car's charge, from 0 to 1, and the hours until it leaves. Both are continuous.
    A car that leaves below the `target` costs its shortfall squared, and the next takes its place.
    """

    devices: Devices = 20
    """How many chargers there are."""

    seed: Seed = 0
    """Decides which of the `powers` each charger has."""

    powers: Annotated[tuple[Positive, ...], Field(min_length=1)] = (7.4, 11.0, 22.0)
    """The powers in kW, of which each charger has one. It is the weight of its use."""

    battery: Positive = 50.0
    """The capacity of a car, in kWh."""

    target: Share = 0.9
    """The charge that a driver wants."""

    penalty: Positive = 40.0
    """The cost of leaving one whole battery short."""

    rating: Positive = 4.0
    """The transformer's rating, in kW for each charger."""

    price: Positive = 0.2
    """The cost of one kWh while the transformer runs at its rating."""

    capacity: Any = None
    """The most power in one step, in kW."""

    background: Any = None
    """The power from outside, as a list by slot."""

    tariff: Any = None
    """What a unit of load costs besides congestion, as a list by slot."""

    cost_scale: Positive = 1.0
    """A factor on all costs."""

    discount: float = 0.95
    horizon: Count = 100

    def __post_init__(self) -> None:
        self.evaluation_episodes = 400  # within about 1% at 20 chargers
        power = np.random.default_rng(self.seed).choice(self.powers, self.devices)
        self._gain = torch.tensor(power * _STEP / self.battery).float()[:, None]
        wear = TransformerWear(self.cost_scale * self.price * _STEP, self.rating * self.devices)
        super().__init__(
            agents=[f"charger-{number}" for number in range(1, self.devices + 1)],
            actions=["wait", "charge"],
            uses=[0, 1],
            congestion={"transformer": wear},
            weights=power,
            discount=self.discount,
            horizon=self.horizon,
            **shared_fields(self, EVCharging),
        )

    def options(self) -> dict[str, Any]:
        return {k: v for k, v in super().options().items() if v is not None or k not in LEAST}

    def agent_kinds(self) -> list[float]:
        return self._gain.flatten().tolist()

    def reset(self, copies: int, generator: Generator) -> Tensor:
        """Cars that have just arrived, [N, B, 2]."""
        low, high = torch.tensor([_ARRIVAL_CHARGE, _STAY]).T
        return low + (high - low) * torch.rand(self.devices, copies, 2, generator=generator)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        charge = (state[..., 0] + action * self._gain).clamp(max=1.0)
        hours = state[..., 1] - _STEP
        leaves = hours <= 0
        cost = self.cost_scale * self.penalty * leaves * (self.target - charge).clamp(min=0) ** 2
        arrival = self.reset(state.shape[1], generator)
        return torch.where(leaves[..., None], arrival, torch.stack([charge, hours], -1)), cost

    def observe(self, state: Tensor) -> Tensor:
        return 2 * state / torch.tensor([1.0, _STAY[1]]) - 1

    def legal(self, state: Tensor) -> Tensor:
        has_room = state[..., 0] < 1
        return torch.stack([torch.ones_like(has_room), has_room], -1)
