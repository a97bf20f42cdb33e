"""Offloading devices that live through their measured traces, all under the same sky."""

import numpy as np
import torch
from torch import Tensor

from dcc.arrays import Array
from dcc.envs.offloading.device import Device, draws, local_cost
from dcc.envs.offloading.energy import Energy, MarkovChain
from dcc.errors import InputError
from dcc.problem.finite import FiniteProblem
from dcc.problem.simulator import Simulator


class Replay(FiniteProblem):
    """`problem` with another simulator. Its tables serve only to number and show the states."""

    def __init__(self, problem: FiniteProblem, devices: tuple[Device, ...]) -> None:
        vars(self).update(vars(problem))
        self.devices = devices
        traced = {
            source: device.name
            for device in devices
            for source in (device.harvest, device.cost)
            if isinstance(source, MarkovChain) and source.trace
        }
        lengths = {len(source.trace): name for source, name in traced.items()}
        if not lengths:
            raise InputError("There is nothing to replay: no device has a harvest_trace.")
        if len(lengths) > 1:
            (rows, name), (other_rows, other) = list(lengths.items())[:2]
            raise InputError(
                f"The trace of {name!r} has {rows:,} readings and that of {other!r} has "
                f"{other_rows:,}. A replay reads them side by side: cut them to the same period."
            )
        firsts = {source.first_slot for source in traced if source.by_slot} or {0}
        if len(firsts) > 1:
            raise InputError(
                "The traces begin at different times of day. Cut them to the same period."
            )
        self.day = max(len(source.by_slot) for source in traced) or 1
        self.rows = min(lengths) // self.day * self.day  # so that slots stay right as it wraps
        self.midnight = -firsts.pop() % self.day

    def simulator(self, copies: int, seed: int, agents: Array) -> Simulator:
        return _TraceSimulator(self, copies, seed, agents)


class _Source:
    """Gives the index of the next level of a harvest or cost: from its trace, if it has one."""

    def __init__(self, energy: Energy, rng: np.random.Generator) -> None:
        self.levels = np.asarray(energy.levels)
        self._rng = rng
        slots = range(len(getattr(energy, "by_slot", ())) or 1)
        self._following = np.array([draws(energy, slot)[0].cumsum(-1) for slot in slots])
        self._first = draws(energy)[1].cumsum(-1)
        index = {level: at for at, level in enumerate(energy.levels)}
        trace = energy.trace if isinstance(energy, MarkovChain) else ()
        self._trace = np.array([index[level] for level in trace])

    def at(self, row: Array, last: Array, step: Array | None) -> Array:
        """[n, B], for copies at `row` that remember `last` [n, B], in `step` or at the start."""
        if len(self._trace):
            return np.broadcast_to(self._trace[row], last.shape)
        cumulative = (
            self._first if step is None else self._following[step % len(self._following), last]
        )
        return np.asarray((cumulative[..., :-1] <= self._rng.random((*last.shape, 1))).sum(-1))


class _TraceSimulator(Simulator):
    def __init__(self, problem: Replay, copies: int, seed: int, agents: Array) -> None:
        self._problem = problem
        self._rng = np.random.default_rng(seed)
        self._kind = problem.model.kind[agents]
        self._groups = []
        for kind in np.unique(self._kind):
            members = np.flatnonzero(self._kind == kind)
            device = problem.devices[agents[members[0]]]
            sources = _Source(device.harvest, self._rng), _Source(device.cost, self._rng)
            self._groups.append((members, device, *sources))
        self._row, self._step = np.zeros((2, copies), int)
        self._state = np.zeros((len(agents), copies), int)
        self.reset(torch.ones(self._state.shape, dtype=torch.bool))

    def observe(self) -> dict[str, Tensor]:
        where = self._kind[:, None], self._state
        return {
            "observation": torch.from_numpy(self._problem.features.numpy()[where]),
            "action_mask": torch.from_numpy(self._problem.model.tables.legal[where]),
            "state": torch.tensor(self._state),
        }

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        self._row = (self._row + 1) % self._problem.rows
        paid = np.empty(self._state.shape, np.float32)
        for members, device, harvests, costs in self._groups:
            age, energy, last_harvest, last_cost = device.unpack(self._state[members])
            h, c = (
                harvests.at(self._row, last_harvest, self._step),
                costs.at(self._row, last_cost, self._step),
            )
            paid[members] = local_cost(age, energy)
            chosen = action.numpy()[members]
            age, energy = device.move(age, energy, chosen, harvests.levels[h], costs.levels[c])
            self._state[members] = device.pack(age, energy, h, c)
        self._step = self._step + 1
        never = torch.zeros(paid.shape, dtype=torch.bool)
        return torch.from_numpy(paid), never, never

    def reset(self, which: Tensor) -> None:
        rng, chosen = self._rng, which.numpy()
        day, midnight = self._problem.day, self._problem.midnight
        fresh_rows = midnight + day * rng.integers(self._problem.rows // day, size=len(self._row))
        self._step = np.where(chosen.all(0), 0, self._step)
        self._row = np.where(chosen.all(0), fresh_rows, self._row)
        for members, device, *sources in self._groups:
            old = self._state[members]
            age = rng.integers(1, device.max_age + 1, old.shape)
            energy = rng.integers(device.battery + 1, size=old.shape)
            h, c = (source.at(self._row, old, None) for source in sources)
            self._state[members] = np.where(chosen[members], device.pack(age, energy, h, c), old)
