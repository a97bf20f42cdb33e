"""Agent-steps a second of our PPO and DQN and of the peers: `python -m benchmarks deep`.

All run on one core, on 50 agents, with our default networks, batches, minibatches and epochs.
They take turns, and a ratio is the median of the turns'.
"""

import argparse
import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from benchmarks.peers import benchmarl, sb3
from benchmarks.peers.common import EPISODE_STEPS, Stopwatch, fleet, one_core
from benchmarks.peers.torchrl_loop import StockPPO, stock_dqn
from dcc import SharedResourceProblem
from dcc.agents.local_env import LocalEnv
from dcc.envs import EVCharging
from dcc.learners import DQNLearner, PPOLearner

FLEET = "fleet-50"
PRICE = 10.0  # about where training ends on this fleet
SB3_AGENTS = 5  # its models take turns, so a few of them have the same rate as 50


def ours(problem: SharedResourceProblem, learner: PPOLearner | DQNLearner) -> Iterator[None]:
    """Each turn collects one batch and learns from it."""
    learner.setup(LocalEnv(problem), seed=0)
    price = torch.full((problem.n_agents, 1, 1), PRICE)
    for seed in itertools.count():
        learner.learn(price, learner.batch_steps, seed)
        yield


def batches_a_second(training: Iterator[None], seconds: float) -> float:
    watch, batches = Stopwatch(), 0
    while watch.seconds < seconds:
        next(training)
        batches += 1
    return batches / watch.seconds


def benchmarl_batches_a_second(algorithm: str, seconds: float) -> float:
    first, *_, last = benchmarl.train(algorithm, FLEET, seconds + 5)
    return (last.steps / first.steps - 1) / (last.seconds - first.seconds)


def contenders(problem: SharedResourceProblem, learner: Any, flags: Any) -> dict[str, Any]:
    """Each one's training, and the agents that it trains."""
    n, found = problem.n_agents, {}
    stock = (
        StockPPO(problem, learner).train()
        if isinstance(learner, PPOLearner)
        else stock_dqn(problem, learner)
    )
    found["TorchRL, stock loop"] = stock, n
    for precision in ("float32", "bfloat16"):
        for compiled in (False, True)[: 1 + flags.compile]:
            variant = replace(learner, precision=precision, compile=compiled)
            found[f"DCC, {precision}{', compiled' * compiled}"] = ours(problem, variant), n
    each = sb3.per_agent(problem, learner, range(SB3_AGENTS), PRICE)
    return found | {"Stable-Baselines3 per agent": (each, SB3_AGENTS)}


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1, help="of a turn, at least")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--compile", action="store_true", help="also try torch.compile")
    flags = parser.parse_args(argv)
    logging.getLogger("torchrl").setLevel(logging.WARNING)
    problems = {"ev-charging": EVCharging(devices=50, horizon=EPISODE_STEPS), FLEET: fleet(FLEET)}
    print(f"{'':48}{'agent-steps/s':>14}{'over the stock loop':>21}")
    for (place, problem), cls in itertools.product(problems.items(), (PPOLearner, DQNLearner)):
        learner, name = cls(episode_steps=EPISODE_STEPS), cls.__name__[:3]
        with one_core():
            running = contenders(problem, learner, flags)
            for training, _ in running.values():  # the first batch compiles and allocates
                next(training)
            turns = [
                [n * batches_a_second(training, flags.seconds) for training, n in running.values()]
                for _ in range(flags.turns)
            ]
        rates = dict(zip(running, np.transpose(turns), strict=True))
        for algorithm in ("ippo", "mappo") * (
            (place, name) == (FLEET, "PPO") and benchmarl.PYTHON.exists()
        ):
            rates[f"BenchMARL {algorithm.upper()}"] = 50 * benchmarl_batches_a_second(algorithm, 4)
        for who, rate in rates.items():
            ratio = np.median(rate / rates["TorchRL, stock loop"])
            steps = np.median(rate) * learner.batch_steps
            print(f"{place:13}{name:5}{who:30}{steps:14,.0f}{ratio:21.2f}", flush=True)
    if not benchmarl.PYTHON.exists():
        print(benchmarl.MISSING)
