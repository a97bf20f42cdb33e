"""The compiled Q-learning loop against plain Python, and a whole run against that loop."""

import argparse
import bisect
import cProfile
import itertools
import pstats
import random
import time
from collections.abc import Callable, Sequence

import numba
import torch

from benchmarks.quality import ROOT
from benchmarks.scale import measured
from dcc import ConstraintCoordinator, LocalEnv, LocalModel
from dcc.envs import TaskOffloading
from dcc.exact import bound
from dcc.learners import QLearner

FLEET = ROOT / "examples/fleets/fleet-50.csv"
PRICE = 3.0


def plain_q_learning(model: LocalModel, steps: int) -> None:
    """The same algorithm in careful Python: lists, and no NumPy in the loop."""
    legal = [row.nonzero()[0].tolist() for row in model.legal]
    cost, starts = model.cost.tolist(), model.start.cumsum().tolist()
    bounds = list(itertools.pairwise(model.transitions.indptr))
    successors = [model.transitions.indices[a:b].tolist() for a, b in bounds]
    chances = [model.transitions.data[a:b].cumsum()[:-1].tolist() for a, b in bounds]
    q, visits = [[0.0] * 3 for _ in cost], [[0] * 3 for _ in cost]
    rng, state = random.Random(0), 0
    for step in range(steps):
        if step % 20 == 0:
            state = bisect.bisect(starts, rng.random() * starts[-1])
        if rng.random() < 0.3:
            action = rng.choice(legal[state])
        else:
            action = min(legal[state], key=q[state].__getitem__)
        pair = 3 * state + action
        after = successors[pair][bisect.bisect(chances[pair], rng.random())]
        target = cost[state][action] + PRICE * (action == 2)
        target += 0.95 * min(q[after][a] for a in legal[after])
        rate = max(1 / (1 + 0.05 * visits[state][action]), 0.002)
        q[state][action] += rate * (target - q[state][action])
        visits[state][action] += 1
        state = after


def best_time(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        bound._KNOWN.clear()  # or only the first run would work out its bound
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def overhead(problem: TaskOffloading) -> float:
    """A run's time over the time in its loops: learning, and also measuring and refining."""
    with cProfile.Profile() as profile:
        ConstraintCoordinator(problem).fit()
    times = pstats.Stats(profile).get_stats_profile()
    return times.total_tt / times.func_profiles["_waited_for"].cumtime


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="the fastest counts")
    repeats = parser.parse_args(argv).repeats
    problem, steps, learner = TaskOffloading.from_csv(FLEET), QLearner.default_steps, QLearner()
    ConstraintCoordinator(problem, steps=2000, rounds=2).fit()  # start-up: loads compiled code

    def bare() -> None:
        learner.setup(LocalEnv(problem), 0)
        learner.learn(torch.full((problem.n_agents, 1, 1), PRICE), steps, 0)

    def plain() -> None:
        for agent in range(10):
            plain_q_learning(problem.model.of(agent), 100_000)

    python_rate, whole = 1e6 / best_time(plain, repeats), {}
    print(f"plain Python: {python_rate / 1e6:.2f}M agent-steps a second")
    for cores in range(1, min(2, numba.get_num_threads()) + 1):
        numba.set_num_threads(cores)
        loop = best_time(bare, repeats)
        whole[cores] = best_time(lambda: ConstraintCoordinator(problem).fit(), repeats)
        rate = steps * problem.n_agents / loop
        print(
            f"{cores} core(s): compiled loop {rate / 1e6:.1f}M a second, {rate / python_rate:.0f}x "
            f"Python; fleet-50 takes {whole[cores]:.2f} s, {whole[cores] / loop:.2f}x the loop's "
            f"{loop:.2f} s; speed-up {whole[1] / whole[cores]:.2f}x"
        )
        print(f"  the run takes {overhead(problem):.2f}x the time of all its compiled loops")
    seconds, peak, _ = measured(ROOT, "--fleet", str(FLEET))
    print(f"dcc train on fleet-50, start-up and W&B included: {seconds:.1f} s, {peak:.2f} GiB")
