"""Gymnasium's Taxi as a finite model, from its own table: taxis that share the roads.

python toy_text.py
"""

import dcc
from dcc.envs import GymProblem

DRIVING = [0, 1, 2, 3]

if __name__ == "__main__":
    problem = GymProblem("Taxi-v4", DRIVING, devices=8, congestion={"scale": 0.2}, finite=True)
    dcc.check_problem(problem)
    result = dcc.ConstraintCoordinator(problem, "model-based").fit()
    print(f"cost {result.cost:.3f}, bound {result.lower_bound:.3f}")
