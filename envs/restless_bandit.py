"""Restless bandits: arms that move whether or not they are active, of which only some may be."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dcc.envs.bandit_instances import INSTANCES, Instance
from dcc.envs.sizes import Devices
from dcc.errors import InputError, suggest
from dcc.problem.base import capacities, common_options
from dcc.problem.finite import FiniteProblem
from dcc.problem.model import LocalModel
from dcc.settings import Count, NonNegative, Share, number, whole

_USUAL_ARMS = 100


class RestlessBandit(FiniteProblem):
    """In each step at most `capacity` arms are active. The cost is minus the reward.

    Args:
        instance: three-state (the default), conveyor, non-sa, circular or deadline.
        arms: Or your own, one or a list through which the fleet takes turns. Each is a table or a
            pair of `transitions` [S, 2, S] and `rewards` [S, 2], a `RestlessBandit` of the package
            markovianbandit, or a `LocalModel`. Action 0 is idle, and 1 active.
        devices: How many arms there are. By default one for each of several listed, or else 100.
        active: The share of arms that may be active, rounded down. By default the instance's.
        capacity: Or their number.
    """

    usual_criterion = "average"

    def __init__(
        self,
        instance: str | None = None,
        *,
        arms: Any = None,
        devices: Devices | None = None,
        active: Share | None = None,
        capacity: NonNegative | Mapping[str, NonNegative] | None = None,
        background: Any = None,
        tariff: Any = None,
        discount: float = 0.95,
        horizon: Count = 100,
    ) -> None:
        if instance is not None and arms is not None:
            raise InputError("Give an instance or arms, not both.")
        if active is not None and capacity is not None:
            raise InputError("Give active, a share of the arms, or capacity, not both.")
        self._instance: str | None
        if arms is None:
            self._instance, published = _published("three-state" if instance is None else instance)
            kinds = [LocalModel(published.transitions, -published.rewards, states=published.states)]
            active = published.active if active is None else active
        else:
            self._instance, kinds = None, list(map(_arm, arms if _is_listed(arms) else [arms]))
        if devices is None:
            devices = len(kinds) if len(kinds) > 1 else _USUAL_ARMS
        if not 1 <= len(kinds) <= (devices := whole("devices", devices, least=1)):
            raise InputError(f"arms lists {len(kinds)} arms, not from 1 to {devices}.")
        self._active = active if capacity is None else None
        if capacity is None:
            if active is None or number("active", active, least=0) > 1:
                raise InputError("Say how many arms may be active: a share as active, or capacity.")
            capacity = math.floor(active * devices + 1e-9)
        super().__init__(
            [kinds[arm % len(kinds)] for arm in range(devices)],
            names=[f"arm-{arm}" for arm in range(1, devices + 1)],
            actions=["idle", "active"],
            state_fields=["steps", "work"] if self._instance == "deadline" else None,
            uses=[0, 1],
            congestion={"activity": None},  # type: ignore[dict-item]
            capacity=capacity,
            background=background,
            tariff=tariff,
            discount=discount,
            horizon=horizon,
        )
        self._arms = kinds

    def options(self) -> dict[str, Any]:
        source: dict[str, Any] = {"instance": self._instance}
        if self._instance is None:
            source = {"arms": list(map(_as_table, self._arms))}
        limit = {"capacity": capacities(self).get("activity", self.n_agents)}
        limit = limit if self._active is None else {"active": float(self._active)}
        rest = {"discount": self.discount, "horizon": self.horizon}
        others = {key: x for key, x in common_options(self).items() if key != "capacity"}
        return source | {"devices": self.n_agents} | limit | rest | others


def _published(instance: Any) -> tuple[str, Instance]:
    name = str(instance).lower().replace("_", "-")
    if name not in INSTANCES:
        raise InputError(f"There is no instance {instance!r}. {suggest(name, INSTANCES)}")
    return name, INSTANCES[name]()


def _is_listed(arms: Any) -> bool:
    """Whether `arms` holds several, and is not one arm's pair of arrays."""
    return isinstance(arms, Sequence) and not isinstance(arms, str) and not _is_pair(arms)


def _is_pair(arm: Any) -> bool:
    try:
        return isinstance(arm, Sequence) and len(arm) == 2 and np.asarray(arm[1], float).ndim < 3
    except (TypeError, ValueError):
        return False


def _arm(arm: Any) -> LocalModel:
    if hasattr(arm, "transition_matrices") and hasattr(arm, "reward_vector"):
        arm = arm.transition_matrices, arm.reward_vector
    if _is_pair(arm):
        arm = {"transitions": arm[0], "rewards": arm[1]}
    if isinstance(arm, Mapping) and {"transitions", "rewards"} <= arm.keys():
        rest = {key: value for key, value in arm.items() if key not in ("transitions", "rewards")}
        for key in rest.keys() - (known := {"start", "legal", "states"}):
            raise InputError(f"An arm has no {key!r}. {suggest(key, known)}")
        transitions = arm["transitions"]
        if np.shape(transitions) == (2, 2, 2) and isinstance(transitions[0], list):
            transitions = np.array(transitions)  # an arm's layout is known
        arm = LocalModel(transitions, -np.asarray(arm["rewards"], float), **rest)
    if not isinstance(arm, LocalModel):
        raise InputError(
            f"An arm is {arm!r:.60}, but it should be a table or a pair of transitions and "
            "rewards, a RestlessBandit of markovianbandit, or a dcc.LocalModel."
        )
    if arm.cost.shape[1] != 2:
        raise InputError(f"An arm has {arm.cost.shape[1]} actions, not 2: idle and active.")
    return arm


def _as_table(arm: LocalModel) -> dict[str, Any]:
    transitions = arm.transitions.toarray().reshape(*arm.cost.shape, -1)
    arrays = {"transitions": transitions, "rewards": 0 - arm.cost, "start": arm.start}
    arrays |= {"legal": arm.legal} | ({"states": arm.states} if arm._labelled else {})
    return {name: array.tolist() for name, array in arrays.items()}
