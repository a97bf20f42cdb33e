"""The true cost that PPO and DQN reach with their defaults: `python -m benchmarks deep_quality`."""

import argparse
import json
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dcc import ConstraintCoordinator
from dcc.envs import TaskOffloading

ROOT = Path(__file__).parents[1]
CASES = ("fleet-10:1", "fleet-20:1", "fleet-20:2")


def run(learner: str, problem: TaskOffloading, seed: int) -> tuple[float, float, float]:
    """The cost, the most that an agent is over its budget, and the CPU seconds."""
    start = time.process_time()
    result = ConstraintCoordinator(problem, learner, seed=seed).fit()
    excess = result.clock.overall(result.usage - result.theta).max()
    return result.cost, excess, time.process_time() - start


def main(argv: Sequence[str] = ()) -> None:
    reference = json.loads((ROOT / "tests" / "data" / "reference.json").read_text())["fleets"]
    optimum = {
        f"{Path(case['fleet']).stem}:{case['alpha']:g}": case["best_found"]["mean_field_cost"]
        for case in reference
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--learners", nargs="+", default=["ppo", "dqn"])
    parser.add_argument("--cases", nargs="+", default=CASES, choices=optimum, help="fleet:alpha")
    parser.add_argument("--seeds", type=int, default=3, help="how many, from 0 up")
    arguments = parser.parse_args(argv)
    print("learner  case          mean cost  paper's optimum  over budget  CPU s  each seed")
    for learner in arguments.learners:
        for case in arguments.cases:
            name, alpha = case.split(":")
            path = ROOT / "examples" / "fleets" / f"{name}.csv"
            problem = TaskOffloading.from_csv(path, alpha=float(alpha))
            runs = [run(learner, problem, seed) for seed in range(arguments.seeds)]
            costs, excess, seconds = np.transpose(runs)
            print(
                f"{learner:9}{case:13}{costs.mean():10.3f}{optimum[case]:17.3f}{excess.max():13.3f}"
                f"{seconds.mean():7.0f}  {' '.join(f'{cost:.3f}' for cost in costs)}",
                flush=True,
            )
