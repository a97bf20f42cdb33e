"""Offloading to several servers, of which each device reaches only some."""

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from dcc.envs.curves import CurveSpec, Scaled, curve_from, curve_option
from dcc.envs.offloading.device import LOCAL, OFFLOAD, WAIT, Device
from dcc.envs.offloading.fleet import chosen_devices, device_models, devices_as_tables
from dcc.envs.sizes import check_fleet
from dcc.errors import InputError, suggest
from dcc.names import respelt, speller
from dcc.problem.base import common_options
from dcc.problem.finite import FiniteProblem
from dcc.problem.model import LocalModel
from dcc.problem.resource import Capacity, given
from dcc.settings import Count, Positive, Seed, Whole, number

SERVERS = {
    "west": {"alpha": 1.0, "scale": 0.5},
    "centre": {"alpha": 1.0, "scale": 0.25},
    "east": {"alpha": 1.5, "scale": 0.25},
}


class MultiServer(FiniteProblem):
    """The devices of `TaskOffloading`, with one offloading action for each of the `servers`.

    `reach` lists, by device's name, the servers that it may use.
    """

    def __init__(
        self,
        devices: Sequence[Device],
        servers: Mapping[str, CurveSpec],
        reach: Mapping[str, Sequence[str]],
        *,
        capacity: Capacity = None,
        background: Capacity = None,
        tariff: Capacity = None,
        cost_scale: float = 1.0,
        discount: float = 0.95,
        horizon: int = 100,
    ) -> None:
        self.devices, self.servers, self.reach = tuple(devices), servers, reach
        self.cost_scale = cost_scale = number("cost_scale", cost_scale)
        names = [device.name for device in devices]
        spell = speller(servers)
        reach = {name: [*map(spell, own)] for name, own in respelt(reach, names).items()}
        _check_reach(reach, names, servers)
        reached = [tuple(server in reach[name] for server in servers) for name in names]
        kinds = list(zip(map(tuple, device_models(devices)), reached, strict=True))
        largest = max(model.transitions.nnz for models, _ in set(kinds) for model in models)
        check_fleet(
            len(set(kinds)) * max(len(models) for models, _ in kinds),
            largest * max(map(sum, reached)),
        )
        widen = cache(self._widen)
        super().__init__(
            [[widen(model, own) for model in models] for models, own in kinds],
            names=names,
            actions=["wait", "local", *(f"offload-{server}" for server in servers)],
            uses=np.eye(2 + len(servers), len(servers), -2) * np.array(reached)[:, None],
            congestion={name: Scaled(curve_from(s), cost_scale) for name, s in servers.items()},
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
        servers: Mapping[str, Any] = SERVERS,
        reach: Mapping[str, list[str]] | None = None,
        capacity: Any = None,
        background: Any = None,
        tariff: Any = None,
        seed: Seed = 0,
        battery: Whole = 15,
        max_age: Count = 15,
        cost_scale: Positive = 1.0,
        discount: float = 0.95,
        horizon: Count = 100,
    ) -> Self:
        """Build from options. The devices are chosen as for `TaskOffloading`, 20 by default.

        Without `reach`, the servers stand in a row, and each device at a random place along it.
        It reaches the servers that are less than three quarters of their spacing away.
        """
        sizes = {"battery": battery, "max_age": max_age}
        members = chosen_devices(
            fleet, devices, chains, encoding=encoding, seed=seed, usual=20, hourly=hourly, **sizes
        )
        if reach is None:
            places = np.random.default_rng([int(seed), 1]).uniform(0, len(servers), len(members))
            reach = {
                device.name: [name for k, name in enumerate(servers) if abs(k + 0.5 - at) < 0.75]
                for device, at in zip(members, places.tolist(), strict=True)
            }
        rest: dict[str, Any] = {"cost_scale": cost_scale, "discount": discount, "horizon": horizon}
        return cls(
            members,
            servers,
            reach,
            **rest | given(capacity=capacity, background=background, tariff=tariff),
        )

    def options(self) -> dict[str, Any]:
        servers = {name: curve_option(spec) for name, spec in self.servers.items()}
        return {
            "servers": servers,
            "reach": {name: list(reached) for name, reached in self.reach.items()},
            **{name: getattr(self, name) for name in ("cost_scale", "discount", "horizon")},
            **common_options(self),
            **devices_as_tables(self.devices),
        }

    def state_fields(self, agent: int) -> tuple[str, ...]:
        return self.devices[agent].state_fields

    def _widen(self, model: LocalModel, reached: tuple[bool, ...]) -> LocalModel:
        """`model`, with its offloading action repeated for each server."""
        actions = [WAIT, LOCAL, *[OFFLOAD] * len(reached)]
        rows = np.arange(model.cost.size).reshape(model.cost.shape)[:, actions]
        return LocalModel(
            model.transitions[rows.ravel()],
            self.cost_scale * model.cost[:, actions],
            start=model.start,
            legal=model.legal[:, actions] & [True, True, *reached],
            states=model.states,
        )


def _check_reach(
    reach: Mapping[str, Sequence[str]], names: Sequence[str], servers: Mapping[str, Any]
) -> None:
    if not servers:
        raise InputError("servers is empty. Give at least one, with its congestion.")
    if strangers := sorted(reach.keys() - set(names)):
        raise InputError(
            f"reach: no device is named {strangers[0]!r}. {suggest(strangers[0], names[:20])}"
        )
    for name in names:
        if name not in reach:
            raise InputError(f"reach leaves out {name!r}. List its servers, or give it [].")
        if unknown := [server for server in reach[name] if server not in servers]:
            hint = suggest(unknown[0], servers)
            raise InputError(f"reach of {name!r}: there is no server {unknown[0]!r}. {hint}")
