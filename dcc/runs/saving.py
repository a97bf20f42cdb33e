"""A run folder for a result that was trained without one."""

import os
from pathlib import Path

from dcc.agents.storage import policy_state
from dcc.callbacks.checkpoint import Checkpoint
from dcc.callbacks.metrics import line_of
from dcc.errors import InputError, warn
from dcc.files.atomic import write_atomic
from dcc.files.state import write_state
from dcc.runs import layout
from dcc.runs.config import ProblemConfig, RunConfig
from dcc.runs.recording import record, settings_file
from dcc.runs.stored import SETTINGS
from dcc.training.result import Result


def save(result: Result, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """Write `result` as a run folder that every command takes. The same as `result.save`."""
    if (trainer := getattr(result, "_trainer", None)) is None:
        raise InputError("Only a result that fit() returned can be saved, and not a copy of it.")
    if (trainer._fits, trainer.round) != (result._fit, result.rounds):
        raise InputError(
            "The trainer has gone on since this result, so its checkpoint is no longer there. Save "
            "the result of its latest fit(), or dcc.export this one's policy."
        )
    folder, watchers = Path(folder), {"wandb": False, "callbacks": []}
    problem = ProblemConfig(result.problem, None, trainer.seed)
    config = RunConfig(problem, type(trainer), trainer._objects(), (), None, None, watchers)
    resolved, objects = record(config, trainer)
    settings = settings_file(trainer, resolved, objects)
    layout.check_free(folder, overwrite)
    with layout.locked(folder):
        layout.check_free(folder, overwrite)
        layout.clear(folder)
        write_atomic(folder / SETTINGS, settings)
        write_atomic(folder / layout.METRICS, "".join(map(line_of, result._metrics())))
        Checkpoint(folder / layout.CHECKPOINTS).save(trainer)
        write_state(folder / layout.POLICY, policy_state(result.policy))
        layout.write_summary(folder, result.summary())
    if objects:
        arguments = ", ".join(f"{name}=..." for name in objects)
        warn(
            f"Settings cannot describe the {' and '.join(objects)}, so not every command can open "
            f"{folder}. In Python, use dcc.load_run(folder, {arguments})."
        )
    return folder
