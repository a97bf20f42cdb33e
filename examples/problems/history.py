"""Hidden state, and two choices at once: a sensor that must notice which way a level is moving.

python history.py
dcc train --problem history:Gauges --set problem.history=2
"""

import torch
from gymnasium.spaces import MultiDiscrete

import dcc


class Gauges(dcc.SharedResourceProblem):
    """The state is a level and its direction, of which the sensor sees only the first.

    It sends 0, 1 or 2 packets, and says whether the level rises. That counts if it sends any.
    """

    evaluation_episodes = 100

    def __init__(self, devices: int = 3, history: int = 1) -> None:
        self.devices, self.history = devices, history
        super().__init__(
            agents=devices,
            actions=MultiDiscrete([3, 2]),
            uses=lambda state, action: action[..., 0],
            congestion=lambda load: 0.02 * load,
            history=history,
        )

    def reset(self, copies, generator):
        level, coin = torch.rand(2, self.n_agents, copies, generator=generator)
        return torch.stack([level, (coin > 0.5).float()], dim=-1)

    def step(self, state, action, generator):
        (level, rises), (packets, says) = state.unbind(-1), action.unbind(-1)
        cost = 1.0 - ((packets > 0) & (says == rises)).float()
        rises = self.reset(state.shape[1], generator)[..., 1]
        return torch.stack([0.95 * level + rises - 0.5, rises], dim=-1), cost

    def observe(self, state):
        return state[..., :1]


if __name__ == "__main__":
    problem = Gauges(history=2)
    dcc.check_problem(problem)
    result = dcc.ConstraintCoordinator(problem, "dqn", steps=100_000, rounds=5, episodes=32).fit()
    print(f"cost {result.cost:.3f} +- {result.evaluation.interval:.3f}")
