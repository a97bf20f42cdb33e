"""Reading a run folder."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from dcc.callbacks.checkpoint import Checkpoint
from dcc.callbacks.metrics import read_metrics
from dcc.errors import InputError
from dcc.files.state import read_state
from dcc.files.versions import DamagedError, read_json
from dcc.learner.policy import Policy
from dcc.learner.storage import restore_policy
from dcc.problem.base import SharedResourceProblem
from dcc.runs import layout
from dcc.runs.building import build_callbacks, build_problem, build_trainer
from dcc.runs.config import Config
from dcc.runs.trust import from_another_script, refuse_plugins
from dcc.training.events import Callback
from dcc.training.result import SUMMARY_VERSION
from dcc.training.trainer import Trainer

_SURROUNDINGS = {"workers", "ray_address", "patience", "wandb", "callbacks"}
"""Settings that say where a run trains and who watches it."""

_GPUS = ("cuda", "mps", "xpu")


class Run:
    """A run folder. Each part is read when it is first asked for. See `load_run`."""

    def __init__(self, folder: Path, allow_plugins: bool, given: Mapping[str, Any]) -> None:
        self.folder = folder
        self._allow_plugins = allow_plugins
        self._given = given
        stored = layout.read_settings(folder)
        self.config: Config = stored["config"]
        """The resolved settings, with the fleet itself."""
        self._objects: list[str] = stored["objects"]
        self._shape: list[int] = stored["shape"]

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
        problem = build_problem(self._cleared(["problem", "seed"]))
        if list(problem.uses.shape) != self._shape:
            raise InputError(
                f"The run in {self.folder} has [agents, actions, resources] = {self._shape}, but "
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
            return restore_policy(state, lambda agents: self._local_trainer.blank_policy(agents))
        except (LookupError, RuntimeError, TypeError) as error:
            raise DamagedError(f"{path} does not fit the run's settings ({error!r}).") from error

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    @cached_property
    def _local_trainer(self) -> Trainer:
        """An untrained trainer on this process's CPU, wherever the run itself was."""
        config = self._cleared(self.config.keys() - _SURROUNDINGS)
        learners = config.get("learner")
        if isinstance(learners, list):
            config["learner"] = [_on_cpu(learner) for learner in learners]
        elif learners is not None:
            config["learner"] = _on_cpu(learners)
        return build_trainer(_on_cpu(config), self.problem)

    def _require_finished(self) -> None:
        if self.summary is None:
            raise InputError(
                f"The run in {self.folder} is not finished. {layout.resume_hint(self.folder)}"
            )

    def _cleared(self, keys: Iterable[str]) -> Config:
        """These keys of the config, fit to be built, with the caller's objects in place."""
        keys = set(keys)
        stored = {k: v for k, v in self.config.items() if k in keys and k not in self._given}
        out_of_reach = dict.fromkeys([*self._objects, *from_another_script(self.config)])
        if lost := [key for key in out_of_reach if key in stored]:
            arguments = ", ".join(f"{key}=..." for key in out_of_reach)
            raise InputError(
                f"The {' and '.join(lost)} of the run in {self.folder} cannot be rebuilt from its "
                f"settings. In Python, pass it again: dcc.resume(folder, {arguments}) or "
                f"dcc.load_run(folder, {arguments})."
            )
        if not self._allow_plugins:
            refuse_plugins(stored, self.folder)
        return stored | {key: value for key, value in self._given.items() if key in keys}


def load_run(folder: str | os.PathLike[str], *, allow_plugins: bool = False, **objects: Any) -> Run:
    """Open a run: its `config`, `problem`, `summary`, `metrics` and `policy`.

    Args:
        allow_plugins: Whether code that the folder names as `module:Name` may be imported.
        objects: The run's `problem`, `learner` and so on, to use instead of rebuilding them.
    """
    run = Run(Path(folder), allow_plugins, objects)
    for key in objects.keys() - run.config.keys() - {"wandb", "ray_address"}:
        raise InputError(f"The run in {folder} has no {key!r} to replace.")
    return run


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


def untrained(run: Run, changes: Mapping[str, Any], callbacks: Sequence[Callback]) -> Trainer:
    """The run's trainer before its first round, with its own callbacks and these."""
    if run.config.get("ray_address") and "ray_address" not in run._given:
        raise InputError(
            f"The run in {run.folder} used the Ray cluster at {run.config['ray_address']!r}, and "
            "a cluster can run code here. Name it again with --ray-address, or use --workers 0."
        )
    lost = {*run._objects, *from_another_script(run.config)}
    passed_again = lost & {"callbacks"} if callbacks else set()
    config = run._cleared((run.config.keys() | run._given.keys()) - passed_again) | dict(changes)
    trainer = build_trainer(config, run.problem)
    trainer.callbacks = [*build_callbacks(config), *callbacks]
    return trainer


def inheritance(run: Run, config: Mapping[str, Any]) -> Config:
    """The settings that a new run with `config` takes over from the `run` that it starts from."""
    if config.get("method", run.config["method"]) != run.config["method"]:
        return run._cleared(["problem"])
    return run._cleared(run.config.keys() - _SURROUNDINGS - {"theta"})


def _on_cpu(settings: Any) -> Any:
    on_device = isinstance(settings, dict) and str(settings.get("device")).startswith(_GPUS)
    return settings | {"device": "cpu"} if on_device else settings
