"""A problem on batched tensors: cold stores whose compressors share one feeder.

python from_subclass.py
dcc train --problem from_subclass:ColdStores --devices 4
"""

import torch

import dcc


class ColdStores(dcc.SharedResourceProblem):
    """The state [N, B] is each store's temperature, in degrees Celsius. Food spoils above 4."""

    evaluation_episodes = 200

    def __init__(self, devices: int = 4, outside: float = 20.0) -> None:
        # Kept under their own names, so that a run folder can store them.
        self.devices, self.outside = devices, outside
        self.leak = torch.linspace(0.02, 0.05, devices)[:, None]
        super().__init__(
            agents=devices,
            actions=["rest", "cool"],
            uses=[0, 1],
            congestion={"feeder": lambda load: load / devices},
        )

    def reset(self, copies, generator):
        return 6 * torch.rand(self.n_agents, copies, generator=generator)

    def step(self, state, action, generator):
        cost = (state - 4).clamp(min=0)  # congestion is added for you
        door = 0.5 * torch.rand(state.shape, generator=generator)
        return state + self.leak * (self.outside - state) + door - 3 * action, cost

    def observe(self, state):
        return (state[..., None] - 4) / 4

    def legal(self, state):
        return torch.stack([torch.ones_like(state, dtype=torch.bool), state > 0], dim=-1)


if __name__ == "__main__":
    problem = ColdStores()
    dcc.check_problem(problem)
    result = dcc.ConstraintCoordinator(problem, "dqn", steps=30_000, rounds=6, episodes=32).fit()
    print(f"cost {result.cost:.3f} +- {result.evaluation.interval:.3f}")
