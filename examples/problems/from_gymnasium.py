"""A problem from Gymnasium's Blackjack, unchanged: players who wait for one dealer to hit them.

python from_gymnasium.py
dcc train gymnasium.toml
"""

import dcc
from dcc.envs import GymProblem

HIT = 1


def waiting(load):
    return 0.02 * (load - 1)


if __name__ == "__main__":
    problem = GymProblem("Blackjack-v1", using=[HIT], devices=2, congestion=waiting)
    dcc.check_problem(problem)
    learner = {"name": "ppo", "batch_steps": 512, "minibatch_steps": 128}
    result = dcc.ConstraintCoordinator(problem, learner, steps=6_000, rounds=3, episodes=8).fit()
    print(f"cost {result.cost:.4f} +- {result.evaluation.interval:.4f}")
