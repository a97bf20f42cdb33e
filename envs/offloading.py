"""Task offloading in a wireless edge network."""

import csv
from collections.abc import Sequence
from os import PathLike
from typing import Any, Self

import numpy as np

from dcc.envs.device import ACTIONS, OFFLOAD, Device
from dcc.envs.energy import Uniform
from dcc.problem.congestion import Congestion, PowerCongestion
from dcc.problem.finite import FiniteProblem
from dcc.problem.model import LocalModel


class TaskOffloading(FiniteProblem):
    """Devices that wait, process a task on harvested energy, or offload it to one shared server.

    Each of the n devices that offload in a step pays `congestion(n)`, by default (n - 1) ** alpha.
    """

    def __init__(
        self,
        devices: Sequence[Device],
        *,
        alpha: float = 1.0,
        congestion: Congestion | None = None,
        discount: float = 0.95,
        horizon: int = 100,
    ) -> None:
        self.devices = tuple(devices)
        self.alpha = alpha
        self.congestion = congestion
        super().__init__(
            device_models(self.devices),
            names=[device.name for device in self.devices],
            actions=ACTIONS,
            uses=np.arange(len(ACTIONS)) == OFFLOAD,
            congestion={"server": congestion or PowerCongestion(alpha)},
            discount=discount,
            horizon=horizon,
        )

    @classmethod
    def from_csv(cls, path: str | PathLike[str], **settings: Any) -> Self:
        """The fleet in a file with one row for each device."""
        with open(path) as file:
            rows = list(csv.reader(file))[1:]
        return cls(
            [Device(r[0], Uniform(*map(int, r[1:3])), Uniform(*map(int, r[3:5]))) for r in rows],
            **settings,
        )

    @classmethod
    def random(cls, devices: int, seed: int = 0, **settings: Any) -> Self:
        """A fleet of the paper's kinds of device."""
        return cls(random_devices(devices, seed), **settings)

    def state_fields(self, agent: int) -> tuple[str, ...]:
        return self.devices[agent].state_fields


def device_models(devices: Sequence[Device]) -> list[LocalModel]:
    """Each device's model, built once for all that are alike."""
    models = {device: device.model() for device in set(devices)}
    return [models[device] for device in devices]


def random_devices(count: int, seed: int) -> list[Device]:
    """Devices drawn as in the paper. With one seed, a larger fleet begins with a smaller one."""
    draws = np.random.default_rng(seed).integers([2, 3, 3], size=(count, 3)).tolist()
    return [
        Device(f"d{number:02}", Uniform(low, 1 + high), Uniform(1, (5, 7, 10)[cost]))
        for number, (low, high, cost) in enumerate(draws, start=1)
    ]
