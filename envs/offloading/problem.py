"""Task offloading in a wireless edge network."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from dcc.agents.policy import Policy
from dcc.envs.curves import CurveSpec, curve_from, curve_option
from dcc.envs.offloading.device import ACTIONS, OFFLOAD, Device
from dcc.envs.offloading.fleet import chosen_devices, device_models, devices_as_tables
from dcc.envs.offloading.replay import Replay
from dcc.errors import InputError
from dcc.joint.evaluation import Evaluation, simulate
from dcc.problem.base import common_options
from dcc.problem.clock import Criterion
from dcc.problem.congestion import PowerCongestion
from dcc.problem.finite import FiniteProblem
from dcc.problem.resource import Capacity, given
from dcc.settings import Count, Positive, Seed, Whole, as_json


class TaskOffloading(FiniteProblem):
    """Devices that wait, process a task on harvested energy, or offload it to one shared server.

    Each of the n devices that offload in a step pays `congestion(n)`, by default (n - 1) ** alpha.
    """

    def __init__(
        self,
        devices: Sequence[Device],
        *,
        alpha: float = 1.0,
        congestion: CurveSpec | None = None,
        capacity: Capacity = None,
        background: Capacity = None,
        tariff: Capacity = None,
        discount: float = 0.95,
        horizon: int = 100,
    ) -> None:
        if congestion is not None and alpha != 1:
            raise InputError("alpha shapes the default congestion. Give alpha or congestion.")
        self.devices = tuple(devices)
        self.alpha = as_json(alpha)
        self.congestion = congestion
        curve = PowerCongestion(alpha) if congestion is None else curve_from(congestion)
        super().__init__(
            device_models(self.devices),
            names=[device.name for device in self.devices],
            actions=ACTIONS,
            uses=np.arange(len(ACTIONS)) == OFFLOAD,
            congestion={"server": curve},
            capacity=capacity,
            background=background,
            tariff=tariff,
            discount=discount,
            horizon=horizon,
        )

    @classmethod
    def create(
        cls,
        *,
        fleet: str | Path | None = None,
        encoding: str | None = None,
        hourly: bool = False,
        devices: Count | list[Any] | None = None,
        chains: Mapping[str, Any] | None = None,
        seed: Seed = 0,
        alpha: Positive = 1.0,
        congestion: Any = None,
        capacity: Any = None,
        background: Any = None,
        tariff: Any = None,
        battery: Whole = 15,
        max_age: Count = 15,
        discount: float = 0.95,
        horizon: Count = 100,
    ) -> Self:
        """Build from a settings file's options.

        Args:
            fleet: A fleet file.
            encoding: The code page of a fleet or trace file that is not Unicode.
            hourly: Whether the fleet file's traces are fitted by time of day.
            devices: How many to draw at random (10 if there is no `fleet`), or a table for each.
            chains: Markov chains by name, for the tables in `devices` to refer to.
            seed: Decides the random devices.
            battery: The battery of each device that does not state its own.
            max_age: The oldest age of each device that does not state its own.
        """
        members = chosen_devices(
            fleet,
            devices,
            chains,
            encoding=encoding,
            seed=seed,
            hourly=hourly,
            battery=battery,
            max_age=max_age,
        )
        shared = {"alpha": alpha, "congestion": congestion} | given(
            capacity=capacity, background=background, tariff=tariff
        )
        return cls(members, **shared, discount=discount, horizon=horizon)

    @classmethod
    def from_csv(cls, path: str | PathLike[str], **options: Any) -> Self:
        """The fleet in a CSV or xlsx file with one row for each device. See `create`."""
        return cls.create(fleet=Path(path), **options)

    @classmethod
    def random(cls, devices: int, seed: int = 0, **options: Any) -> Self:
        """A fleet of the paper's kinds of device. See `create`."""
        return cls.create(devices=devices, seed=seed, **options)

    def options(self) -> dict[str, Any]:
        curve = self.congestion
        return {
            **({"alpha": self.alpha} if curve is None else {"congestion": curve_option(curve)}),
            **common_options(self),
            "discount": self.discount,
            "horizon": self.horizon,
            **devices_as_tables(self.devices),
        }

    def state_fields(self, agent: int) -> tuple[str, ...]:
        return self.devices[agent].state_fields

    def replay(
        self,
        policy: Policy,
        *,
        slots: int | None = None,
        criterion: Criterion = "discounted",
        episodes: int | None = None,
        seed: int = 0,
    ) -> Evaluation:
        """As `simulate`, but with harvests read from the measured traces, not drawn from chains.

        An episode begins at one random row of all traces, so the devices see the same sky.
        Where chains go by slot, that is a row of slot 0.
        """
        replay = Replay(self, self.devices)
        return simulate(
            replay, policy, slots=slots, criterion=criterion, episodes=episodes, seed=seed
        )
