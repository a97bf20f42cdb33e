"""Batches of environments, spread over the processes of a Gymnasium `AsyncVectorEnv`.

That has a process for each environment, and a run has thousands. So each of its environments is a
host, which steps a share of every batch. Processes are forked: a script then needs no guard, and
an environment no pickling.
"""

import itertools
import multiprocessing.util
import os
import pickle
import signal
import sys
import traceback
import weakref
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from dcc.arrays import Array
from dcc.envs.gym_batch import GymBatch, Layout, Seen
from dcc.errors import TrainingError


class Workers:
    """`count` processes, which last as long as this object does."""

    def __init__(self, layout: Layout, count: int) -> None:
        self.count, self._owner = count, os.getpid()
        hosts = [partial(_Host, layout, number, self._owner) for number in range(count)]
        self._hosts = gym.vector.AsyncVectorEnv(
            hosts, shared_memory=False, context="fork", daemon=False
        )
        self.numbers = itertools.count()
        self.dropped: list[int] = []  # batches whose environments the hosts may use again
        multiprocessing.util.Finalize(self, self._hosts.close, exitpriority=10)

    @property
    def usable(self) -> bool:
        return not self._hosts.closed and self._owner == os.getpid()

    def ask(self, batch: int, method: str, given: Array, patience: float | None) -> Seen:
        """Have each host call that method on its share of the rows `given`, within some seconds."""
        dropped = [self.dropped.pop() for _ in range(len(self.dropped))]
        shares = np.array_split(given, self.count)
        try:
            self._hosts.call_async("serve", batch, method, shares, dropped)
            answers = self._hosts.call_wait(patience)
        except BaseException as error:
            self.kill()
            if isinstance(error, EOFError | OSError):
                raise TrainingError(
                    "A process that steps environments has died. To see why, give the problem "
                    "processes = 1"
                ) from error
            raise
        for answer in answers:
            if isinstance(answer, Exception):
                raise answer
        return {key: np.concatenate([answer[key] for answer in answers]) for key in answers[0]}

    def close(self) -> None:
        """End the processes, once they have closed their environments."""
        self._hosts.close()

    def kill(self) -> None:
        self._hosts.closed = True
        for process in self._hosts.processes:
            process.kill()
            process.join()


class SpreadBatch:
    """As `GymBatch`, on `workers`."""

    def __init__(self, workers: Workers, places: Array, patience: float | None = None) -> None:
        self._ask = partial(workers.ask, number := next(workers.numbers), patience=patience)
        weakref.finalize(self, workers.dropped.append, number)
        self.seen = self._ask("start", places)

    def step(self, actions: Array) -> None:
        self.seen = self._ask("step", actions)

    def reset(self, which: Array) -> None:
        self.seen = self._ask("reset", which)


class _Host(gym.Env[Any, Any]):
    action_space = observation_space = gym.spaces.Discrete(1)

    def __init__(self, layout: Layout, number: int, parent: int) -> None:
        self._layout, self._number, self._forked = layout, number, os.getpid() != parent
        self._batches: dict[int, GymBatch] = {}
        if not self._forked:  # Gymnasium makes one just to read its spaces
            return
        _outlast_signals()
        torch.set_num_threads(1)
        # Environments that draw from a global generator must not all draw the same.
        np.random.seed([np.random.randint(2**31), number])
        torch.default_generator.manual_seed(np.random.randint(2**31))
        self._parents = [kind.spare for kind in layout.kinds]  # neither to use nor to destroy
        for kind in layout.kinds:
            kind.spare = []

    def serve(
        self, batch: int, method: str, shares: list[Array], dropped: list[int]
    ) -> Seen | Exception:
        for number in dropped:
            self._batches.pop(number, None)
        try:
            if method == "start":
                self._batches[batch] = GymBatch(self._layout, shares[self._number])
            else:
                getattr(self._batches[batch], method)(shares[self._number])
        except Exception as error:  # which Gymnasium would answer by ending this process
            return _portable(error)
        return self._batches[batch].seen

    def close(self) -> None:
        self._batches.clear()
        for kind in self._layout.kinds if self._forked else ():
            for env in kind.spare:
                env.close()
        if self._forked and sys.exc_info()[0] in (BrokenPipeError, EOFError):
            os._exit(1)  # the parent was killed, and a traceback from each host would say nothing


def _outlast_signals() -> None:
    """Let the parent finish its round. Not by SIG_IGN, which programs started here would inherit.

    A second SIGTERM ends this process, as it does the parent. That also stops numba's parallel
    loops, which in a fork raise SIGTERM and return without their results.
    """
    signal.signal(signal.SIGINT, lambda *_: None)
    signal.signal(signal.SIGTERM, lambda *_: signal.signal(signal.SIGTERM, signal.SIG_DFL))


def _portable(error: Exception) -> Exception:
    """`error` as the parent can receive it, with a note of where it arose."""
    where = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"In a process that steps environments:\n{where}")
    return error
