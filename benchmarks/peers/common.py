"""What all peers share: the fleet, its exact cost, and a clock that counts only training."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numba
import torch
from tensordict import TensorDict, TensorDictBase
from torch import Tensor

from dcc.agents.local_env import LocalEnv
from dcc.agents.policy import GreedyPolicy, TablePolicy
from dcc.envs import TaskOffloading
from dcc.joint.evaluation import evaluate
from dcc.joint.torchrl_env import TorchRLEnv

ROOT = Path(__file__).parents[2]
EPISODE_STEPS = 32  # for everyone. Short episodes suit the discount, and make for wide batches.
NEW_SEED = 2000  # no default was tuned on the random fleets from here on


def fleet(name: str) -> TaskOffloading:
    """An example fleet, or as "new-20" a random one of that size that nothing was tuned on."""
    if name.startswith("new-"):
        return TaskOffloading.random(int(name[4:]), NEW_SEED, horizon=EPISODE_STEPS)
    path = ROOT / "examples" / "fleets" / f"{name}.csv"
    return TaskOffloading.from_csv(path, horizon=EPISODE_STEPS)


class PeerEnv(TorchRLEnv):
    """Our TorchRL view with rewards near 0, which the peers do not arrange for themselves."""

    def __init__(self, problem: TaskOffloading, copies: int, common: bool = False) -> None:
        super().__init__(problem, copies)
        self.common = common

    def _step(self, tensordict: TensorDictBase) -> TensorDict:
        step = super()._step(tensordict)
        reward = step["agents", "reward"]
        if self.common:
            reward = reward.mean(1, keepdim=True).expand_as(reward)
        return step.set(("agents", "reward"), (reward + 2.5) / 2.5)


class Progress(NamedTuple):
    """Where training stands."""

    seconds: float
    steps: int  # of each agent
    cost: float


class Stopwatch:
    """CPU time since its making, less the time spent `paused`."""

    def __init__(self) -> None:
        self._start = time.process_time()

    @property
    def seconds(self) -> float:
        return time.process_time() - self._start

    @contextmanager
    def paused(self) -> Iterator[None]:
        before = time.process_time()
        yield
        self._start += time.process_time() - before


@contextmanager
def one_core() -> Iterator[None]:
    """Run on one thread, so that CPU time is the time that a free core would take."""
    compiled, tensors = numba.get_num_threads(), torch.get_num_threads()
    numba.set_num_threads(1)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        numba.set_num_threads(compiled)
        torch.set_num_threads(tensors)


@torch.no_grad()
def exact_cost(problem: TaskOffloading, logits: Callable[[Tensor], Tensor]) -> float:
    """The true cost of an actor, [S, N, F] to [S, N, A]: sampled or greedy, whichever is lower."""
    states = LocalEnv(problem).every_state(0)
    scores = logits(states["observation"].transpose(0, 1)).transpose(0, 1)
    scores = scores.masked_fill(~states["action_mask"], -torch.inf)[:, None]
    policies = TablePolicy(scores.softmax(-1)), GreedyPolicy(-scores)
    return min(evaluate(problem, policy).cost for policy in policies)
