"""How soon each method comes within fixed gaps of the lower bound: `python -m benchmarks race`.

Everyone trains on one random fleet of 20, on one core. Times are CPU time, without start-up and
without the exact evaluations that this benchmark adds. Ours run with their defaults to their end.
"""

import argparse
import logging
import math
import statistics
import warnings
from collections.abc import Sequence
from typing import Any

import torch

from benchmarks.peers import benchmarl
from benchmarks.peers.common import Progress, Stopwatch, exact_cost, fleet, one_core
from benchmarks.peers.torchrl_loop import StockPPO
from dcc import Callback, plugins
from dcc.envs import TaskOffloading
from dcc.exact import step_price_bound
from dcc.learners.deep_settings import PPOSettings
from dcc.training.events import RoundEvent, StartEvent

FLEET = "new-20"
GAPS = (0.15, 0.10, 0.075, 0.05)

TABLES: dict[str, tuple[str, dict[str, Any]]] = {
    "iql": ("iql", {}),
    "one-price": ("one-price", {}),
    "dcc, q-learning": ("dcc", {}),
    "dcc, model-based": ("dcc", {"learner": "model-based"}),
}
NETWORKS: dict[str, tuple[str, dict[str, Any]]] = {
    "dcc, dqn": ("dcc", {"learner": "dqn"}),
    "dcc, ppo": ("dcc", {"learner": "ppo"}),
    "qmix": ("qmix", {}),
    "mappo": ("mappo", {}),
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


def ours(problem: TaskOffloading, method: str, **settings: Any) -> list[Progress]:
    trainer, track = plugins.find("method", method), Track()
    with warnings.catch_warnings(action="ignore"):
        trainer(problem, **settings, steps=2000, rounds=2).fit()  # loads compiled code
    result = trainer(problem, **settings, callbacks=[track]).fit()
    # DCC refines its policies after the last round. That time includes its own exact evaluation.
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


def row(name: str, runs: Sequence[Sequence[Progress]], bound: float) -> str:
    """The seconds to each gap, the least gap and the whole time, as medians over the `runs`."""

    def seconds(run: Sequence[Progress], gap: float) -> float:
        return next((at.seconds for at in run if at.cost <= bound * (1 + gap)), math.inf)

    times = [statistics.median(seconds(run, gap) for run in runs) for gap in GAPS]
    least = statistics.median(min(at.cost for at in run) for run in runs) / bound - 1
    whole = statistics.median(run[-1].seconds for run in runs)
    cells = "".join(f"{time:9.3g}" if time < math.inf else f"{'-':>9}" for time in times)
    return f"{name:20}{cells}{least:11.1%}{whole:11.3g}{len(runs):7}"


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10, help="that the peer trains for")
    parser.add_argument(
        "--peer", choices=["benchmarl", "torchrl"], help="by default BenchMARL, if it is installed"
    )
    parser.add_argument("--seeds", type=int, default=3, help="for the tables; networks have one")
    arguments = parser.parse_args(argv)
    installed = benchmarl.PYTHON.exists()
    peer = arguments.peer or ("benchmarl" if installed else "torchrl")
    if peer == "benchmarl" and not installed:
        parser.error(benchmarl.MISSING)
    logging.getLogger("torchrl").setLevel(logging.WARNING)
    problem, seconds = fleet(FLEET), 60 * arguments.minutes
    bound = step_price_bound(problem)
    gaps = "".join(f"{gap:9.1%}" for gap in GAPS)
    print(f"{'seconds to a gap of':20}{gaps}  least gap  whole run  seeds")
    with one_core():
        for entrants, seeds in ((TABLES, arguments.seeds), (NETWORKS, 1)):
            for name, (method, settings) in entrants.items():
                runs = [ours(problem, method, seed=seed, **settings) for seed in range(seeds)]
                print(row(name, runs, bound), flush=True)
        if peer == "benchmarl":
            theirs = benchmarl.train("mappo", FLEET, seconds)
        else:
            theirs = stock_mappo(problem, seconds)
    print(row(f"mappo, {peer}", [theirs], bound))
