"""Many Gymnasium environments behind one `Simulator`, in this process or on all cores."""

import math
import multiprocessing
import sys
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcc.arrays import Array
from dcc.envs.gym_batch import GymBatch, Layout
from dcc.envs.gym_trial import fault_of_forks
from dcc.envs.gym_workers import SpreadBatch, Workers
from dcc.errors import warn
from dcc.machine import cores
from dcc.problem.simulator import Simulator
from dcc.seeding import derive_seed

_SLOW_STEP, _SLOW_BATCH = 150e-6, 2e-3  # seconds


class Stepper:
    """Chooses where a batch runs. Each environment has its own seed, so results are the same.

    Unless `processes` says otherwise, a batch is spread once it is seen to repay that, and a
    trial gives the same results. But a user's own quick environments stay here, where they can
    keep counts and be debugged.
    """

    def __init__(self, layout: Layout, processes: int | None) -> None:
        self._layout, self._processes = layout, processes
        self._workers: Workers | None = None
        self.seconds = math.inf  # the least that one environment's step was seen to take
        if (processes or 1) > 1 and sys.platform != "linux":
            warn("processes needs Linux, so the environments step in this process.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_workers": None}

    def batch(self, places: Array) -> GymBatch | SpreadBatch:
        count = self._processes or (cores() if self._repays(len(places)) else 1)
        can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
        if count == 1 or len(places) < 2 or not can_fork:
            return GymBatch(self._layout, places)
        if self._workers is None or not self._workers.usable:
            self._workers = self._forked(count)
        if self._workers is None:
            self._processes = 1
            return GymBatch(self._layout, places)
        return SpreadBatch(self._workers, places)

    def _forked(self, count: int) -> Workers | None:
        """New processes or, with a warning, none."""
        workers = Workers(self._layout, count)
        if self._processes is None and (fault := fault_of_forks(self._layout, workers)):
            workers.close()
            warn(
                f"The environments step in this process alone, since in forked ones they {fault}. "
                f"Give the problem processes = 1 to skip this trial, or {count} to overrule it."
            )
            return None
        return workers

    def _repays(self, size: int) -> bool:
        if self.seconds == math.inf or "jax" in sys.modules or torch.cuda.is_initialized():
            return False  # those two do not survive a fork
        built_in = all(kind.is_built_in for kind in self._layout.kinds)
        return size * self.seconds > _SLOW_BATCH and (built_in or self.seconds > _SLOW_STEP)


class GymSimulator(Simulator):
    """`copies` environments for each of the fleet positions `agents`, of these `kinds`."""

    isolated = True

    def __init__(
        self, stepper: Stepper, agents: Array, kinds: Array, copies: int, seed: int
    ) -> None:
        self._stepper, self._shape = stepper, (len(agents), copies)
        seeds = [derive_seed(seed, agent, copy) >> 31 for agent in agents for copy in range(copies)]
        self._batch = stepper.batch(np.column_stack([kinds.repeat(copies), seeds]))

    def observe(self) -> dict[str, Tensor]:
        return {key: self._by_agent(x) for key, x in self._batch.seen.items() if key != "outcome"}

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        start = time.perf_counter()
        self._batch.step(actions := action.flatten(0, 1).numpy(force=True))
        if isinstance(self._batch, GymBatch):
            each = (time.perf_counter() - start) / len(actions)
            self._stepper.seconds = min(self._stepper.seconds, each)
        reward, terminated, truncated = self._by_agent(self._batch.seen["outcome"]).unbind(-1)
        return -reward, terminated.bool(), truncated.bool()

    def reset(self, which: Tensor) -> None:
        self._batch.reset(which.flatten().numpy())

    def _by_agent(self, rows: Array) -> Tensor:
        return torch.from_numpy(rows.reshape(*self._shape, rows.shape[1]).copy())
