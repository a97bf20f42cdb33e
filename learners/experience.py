"""Collecting steps, and keeping what was observed in its shortest form."""

from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np
import torch
from torch import Generator, Tensor

from dcc.agents.chance import rand
from dcc.agents.local_env import LocalEnv, with_slot
from dcc.arrays import Array
from dcc.compiling import compiled

Steps = dict[str, Tensor]
"""Entries as `Episodes.step` names them, with the agent axis first."""

_VECTOR = 16  # PyTorch rounds what is left over after whole vectors in another way


class World(Protocol):
    """Running episodes: the agents' own, or those of the joint system."""

    @property
    def batch(self) -> Steps: ...

    def step(self, action: Tensor) -> Steps: ...


def collect(world: World, act: Callable[[Steps], Tensor], length: int) -> Steps:
    """Take T = `length` steps in B episodes. Entries are [N, T * B], in the order of time."""
    taken = [world.step(act(world.batch)) for _ in range(length)]
    return {key: torch.cat([step[key] for step in taken], dim=1) for key in taken[0]}


def drawn(cumulative: Tensor, generator: Generator) -> Tensor:
    """Actions [N, B], from the running sum of their probabilities, [N, A, B]."""
    draw = 1 - rand(len(cumulative), 1, cumulative.shape[2], generator=generator)
    return (cumulative < draw * cumulative[:, -1:]).sum(1)


class Observations:
    """Packs observations for storage, and unpacks them for a network."""

    def pack(self, steps: Mapping[str, Tensor], prefix: str = "") -> Steps:
        """The entries under `prefix` from which `unpack` can tell what was observed."""
        keys = ("observation", "action_mask", "slot")
        return {prefix + key: steps[prefix + key] for key in keys}

    def unpack(self, packed: Mapping[str, Tensor], prefix: str = "") -> Steps:
        """A batch [N, U] of what was observed, [N, B].

        If repeats are left out, its `index` [N, B] says where each observation is found.
        """
        return {key: packed[prefix + key] for key in ("observation", "action_mask", "slot")}


class FiniteObservations(Observations):
    """A finite problem's observation is one number, its `place`: slot * S + state.

    Agents spend most steps in few states, so a network that sees each place of a batch only once
    does a fraction of the work.
    """

    def __init__(self, env: LocalEnv) -> None:
        every = env.every_state(0)
        features = env.n_features - (env.slots if env.slots > 1 else 0)
        self._features = every["observation"][..., :features].flatten(0, 1).contiguous()
        self._period = env.model.period
        legal = env.model.legal(env.agents, self._period).swapaxes(0, 1)
        self._legal = legal.reshape(-1, env.n_actions)  # by slot, agent and state
        self._states, self._slots = every["state"].shape[1], env.slots
        self._first = torch.arange(env.n_agents)[:, None] * self._states
        self.places = self._states * self._slots

    def pack(self, steps: Mapping[str, Tensor], prefix: str = "") -> Steps:
        place = torch.add(steps[prefix + "state"], steps[prefix + "slot"], alpha=self._states)
        return {prefix + "place": place.int()}

    def unpack(self, packed: Mapping[str, Tensor], prefix: str = "") -> Steps:
        found = _distinct(packed[prefix + "place"].contiguous().numpy(), self._states, self._slots)
        slot, state, index = map(torch.from_numpy, found)
        rows = (self._first + state).numpy()
        now = rows + found[0] % self._period * len(self._features) if self._period > 1 else rows
        seen = {
            "observation": torch.from_numpy(self._features.numpy().take(rows, axis=0)),
            "action_mask": torch.from_numpy(self._legal.take(now, axis=0)),
            "index": index,
        }
        return with_slot(seen, slot, self._slots)


def select(steps: Mapping[str, Tensor], chosen: Tensor) -> Steps:
    """The `chosen` steps of every agent."""

    def of(values: Tensor) -> Tensor:
        if values.is_cpu:  # where NumPy is several times faster
            return torch.from_numpy(values.numpy().take(chosen.numpy(), axis=1))
        return values[:, chosen]

    return {key: of(values) for key, values in steps.items()}


def spread(values: Tensor, index: Tensor | None) -> Tensor:
    """From one of `values` [N, U] for each distinct observation, to one for each step, [N, B]."""
    return values if index is None else values.gather(1, index)


def columns(table: Tensor, index: Tensor) -> Tensor:
    """As `spread`, for all actions: `table` [N, A, U] to [N, A, B]."""
    return table.gather(2, index[:, None].expand(-1, table.shape[1], -1))


@compiled()
def _distinct(place: Array, states: int, slots: int) -> tuple[Array, Array, Array]:
    """Each agent's distinct slots and states, padded with 0 to [N, U], and the `index`."""
    distinct = np.zeros((len(place), place.shape[1] + _VECTOR), np.int64)
    index = np.empty(place.shape, np.int64)
    position, most = np.full(states * slots, -1), 0
    for agent in range(len(place)):
        found = 0
        for step, here in enumerate(place[agent]):
            if position[here] < 0:
                position[here], distinct[agent, found] = found, here
                found += 1
            index[agent, step] = position[here]
        position[distinct[agent, :found]] = -1
        most = max(most, -(-found // _VECTOR) * _VECTOR)
    return distinct[:, :most] // states, distinct[:, :most] % states, index
