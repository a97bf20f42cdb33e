"""Agents in shards on Ray actors, behind the same boundary as agents in this process."""

import contextlib
import copy
import time
from collections.abc import Callable, Sequence
from typing import Any

from dcc.agents.local_env import LocalEnv
from dcc.arrays import State
from dcc.errors import InputError, TrainingError
from dcc.pool.cluster import claim, connect
from dcc.pool.local import AgentPool, Call, make_group
from dcc.pool.pooling import Groups

_MOST_RESTARTS = 3  # in a row, without a finished round between them
_LATE = object()
_SNAPSHOT = "state_dict"

RaySettings = tuple[int, str | None, float | None]  # workers, address and patience


class RemotePool(AgentPool):
    """Splits each learner's agents over Ray actors, started when first needed."""

    workers: list["_Worker"]
    _patience: float | None
    _ray: Any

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
        self._dispatch([(_SNAPSHOT, ())] * len(self.workers))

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
        self.workers = [
            _Worker((learner, self._view(learner, agents), self._seed, self._episodes), self._claim)
            for learner, agents in zip(self.learners, self.members, strict=True)
        ]

    def _claim(self, actors: int) -> dict[str, Any]:
        learners = (getattr(learner, "learner", learner) for learner in self.learners)
        gpu = any(str(getattr(each, "device", "")) in ("cuda", "cuda:0") for each in learners)
        elsewhere = self._address is not None or len(self._ray.nodes()) > 1
        return claim(self._ray, actors, gpu, elsewhere)

    def _states(self) -> list[State]:
        return [
            worker.snapshot or make_group(*copy.deepcopy(worker.arguments)).state_dict()
            for worker in self.workers
        ]

    def _load(self, states: list[State]) -> None:
        for worker, state in zip(self.workers, states, strict=True):
            worker.stop()
            worker.snapshot = state

    def _start_actors(self) -> None:
        if self._ray is None:
            self._ray = self._connection.enter_context(connect(self._address))
        if unstarted := [worker for worker in self.workers if worker.actor is None]:
            options = self._claim(len(unstarted))
            for worker in unstarted:
                worker.start(self._ray, options)

    def _dispatch(self, calls: Sequence[Call]) -> list[Any]:
        self._start_actors()
        for worker, call in zip(self.workers, calls, strict=True):
            if not worker.resting:
                worker.submit(call)
        deadline = None if self._patience is None else time.monotonic() + self._patience
        answers = [w.answer_by(deadline, call) for w, call in zip(self.workers, calls, strict=True)]
        self._mark_late()
        return answers

    def _collect(self, method: str, *arguments: Any) -> list[Any]:
        self._start_actors()
        for worker in self.workers:
            worker.submit((method, arguments))
        return [worker.answer(None) for worker in self.workers]

    def _mark_late(self) -> None:
        for worker, agents in zip(self.workers, self.members, strict=True):
            self.late[agents] = worker.late


class _Shard:
    """The actor."""

    def __init__(self, arguments: tuple[Any, ...], state: State | None) -> None:
        # What Ray hands over is read-only, and compiled loops are compiled for writable arrays.
        self._group, self._failure = make_group(*copy.deepcopy(arguments)), ""
        try:
            if state is not None:
                self._group.load_state_dict(copy.deepcopy(state))
        except Exception as error:  # raised here, it would pass for a death and be tried again
            self._failure = f"{type(error).__name__}: {error}"

    def call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        if self._failure:
            raise TrainingError(f"A worker could not restore what it had learned. {self._failure}")
        return getattr(self._group, method)(*arguments)


class _Worker:
    """One actor, and what it takes to replace it: its last snapshot and the calls since.

    The snapshot is kept here, since Ray's store would lose it with the actor's node.
    """

    def __init__(self, arguments: tuple[Any, ...], claim: Callable[[int], dict[str, Any]]) -> None:
        self.arguments, self._claim = arguments, claim
        self.actor: Any = None
        self.snapshot: State | None = None  # after the last round that it finished
        self.late = self.resting = False
        self._calls: list[Call] = []
        self._answers: dict[str, Any] = {}
        self._pending: list[Any] = []  # the answers that are awaited: one, or all of a replay
        self._restarts = 0
        self._seasoned = False  # a first round starts processes and compiles: nobody is late

    def start(self, ray: Any, options: dict[str, Any]) -> None:
        self._ray = ray
        self.actor = ray.remote(_Shard).options(**options).remote(self.arguments, self.snapshot)
        # Every call is deterministic, so a replay is exact.
        self._pending = [self.actor.call.remote(*call) for call in self._calls]

    def submit(self, call: Call) -> None:
        self._calls.append(call)
        self._pending = [self.actor.call.remote(*call)]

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
        while self._pending:
            errors = self._ray.exceptions
            try:
                answer = self._ray.get(self._pending, timeout=timeout)[-1]
            except errors.GetTimeoutError:
                return _LATE
            except errors.RayTaskError as error:
                if isinstance(error.cause, InputError | TrainingError):
                    raise error.cause from None
                raise
            except (errors.RayActorError, errors.OutOfMemoryError, errors.ObjectLostError) as error:
                self._restarts += 1
                if self._restarts > _MOST_RESTARTS:
                    raise TrainingError(f"A worker keeps dying: {error}") from None
                self._ray.kill(self.actor)  # it may only be out of reach
                self.start(self._ray, self._claim(1))
                continue
            if self._calls[-1][0] == _SNAPSHOT:
                self.snapshot, self._calls, self._pending = copy.deepcopy(answer), [], []
                self._restarts, self._seasoned = 0, True
                return None
            return answer
        return None

    def stop(self) -> None:
        if self.actor is not None:
            self._ray.kill(self.actor)
        self.actor, self._pending = None, []
        self._calls, self.late, self.resting, self._seasoned = [], False, False, False
