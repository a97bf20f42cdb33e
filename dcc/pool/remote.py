"""Agents in shards on Ray actors, behind the same boundary as agents in this process."""

import contextlib
import copy
import os
import time
from collections.abc import Sequence
from typing import Any

from dcc.agents.local_env import LocalEnv
from dcc.arrays import State
from dcc.errors import InputError, TrainingError
from dcc.pool.cluster import connect
from dcc.pool.local import AgentPool, Call, make_group
from dcc.pool.pooling import Groups

_MOST_RESTARTS = 3  # in a row, without a finished round between them
_LATE = object()

RaySettings = tuple[int, str | None, float | None]  # workers, address and patience


class RemotePool(AgentPool):
    """Splits each learner's agents over Ray actors, started when first needed."""

    workers: list["_Worker"]
    _patience: float | None

    def __init__(self, ray: RaySettings, env: LocalEnv, groups: Groups, *rest: Any) -> None:
        workers, self._address, self._usual_patience = ray
        shards = [
            (copy.deepcopy(learner), shard)
            for learner, agents in groups
            for shard in learner._shards(agents, max(workers, 1))
        ]
        super().__init__(env, shards, *rest)

    def begin_round(self) -> None:
        # A worker that is still busy with an earlier round sits this one out.
        for worker in self.workers:
            worker.resting = worker.late = worker.late and worker.answer(0) is _LATE
        self._mark_late()

    def end_round(self) -> None:
        self._dispatch([("snapshot", ())] * len(self.workers))

    def wait(self) -> None:
        for worker in self.workers:
            worker.answer(None)
            worker.resting = worker.late = False
        self._patience = None
        self._mark_late()

    def close(self) -> None:
        for worker in self.workers:
            worker.stop()
        self._connection.close()
        self._ray, self._patience = None, self._usual_patience

    def _start(self) -> None:
        self._connection, self._ray = contextlib.ExitStack(), None
        self._patience = self._usual_patience
        threads = max(1, (os.cpu_count() or 1) // len(self.members))
        self.workers = [
            _Worker((learner, self._view(agents), self._seed, self._episodes), threads)
            for learner, agents in zip(self.learners, self.members, strict=True)
        ]

    def _states(self) -> list[State]:
        return [
            worker.state() or make_group(*copy.deepcopy(worker.arguments)).state_dict()
            for worker in self.workers
        ]

    def _load(self, states: list[State]) -> None:
        for worker, state in zip(self.workers, states, strict=True):
            worker.stop()
            worker.snapshot = state

    def _dispatch(self, calls: Sequence[Call]) -> list[Any]:
        if self._ray is None:
            self._ray = self._connection.enter_context(connect(self._address))
        for worker, call in zip(self.workers, calls, strict=True):
            if not worker.resting:
                worker.submit(self._ray, call)
        deadline = None if self._patience is None else time.monotonic() + self._patience
        answers = [w.answer_by(deadline, call) for w, call in zip(self.workers, calls, strict=True)]
        self._mark_late()
        return answers

    def _collect(self, method: str, *arguments: Any) -> list[Any]:
        for worker in self.workers:
            worker.submit(self._ray, (method, arguments))
        return [worker.answer(None) for worker in self.workers]

    def _mark_late(self) -> None:
        for worker, agents in zip(self.workers, self.members, strict=True):
            self.late[agents] = worker.late


class _Shard:
    """The actor."""

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        # What Ray hands over is read-only, and compiled loops are compiled for writable arrays.
        self._group = make_group(*copy.deepcopy(arguments))

    def call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        return getattr(self._group, method)(*arguments)

    def snapshot(self) -> tuple[None, State]:
        """The state stays in the worker's object store. Only the first value is fetched."""
        return None, self._group.state_dict()

    def restore(self, state: State) -> None:
        self._group.load_state_dict(state)


class _Worker:
    """One actor, and what it takes to replace it: its last snapshot and the calls since."""

    def __init__(self, arguments: tuple[Any, ...], threads: int) -> None:
        self.arguments, self._threads = arguments, threads
        self.actor: Any = None
        self.snapshot: Any = None  # a state, or a reference to one in Ray's store
        self.late = self.resting = False
        self._calls: list[Call] = []
        self._answers: dict[str, Any] = {}
        self._pending: Any = None
        self._coming: Any = None  # the snapshot that the pending call is taking
        self._restarts = 0
        self._seasoned = False  # a first round starts processes and compiles: nobody is late

    def submit(self, ray: Any, call: Call) -> None:
        self._ray = ray
        if self.actor is None:
            self._replace()
        self._calls.append(call)
        self._send(call)

    def answer_by(self, deadline: float | None, call: Call) -> Any:
        """The answer to `call`, or the last answer to one like it if the `deadline` passes."""
        method, _ = call
        if deadline is None or not self._seasoned:
            answer = self.answer(None)
        else:
            answer = _LATE if self.late else self.answer(max(0.0, deadline - time.monotonic()))
        if answer is _LATE:
            self.late = True
            return self._answers.get(method)
        self._answers[method] = answer
        return answer

    def answer(self, timeout: float | None) -> Any:
        """The answer to the last call, from a new actor if this one has died."""
        while self._pending is not None:
            errors = self._ray.exceptions
            try:
                answer = self._ray.get(self._pending, timeout=timeout)
            except errors.GetTimeoutError:
                return _LATE
            except errors.RayTaskError as error:
                if isinstance(error.cause, InputError | TrainingError):
                    raise error.cause from None
                raise
            except (errors.RayActorError, errors.OutOfMemoryError) as error:
                self._restarts += 1
                if self._restarts > _MOST_RESTARTS:
                    raise TrainingError(f"A worker keeps dying: {error}") from None
                self._replace()
                continue
            if self._coming is not None:
                self.snapshot, self._coming, self._calls = self._coming, None, []
                self._restarts, self._seasoned = 0, True
            return answer
        return None

    def state(self) -> State | None:
        """The state after the last round that this worker finished."""
        if self.snapshot is None or isinstance(self.snapshot, dict):
            return self.snapshot
        return dict(self._ray.get(self.snapshot))

    def stop(self) -> None:
        if self.actor is not None:
            with contextlib.suppress(self._ray.exceptions.RayError):
                self.snapshot = copy.deepcopy(self.state())
            self._ray.kill(self.actor)
        self.actor = self._pending = self._coming = None
        self._calls, self.late, self.resting, self._seasoned = [], False, False, False

    def _replace(self) -> None:
        ray = self._ray
        threads = {name: str(self._threads) for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")}
        options = {
            "num_cpus": 0,
            "scheduling_strategy": "SPREAD",
            "runtime_env": {"env_vars": threads},
        }
        self.actor = ray.remote(_Shard).options(**options).remote(self.arguments)
        if self.snapshot is not None:
            self.actor.restore.remote(self.snapshot)
        for call in self._calls:  # every call is deterministic, so a replay is exact
            self._send(call)

    def _send(self, call: Call) -> None:
        if call[0] == "snapshot":
            self._pending, self._coming = self.actor.snapshot.options(num_returns=2).remote()
        else:
            self._pending, self._coming = self.actor.call.remote(*call), None
