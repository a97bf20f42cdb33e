"""Two Ray workers against one process, with and without a worker killed in the third round."""

import argparse
import time
from collections.abc import Sequence
from typing import Any

import torch

from dcc import Callback, ConstraintCoordinator
from dcc.callbacks import LearnEvent, StartEvent
from dcc.envs import TaskOffloading
from dcc.pool.cluster import connect


class KillOne(Callback):
    def on_start(self, event: StartEvent) -> None:
        self._trainer: Any = event.trainer

    def on_learn(self, event: LearnEvent) -> None:
        if event.round == 3 and self._trainer is not None:
            import ray

            ray.kill(self._trainer._pool.workers[0].actor)
            self._trainer = None


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=200)
    problem = TaskOffloading.random(parser.parse_args(argv).devices)
    runs: dict[str, dict[str, Any]] = {
        "one process": {},
        "two workers": {"workers": 2},
        "two workers, one killed": {"workers": 2, "callbacks": [KillOne()]},
    }
    ConstraintCoordinator(TaskOffloading.random(2), "model-based", rounds=2).fit()  # start-up
    first = None
    with connect(None):
        for name, settings in runs.items():
            start = time.perf_counter()
            result = ConstraintCoordinator(problem, "model-based", **settings).fit()
            seconds, table = (
                time.perf_counter() - start,
                result.policy.state_dict()["probabilities"],
            )
            first = first or (seconds, table)
            print(
                f"{name:24} {seconds:5.1f} s, {seconds / first[0]:.2f}x; cost {result.cost:.6f}; "
                f"same policy: {torch.equal(table, first[1])}",
                flush=True,
            )
