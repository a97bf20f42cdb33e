"""Any single-agent Gymnasium environment with discrete actions, as a shared-resource problem."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dcc.arrays import Array
from dcc.envs.curves import curve_from, curve_option
from dcc.envs.gym_simulator import GymKind, GymSimulator
from dcc.envs.sizes import Devices
from dcc.errors import InputError, suggest
from dcc.problem.base import SharedResourceProblem, capacity_option
from dcc.problem.congestion import Congestion, PowerCongestion
from dcc.problem.simulator import Simulator
from dcc.settings import Count, Positive, as_json, plain, whole


class GymProblem(SharedResourceProblem):
    """Each agent runs its own copy of an environment, and its local cost is minus the reward.

    Agents may differ in their spaces: observations are flattened and padded with zeros, and the
    actions that an agent lacks are masked, like those that the environment's own masks rule out.

    Args:
        env: A registered id, a function that makes an environment, its `module:function`, or a
            table of one of these, as `id`, and its arguments. The agents take turns through a list.
        using: The actions that use the resource, as the environment numbers them, or a table of
            such lists by resource. For a list of environments, one for all or a list of them.
        devices: How many agents there are. By default one for each entry of a list, or else 10.
        alpha: The power of the default congestion, (n - 1) ** alpha. By default 1, or with a
            capacity no congestion at all.
        congestion: A function, its `module:function`, or a table of `alpha` and `scale`. One for
            all resources, or a table of them by resource.
        capacity: The most load in any one step: a number, or a table by resource.
        weights: The load that one use makes: a number, [N] or [N, K].
        evaluation_episodes: Few by default, since environments step one at a time.
    """

    def __init__(
        self,
        env: Any,
        using: Any,
        *,
        devices: Devices | None = None,
        alpha: Positive | None = None,
        congestion: Any = None,
        capacity: Any = None,
        weights: Any = 1.0,
        discount: float = 0.95,
        horizon: Count = 100,
        evaluation_episodes: Count = 32,
    ) -> None:
        using, weights = plain(using), plain(weights)
        if capacity is not None and alpha is None and congestion is None:
            congestion = "none"
        alpha = 1.0 if alpha is None else alpha
        listed = isinstance(env, list | tuple)
        specs = list(env) if listed else [env]
        if devices is None:
            devices = len(specs) if listed else 10
        devices = whole("devices", devices, least=1)
        if not 1 <= len(specs) <= devices:
            raise InputError(f"env lists {len(specs)} environments, not from 1 to {devices}.")
        self._kinds = [GymKind(spec) for spec in specs]
        self._kind = np.arange(devices) % len(specs)
        tables = _by_environment(using, len(specs))
        resources = list(dict.fromkeys(name for table in tables for name in table))
        uses = np.zeros((len(specs), max(kind.n_actions for kind in self._kinds), len(resources)))
        for row, kind, table in zip(uses, self._kinds, tables, strict=True):
            for resource, actions in table.items():
                row[kind.positions(actions), resources.index(resource)] = 1
        super().__init__(
            agents=devices,
            actions=[f"action-{index}" for index in range(uses.shape[1])],
            uses=uses[self._kind],
            congestion=_curves(congestion, alpha, resources),
            capacity=capacity,
            weights=weights,
            discount=discount,
            horizon=horizon,
        )
        self.evaluation_episodes = whole("evaluation_episodes", evaluation_episodes, least=1)
        if _per_resource(congestion, resources):
            stored = {name: curve_option(spec) for name, spec in congestion.items()}
        else:
            stored = curve_option(congestion)
        self._options = {"env": env, "using": using, "devices": devices, "alpha": alpha}
        self._options |= {"congestion": stored, "weights": weights}

    def options(self) -> dict[str, Any]:
        kept = ("discount", "horizon", "evaluation_episodes")
        options = self._options | {name: getattr(self, name) for name in kept}
        return dict(as_json(options | capacity_option(self)))

    def simulator(self, copies: int, seed: int, agents: Array) -> Simulator:
        kinds = {int(agent): self._kinds[self._kind[agent]] for agent in agents}
        features = max(kind.n_features for kind in self._kinds)
        return GymSimulator(kinds, copies, seed, features, len(self.actions))


def _by_environment(using: Any, count: int) -> list[Mapping[str, Sequence[int]]]:
    """For each environment, the actions that use each resource."""
    nested = isinstance(using, Sequence) and any(
        isinstance(u, list | tuple | Mapping) for u in using
    )
    each = list(using) if nested else [using] * count
    if len(each) != count:
        raise InputError(f"using has {len(each)} entries, but env lists {count} environments.")
    tables = [entry if isinstance(entry, Mapping) else {"resource": entry} for entry in each]
    if not any(tables):
        raise InputError("using names no resource. List the actions that use one.")
    return tables


def _per_resource(congestion: Any, resources: Sequence[str]) -> bool:
    return isinstance(congestion, Mapping) and not congestion.keys().isdisjoint(resources)


def _curves(congestion: Any, alpha: float, resources: Sequence[str]) -> dict[str, Congestion]:
    if congestion is None:
        return dict.fromkeys(resources, PowerCongestion(alpha))
    if alpha != 1:
        raise InputError("alpha shapes the default congestion. Give alpha or congestion.")
    if not _per_resource(congestion, resources):
        return dict.fromkeys(resources, curve_from(congestion))
    for name in [*congestion, *resources]:
        if name not in resources:
            raise InputError(f"congestion: no action uses {name!r}. {suggest(name, resources)}")
        if name not in congestion:
            raise InputError(f"congestion leaves out the resource {name!r}. Give it a curve.")
    return {name: curve_from(congestion[name]) for name in resources}
