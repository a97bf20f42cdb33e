"""The true cost that PPO and DQN reach with their defaults, beside that of tabular `iql`."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dcc import ConstraintCoordinator
from dcc.baselines.iql import IQL
from dcc.envs import TaskOffloading

FLEETS = Path(__file__).parents[1] / "examples" / "fleets"
CASES = ("fleet-10:1", "fleet-20:1", "fleet-20:2")


def run(learner: str, problem: TaskOffloading, seed: int) -> tuple[float, float]:
    """The cost, and the CPU seconds."""
    start = time.process_time()
    if learner == "iql":
        result = IQL(problem, seed=seed).fit()
    else:
        result = ConstraintCoordinator(problem, learner, seed=seed).fit()
    return result.cost, time.process_time() - start


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--learners", nargs="+", default=["ppo", "dqn", "iql"])
    parser.add_argument("--cases", nargs="+", default=CASES, help="fleet:alpha")
    parser.add_argument("--seeds", type=int, default=3, help="how many, from 0 up")
    arguments = parser.parse_args(argv)
    print("learner  case          mean cost  CPU s  each seed")
    for learner in arguments.learners:
        for case in arguments.cases:
            name, alpha = case.split(":")
            problem = TaskOffloading.from_csv(FLEETS / f"{name}.csv", alpha=float(alpha))
            runs = [run(learner, problem, seed) for seed in range(arguments.seeds)]
            costs, seconds = np.transpose(runs)
            print(
                f"{learner:9}{case:13}{costs.mean():10.3f}{seconds.mean():7.0f}  "
                + " ".join(f"{cost:.3f}" for cost in costs),
                flush=True,
            )
