"""An energy-harvesting device that keeps its data fresh, and its Markov decision process."""

import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from dcc.arrays import Array
from dcc.envs.offloading.energy import Energy, MarkovChain
from dcc.envs.sizes import MOST_STATES, MOST_TRANSITIONS
from dcc.errors import InputError
from dcc.problem.model import LocalModel
from dcc.problem.slots import common_period
from dcc.settings import whole

ACTIONS = ("wait", "local", "offload")
WAIT, LOCAL, OFFLOAD = range(3)


@dataclass(frozen=True)
class Device:
    """Gains `harvest` units of energy in each step, and spends `cost` on a task that it runs.

    Its state is the age of its last result, 1 to `max_age`, and its energy, up to `battery`.
    Energy below 0 is a task that waits for more. The last level of each Markov chain follows.
    """

    name: str = field(compare=False)
    harvest: Energy
    cost: Energy
    battery: int = 15
    max_age: int = 15

    def __post_init__(self) -> None:
        for setting, least in (("battery", 0), ("max_age", 1)):
            value = whole(f"Device {self.name!r}: {setting}", getattr(self, setting), least)
            object.__setattr__(self, setting, value)

    @cached_property
    def deepest_debt(self) -> int:
        """The least energy that the device can have."""
        return min(0, min(self.harvest.levels) - max(self.cost.levels))

    @property
    def state_fields(self) -> tuple[str, ...]:
        chains = [
            name for name in ("harvest", "cost") if isinstance(getattr(self, name), MarkovChain)
        ]
        return ("age", "battery", *chains)

    @cached_property
    def shape(self) -> tuple[int, int, int, int]:
        """How many ages, energies, last harvests and last costs the states run through."""
        energies = self.battery - self.deepest_debt + 1
        return self.max_age, energies, len(draws(self.harvest)[0]), len(draws(self.cost)[0])

    @property
    def period(self) -> int:
        """The slots over which its chains vary."""
        lengths = {
            name: len(getattr(getattr(self, name), "by_slot", ())) or 1
            for name in ("harvest", "cost")
        }
        return common_period({f"the {name} of {self.name!r}": n for name, n in lengths.items()})

    @property
    def n_transitions(self) -> int:
        """The most entries that building the model of a slot takes."""
        outcomes = [
            max(int(np.count_nonzero(draws(source, slot)[0])) for slot in range(self.period))
            for source in (self.harvest, self.cost)
        ]
        return math.prod([*self.shape[:2], len(ACTIONS), *outcomes])

    def check_size(self) -> None:
        """Refuse a model that is too large to build."""
        for what, size, most in (
            ("states", math.prod(self.shape), MOST_STATES),
            ("transitions", self.n_transitions, MOST_TRANSITIONS),
        ):
            if size > most:
                raise InputError(
                    f"Device {self.name!r} has {size:,} {what}, and the limit is {most:,}. "
                    "Count energy in a larger unit, or lower battery or max_age."
                )

    def pack(self, age: Array, energy: Array, harvest: Array | int, cost: Array | int) -> Array:
        """The index of a state. `harvest` and `cost` are the indices of the last levels."""
        # The state forgets a uniform draw: on its axis of length 1, any index wraps to 0.
        parts = (age - 1, energy - self.deepest_debt, harvest, cost)
        return np.asarray(np.ravel_multi_index(parts, self.shape, mode="wrap"))

    def unpack(self, state: Array) -> tuple[Array, Array, Array, Array]:
        """The inverse of `pack`."""
        age, energy, harvest, cost = np.unravel_index(state, self.shape)
        return age + 1, energy + self.deepest_debt, harvest, cost

    def move(
        self,
        age: Array,
        energy: Array,
        action: Array | int,
        harvest: Array | int,
        cost: Array | int,
    ) -> tuple[Array, Array]:
        """The next age and energy."""
        after = np.minimum(energy + harvest - cost * (action == LOCAL), self.battery)
        working = (action == LOCAL) | (energy < 0)
        done = (action == OFFLOAD) | (working & (after >= 0))
        return np.where(done, 1, np.minimum(age + 1, self.max_age)), after

    def model(self, slot: int = 0) -> LocalModel:
        """The tables, with states in the order of their labels."""
        (harvests, harvest_start), (costs, cost_start) = (
            draws(self.harvest, slot),
            draws(self.cost, slot),
        )
        size = math.prod(self.shape)
        age, energy, last_harvest, last_cost = self.unpack(np.arange(size))
        legal = np.column_stack([np.ones(size, bool), energy >= 0, energy >= 0])
        rows, columns, chances = [], [], []
        for action, (h, harvest), (c, cost) in itertools.product(
            range(len(ACTIONS)), enumerate(self.harvest.levels), enumerate(self.cost.levels)
        ):
            chance = harvests[last_harvest, h] * costs[last_cost, c]
            s = np.flatnonzero(legal[:, action] & (chance > 0))
            next_age, next_energy = self.move(age[s], energy[s], action, harvest, cost)
            rows.append(s * len(ACTIONS) + action)
            columns.append(self.pack(next_age, next_energy, h, c))
            chances.append(chance[s])
        entries = np.concatenate(chances), (np.concatenate(rows), np.concatenate(columns))
        start = (energy >= 0) * harvest_start[last_harvest] * cost_start[last_cost]
        labels = [age, energy] + [
            np.asarray(source.levels)[last]
            for source, last in ((self.harvest, last_harvest), (self.cost, last_cost))
            if isinstance(source, MarkovChain)
        ]
        return LocalModel(
            sparse.coo_array(entries, shape=(size * len(ACTIONS), size)),
            cost=local_cost(age, energy),
            start=start / start.sum(),
            legal=legal,
            states=np.column_stack(labels),
        )


def local_cost(age: Array, energy: Array) -> Array:
    """The cost of a step, congestion aside, from the state before the move."""
    return np.asarray(age + np.maximum(-energy, 0))


def draws(source: Energy, slot: int = 0) -> tuple[Array, Array]:
    """The chance of each level given what the state remembers, and where that memory starts."""
    if isinstance(source, MarkovChain):
        matrices = source.by_slot or [source.transitions]
        return np.array(matrices[slot % len(matrices)]), np.array(source.start)
    return np.full((1, len(source.levels)), 1 / len(source.levels)), np.ones(1)
