"""Running a trainer with the callbacks that fill its folder."""

import sys
from contextlib import ExitStack
from pathlib import Path

from dcc.agents.storage import policy_state
from dcc.callbacks import Callback, Checkpoint, MetricsWriter, ProgressBar, WandbLogger
from dcc.callbacks.metrics import read_metrics
from dcc.compiling import announced
from dcc.errors import TrainingError
from dcc.files.atomic import WriteError
from dcc.files.state import write_state
from dcc.runs import layout
from dcc.runs.config import RunConfig
from dcc.runs.display import show_result
from dcc.runs.signals import SignalGuard
from dcc.training.result import Result
from dcc.training.trainer import Trainer


def fit_into(trainer: Trainer, folder: Path, logger: WandbLogger | None, quiet: bool) -> Result:
    """Run the rounds that are left. The caller holds the folder's lock."""
    if not quiet:
        print(f"Training into {folder}", file=sys.stderr)  # a kill leaves no time to say so
    guard = SignalGuard(folder)
    trainer._rows = read_metrics(folder / layout.METRICS) if trainer.round else []
    own, trainer.callbacks = (
        trainer.callbacks,
        [
            _ResultWriter(folder),  # first, so that no other callback's failure can lose the result
            *([] if quiet else [ProgressBar()]),
            *trainer.callbacks,
            MetricsWriter(folder / layout.METRICS),
            *([] if logger is None else [logger]),
            Checkpoint(folder / layout.CHECKPOINTS),  # after all that a resumed run will not redo
            guard,
        ],
    )
    with guard, announced(not quiet), ExitStack() as undo:
        undo.callback(setattr, trainer, "callbacks", own)  # so that no later fit writes here
        for callback in trainer.callbacks:
            if isinstance(callback, WandbLogger) and callback.state_file is None:
                callback.state_file = folder / layout.WANDB
                undo.callback(setattr, callback, "state_file", None)  # it may be the user's
        try:
            result = trainer.fit()
        except WriteError as error:
            raise TrainingError(
                f"{error} The run's earlier rounds are safe. {layout.resume_hint(folder)}"
            ) from error
        vars(result)["_folder"] = folder
        if not quiet:
            show_result(result, folder)
    return result


def wandb_logger(config: RunConfig, trainer: Trainer, quiet: bool) -> WandbLogger | None:
    """The logger of the `wandb` section, unless it is off or the trainer already has one."""
    if config.wandb is None:
        return None
    logger = WandbLogger(**{"quiet": quiet, **config.wandb})
    return None if any(isinstance(each, WandbLogger) for each in trainer.callbacks) else logger


class _ResultWriter(Callback):
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def on_end(self, result: Result) -> None:
        write_state(self._folder / layout.POLICY, policy_state(result.policy))
        layout.write_summary(self._folder, result.summary())
