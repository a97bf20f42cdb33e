"""Agent-steps a second of our PPO and DQN and of the peers: `python -m benchmarks deep`.

All run on one core, on 50 devices, with our default networks, batches, minibatches and epochs.
"""

import argparse
import itertools
import logging
from collections.abc import Iterator, Sequence

import torch

from benchmarks.peers import benchmarl, sb3
from benchmarks.peers.common import EPISODE_STEPS, Stopwatch, fleet, one_core
from benchmarks.peers.torchrl_loop import StockPPO, stock_dqn
from dcc.agents.local_env import LocalEnv
from dcc.envs import TaskOffloading
from dcc.learners import DQNLearner, PPOLearner

FLEET = "fleet-50"
PRICE = 10.0  # about where training ends on this fleet
SB3_AGENTS = 5  # its models take turns, so a few of them have the same rate as 50


def ours(problem: TaskOffloading, learner: PPOLearner | DQNLearner) -> Iterator[None]:
    """Each turn collects one batch and learns from it."""
    learner.setup(LocalEnv(problem), seed=0)
    price = torch.full((problem.n_agents, 1, 1), PRICE)
    for seed in itertools.count():
        learner.learn(price, learner.batch_steps, seed)
        yield


def batches_a_second(training: Iterator[None], seconds: float) -> float:
    next(training)  # the first batch pays for compiling and allocating
    watch, batches = Stopwatch(), 0
    while watch.seconds < seconds:
        next(training)
        batches += 1
    return batches / watch.seconds


def benchmarl_batches_a_second(algorithm: str, seconds: float) -> float:
    first, *_, last = benchmarl.train(algorithm, FLEET, seconds + 5)
    return (last.steps / first.steps - 1) / (last.seconds - first.seconds)


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=4, help="to time each contender for")
    seconds = parser.parse_args(argv).seconds
    logging.getLogger("torchrl").setLevel(logging.WARNING)
    problem = fleet(FLEET)
    n = problem.n_agents
    ppo, dqn = PPOLearner(episode_steps=EPISODE_STEPS), DQNLearner(episode_steps=EPISODE_STEPS)
    print(f"{'':5}{'':30}{'agent-steps/s':>14}{'ours / theirs':>15}")
    for name, learner, stock in (
        ("PPO", ppo, StockPPO(problem, ppo).train()),
        ("DQN", dqn, stock_dqn(problem, dqn)),
    ):
        with one_core():
            each = sb3.per_agent(problem, learner, range(SB3_AGENTS), PRICE)
            rates = {
                "DCC": n * batches_a_second(ours(problem, learner), seconds),
                "TorchRL, stock loop": n * batches_a_second(stock, seconds),
                "Stable-Baselines3 per agent": SB3_AGENTS * batches_a_second(each, seconds),
            }
        if learner is ppo and benchmarl.PYTHON.exists():
            for algorithm in ("ippo", "mappo"):
                rate = n * benchmarl_batches_a_second(algorithm, seconds)
                rates[f"BenchMARL {algorithm.upper()}"] = rate
        for who, rate in rates.items():
            print(f"{name:5}{who:30}{rate * learner.batch_steps:14,.0f}{rates['DCC'] / rate:15.1f}")
    if not benchmarl.PYTHON.exists():
        print(benchmarl.MISSING)
