"""Problems small enough to work out by hand, for the tests of views and plugins."""

import torch

from dcc import PowerCongestion, SharedResourceProblem
from dcc.envs import Device, TaskOffloading, Uniform


def small_fleet(names=("roof-1", "roof-2", "cellar"), **settings):
    devices = [
        Device(name, Uniform(0, 1 + number % 2), Uniform(1, 4), battery=3, max_age=5)
        for number, name in enumerate(names)
    ]
    return TaskOffloading(devices, **settings)


class Countdown(SharedResourceProblem):
    """Agent i ends after i + 1 steps, at a cost of 1 each. It has no finite model."""

    def __init__(self, agents: int = 3, horizon: int = 5):
        self.agents = agents
        super().__init__(
            agents=agents,
            actions=["rest", "use"],
            uses=[0, 1],
            congestion=PowerCongestion(),
            horizon=horizon,
        )

    def reset(self, copies, generator):
        return torch.arange(1.0, self.n_agents + 1)[:, None].repeat(1, copies)

    def step(self, state, action, generator):
        return state - 1, torch.ones_like(state)

    def terminated(self, state):
        return state <= 0
