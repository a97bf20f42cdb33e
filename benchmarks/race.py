"""How much sooner DCC reaches the best cost of a MAPPO peer: `python -m benchmarks race`.

Everyone trains on fleet-20 on one core. Times are CPU time, without start-up and without the exact
evaluations that this benchmark adds.
"""

import argparse
import logging
from collections.abc import Sequence
from typing import Any

import torch

from benchmarks.peers import benchmarl
from benchmarks.peers.common import Progress, Stopwatch, exact_cost, fleet, one_core
from benchmarks.peers.torchrl_loop import StockPPO
from dcc import Callback, ConstraintCoordinator
from dcc.envs import TaskOffloading
from dcc.learners.deep_settings import PPOSettings
from dcc.training.events import RoundEvent, StartEvent

FLEET = "fleet-20"
OURS: dict[str, dict[str, Any]] = {
    "model-based": {"learner": "model-based"},
    "q-learning": {"learner": "q-learning"},
    "model-based, 12 slots": {"learner": "model-based", "slots": 12},
}


class Track(Callback):
    """Notes the time and the exact cost after each round."""

    def on_start(self, event: StartEvent) -> None:
        self.progress: list[Progress] = []
        self.watch = Stopwatch()

    def on_round(self, event: RoundEvent) -> None:
        seconds = self.watch.seconds
        with self.watch.paused():
            self.progress.append(Progress(seconds, event.learning_steps, event.cost))


def ours(problem: TaskOffloading, settings: dict[str, Any]) -> list[Progress]:
    ConstraintCoordinator(problem, **settings, steps=2000, rounds=2).fit()  # loads compiled code
    track = Track()
    result = ConstraintCoordinator(problem, **settings, callbacks=[track]).fit()
    # A run refines its policies after the last round. That time includes its own exact evaluation.
    return [*track.progress, Progress(track.watch.seconds, result.learning_steps, result.cost)]


def stock_mappo(problem: TaskOffloading, seconds: float) -> list[Progress]:
    torch.manual_seed(0)
    peer = StockPPO(problem, PPOSettings(), centralised=True)
    training, watch = peer.train(), Stopwatch()
    progress: list[Progress] = []
    while not progress or watch.seconds < seconds:
        next(training)
        now, steps = watch.seconds, (len(progress) + 1) * peer.settings.batch_steps
        with watch.paused():
            progress.append(Progress(now, steps, exact_cost(problem, peer.logits)))
    return progress


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10, help="that the peer trains for")
    parser.add_argument(
        "--peer", choices=["benchmarl", "torchrl"], help="by default BenchMARL, if it is installed"
    )
    arguments = parser.parse_args(argv)
    installed = benchmarl.PYTHON.exists()
    peer = arguments.peer or ("benchmarl" if installed else "torchrl")
    if peer == "benchmarl" and not installed:
        parser.error(benchmarl.MISSING)
    logging.getLogger("torchrl").setLevel(logging.WARNING)
    problem, seconds = fleet(FLEET), 60 * arguments.minutes
    with one_core():
        runs = {name: ours(problem, settings) for name, settings in OURS.items()}
        if peer == "benchmarl":
            theirs = benchmarl.train("mappo", FLEET, seconds)
        else:
            theirs = stock_mappo(problem, seconds)
    goal = min(theirs, key=lambda at: at.cost)
    print(
        f"MAPPO ({peer}) took {theirs[-1].steps:,} steps in {theirs[-1].seconds:.0f} s. "
        f"Its best cost was {goal.cost:.4f}, after {goal.seconds:.1f} s."
    )
    for name, progress in runs.items():
        best = min(progress, key=lambda at: at.cost)
        if reached := next((at for at in progress if at.cost <= goal.cost), None):
            outcome = f"after {reached.seconds:.2f} s, {goal.seconds / reached.seconds:.0f}x sooner"
        else:
            passed = next(at for at in theirs if at.cost <= best.cost)
            outcome = f"never; the peer passed it after {passed.seconds:.1f} s"
        print(f"{name:22} best {best.cost:.4f} ({best.seconds:.2f} s); as good as MAPPO: {outcome}")
