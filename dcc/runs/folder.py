"""Reading a run folder."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

from dcc.agents.admitted import AdmittedPolicy
from dcc.agents.policy import Policy
from dcc.agents.storage import restore_policy
from dcc.callbacks.checkpoint import Checkpoint
from dcc.callbacks.metrics import read_metrics
from dcc.errors import InputError
from dcc.files.state import read_state
from dcc.files.versions import DamagedError, read_json
from dcc.joint.controller import Controller, served_by
from dcc.problem.base import SharedResourceProblem
from dcc.runs import layout
from dcc.runs.building import build_problem, build_trainer
from dcc.runs.config import ProblemConfig, RunConfig
from dcc.runs.stored import StoredSettings
from dcc.training.result import SUMMARY_VERSION
from dcc.training.trainer import Trainer
from dcc.training.views import Row, Viewable


class Run(Viewable):
    """A run folder. Each part is read when it is first asked for. See `load_run`."""

    def __init__(self, stored: StoredSettings) -> None:
        self.folder, self.stored = stored.folder, stored
        self.config = stored.table
        """The resolved settings, with the fleet itself."""

    @cached_property
    def summary(self) -> dict[str, Any] | None:
        """The contents of `summary.json`, or None if the run is not finished."""
        path = self.folder / layout.SUMMARY
        return read_json(path, SUMMARY_VERSION) if path.exists() else None

    @cached_property
    def metrics(self) -> list[dict[str, Any]]:
        """The rows of `metrics.jsonl`."""
        return read_metrics(self.folder / layout.METRICS)

    @cached_property
    def problem(self) -> SharedResourceProblem:
        """The problem that the run was trained on."""
        problem = build_problem(ProblemConfig.parse(self.stored.trusted(["problem", "seed"])))
        if list(problem.uses.shape) != (shape := self.stored.contents["shape"]):
            raise InputError(
                f"The run in {self.folder} has [agents, actions, resources] = {shape}, but "
                f"this problem has {list(problem.uses.shape)}. Use the one that it began with."
            )
        return problem

    @cached_property
    def policy(self) -> Policy:
        """The policy whose cost the summary reports. A table needs no learner and no problem."""
        self._require_finished()
        path = self.folder / layout.POLICY
        state = read_state(path)
        try:
            policy: Policy = restore_policy(
                state,
                lambda agents: self._local_trainer.blank_policy(agents),
                blank_values=lambda agents: self._local_trainer.blank_values(agents),
            )
        except (LookupError, RuntimeError, TypeError) as error:
            raise DamagedError(f"{path} does not fit the run's settings ({error!r}).") from error
        graded = isinstance(policy, AdmittedPolicy) and policy.server.graded
        return served_by(self.problem, policy) if graded else policy

    def controller(
        self, seed: int = 0, *, lost_bids: float = 0.0, lost_answers: float = 0.0
    ) -> Controller:
        """The run's policies and their admission, ready to `act`, as from its result."""
        lost = {"lost_bids": lost_bids, "lost_answers": lost_answers}
        return Controller(self.problem, self.policy, self.config["slots"], seed=seed, **lost)

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    def _summary(self) -> Row | None:
        return self.summary

    def _metrics(self) -> list[dict[str, Any]]:
        return self.metrics

    @cached_property
    def _local_trainer(self) -> Trainer:
        """An untrained trainer on this process's CPU, wherever the run itself was."""
        return build_trainer(RunConfig.parse(self.stored.for_this_cpu()), self.problem)

    def _require_finished(self) -> None:
        if self.summary is None:
            raise InputError(
                f"The run in {self.folder} is not finished. {layout.resume_hint(self.folder)}"
            )


def load_run(folder: str | os.PathLike[str], *, allow_plugins: bool = False, **objects: Any) -> Run:
    """Open a run: its `config`, `problem`, `summary`, `metrics`, `policy` and `controller()`.

    Args:
        allow_plugins: Whether code that the folder names as `module:Name` may be imported.
        objects: The run's `problem`, `learner` and so on, to use instead of rebuilding them.
    """
    return Run(StoredSettings(Path(folder), allow_plugins, **objects))


def load_policy(
    folder: str | os.PathLike[str], *, allow_plugins: bool = False, **objects: Any
) -> Policy:
    """The policy of a finished run. The other arguments are those of `load_run`."""
    return load_run(folder, allow_plugins=allow_plugins, **objects).policy


def trained(run: Run) -> Trainer:
    """The trainer of a finished run, as it ended."""
    run._require_finished()
    trainer = run._local_trainer
    if not Checkpoint(run.folder / layout.CHECKPOINTS).restore(trainer):
        raise InputError(f"The run in {run.folder} has no checkpoint left to start from.")
    return trainer
