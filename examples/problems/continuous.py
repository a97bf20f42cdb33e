"""Continuous actions: Gymnasium's pendulums, unchanged, whose motors share a power supply.

python continuous.py
dcc train continuous.toml
"""

import dcc
from dcc.envs import GymProblem


def torque(observation, action):
    return abs(action[0])


if __name__ == "__main__":
    problem = GymProblem("Pendulum-v1", uses=torque, idle=0, devices=2, capacity=3)
    problem.evaluation_episodes = 16
    dcc.check_problem(problem)
    result = dcc.ConstraintCoordinator(problem, steps=50_000, rounds=5).fit()
    print(f"cost {result.cost:.2f} +- {result.evaluation.interval:.2f}, peak {result.loads.peak}")
