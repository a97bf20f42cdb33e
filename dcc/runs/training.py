"""Training into a run folder, and going on with one."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dcc.callbacks import Callback, Checkpoint, MetricsWriter, ProgressBar, WandbLogger
from dcc.errors import InputError, TrainingError
from dcc.files.atomic import WriteError, write_atomic
from dcc.files.state import write_state
from dcc.learner.storage import policy_state
from dcc.runs import layout
from dcc.runs.building import build_callbacks, build_problem, build_trainer, switched
from dcc.runs.config import Config, check_keys, layered, read_config
from dcc.runs.display import show_result
from dcc.runs.folder import inheritance, load_run, trained, untrained
from dcc.runs.recording import record
from dcc.runs.signals import SignalGuard
from dcc.runs.sweeps import sweep_config
from dcc.training.result import Result
from dcc.training.trainer import Trainer


def train(
    config: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    quiet: bool = False,
    callbacks: Sequence[Callback] = (),
    start_from: str | os.PathLike[str] | None = None,
    allow_plugins: bool = False,
) -> Result:
    """Train as `dcc train` does, into a folder that can be resumed, evaluated and exported.

    Args:
        config: A TOML file, or a dict of the same shape, which may hold objects in place of names.
        out: The run's folder. By default a new one under runs/.
        overwrite: Whether to replace a run that is already in `out`.
        quiet: Whether to leave out the progress bar and the closing table.
        callbacks: More callbacks. Unlike those in `config`, they are not stored with the run.
        start_from: A finished run, whose settings, budgets and learning this one takes over.
        allow_plugins: Whether code that `start_from` names may be imported.
    """
    config = read_config(config)
    if switched(config, "wandb", default=True) is not None:
        config = layered(config, sweep_config())
    check_keys(config)
    if out is not None:
        layout.check_free(Path(out), overwrite)
    previous = None
    if start_from is not None:
        if out is not None and Path(out).resolve() == Path(start_from).resolve():
            raise InputError(f"{out} is the run to start from. Choose another --out.")
        source = load_run(start_from, allow_plugins=allow_plugins)
        previous = trained(source)
        config = layered(inheritance(source, config), config)
    trainer = build_trainer(config, build_problem(config))
    if previous is not None:
        trainer.start_from(previous)
        del previous, source  # as large as the new run, and no longer needed
    trainer.callbacks = [*build_callbacks(config), *_checked(callbacks)]
    resolved, objects = record(config, trainer)
    logger = _logger(resolved, trainer, quiet)
    settings = layout.settings_text(
        {
            "dcc_version": version("dcc-rl"),
            "started_from": None if start_from is None else os.fspath(start_from),
            "shape": list(trainer.problem.uses.shape),
            "objects": objects,
            "config": resolved,
        }
    )

    folder = layout.fresh_folder(_label(resolved)) if out is None else Path(out)
    with layout.locked(folder):
        layout.check_free(folder, overwrite)  # again, now that nobody else can change the answer
        layout.clear(folder)
        if start_from is not None:
            Checkpoint(folder / layout.CHECKPOINTS).save(trainer)
        write_atomic(folder / layout.SETTINGS, settings)
        return _fit(trainer, folder, logger, quiet)


def resume(
    folder: str | os.PathLike[str],
    *,
    steps: int | None = None,
    rounds: int | None = None,
    quiet: bool = False,
    callbacks: Sequence[Callback] = (),
    allow_plugins: bool = False,
    **objects: Any,
) -> Result:
    """Go on from a run's last finished round, to the result that it would have had unbroken.

    Args:
        steps: Extend the run to this many learning steps in all, by rounds of the same size.
        rounds: Or extend it to this many rounds in all.
        quiet: Whether to leave out the progress bar and the closing table.
        callbacks: Those that were given to `train`, or others.
        allow_plugins: Whether code that the folder names may be imported.
        objects: The run's `problem`, `learner` and so on, to use instead of rebuilding them.
            `workers`, `ray_address` and `wandb` may differ from the run's.
    """
    folder = Path(folder)
    layout.read_settings(folder)  # before the lock leaves a file in a folder that is no run
    with layout.locked(folder):
        run = load_run(folder, allow_plugins=allow_plugins, **objects)
        longer = _extension(run.config, steps, rounds)
        trainer = untrained(run, longer, _checked(callbacks))
        restored = Checkpoint(folder / layout.CHECKPOINTS).restore(trainer)
        stored = layout.read_settings(folder)
        if not restored and stored.get("started_from"):
            raise InputError(
                f"{folder} has no checkpoint, and it began from {stored['started_from']!r}. "
                "Train it again with --from."
            )
        if run.summary is not None and not longer and run.summary["rounds"] == trainer.round:
            trainer.callbacks, trainer.stopped = [], True  # nothing to do, so nothing is written
            result = trainer.fit()
            if not quiet:
                show_result(result, folder)
            return result
        logger = _logger(layered(run.config, {"wandb": objects.get("wandb", {})}), trainer, quiet)
        (folder / layout.SUMMARY).unlink(missing_ok=True)
        if longer:
            settings = layout.settings_text(stored | {"config": run.config | longer})
            write_atomic(folder / layout.SETTINGS, settings)
        return _fit(trainer, folder, logger, quiet)


class _ResultWriter(Callback):
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def on_end(self, result: Result) -> None:
        write_state(self._folder / layout.POLICY, policy_state(result.policy))
        layout.write_summary(self._folder, result.summary())


def _fit(trainer: Trainer, folder: Path, logger: WandbLogger | None, quiet: bool) -> Result:
    guard = SignalGuard(folder)
    if logger is not None:
        logger.state_file = folder / layout.WANDB
    trainer.callbacks = [
        _ResultWriter(folder),  # first, so that no other callback's failure can lose the result
        *([] if quiet else [ProgressBar()]),
        *trainer.callbacks,
        MetricsWriter(folder / layout.METRICS),
        *([] if logger is None else [logger]),
        Checkpoint(folder / layout.CHECKPOINTS),
        guard,
    ]
    with guard:
        try:
            result = trainer.fit()
        except WriteError as error:
            raise TrainingError(
                f"{error} The run's earlier rounds are safe. {layout.resume_hint(folder)}"
            ) from error
        if not quiet:
            show_result(result, folder)
    return result


def _logger(config: Mapping[str, Any], trainer: Trainer, quiet: bool) -> WandbLogger | None:
    settings = switched(config, "wandb", default=True)
    if settings is None or any(isinstance(each, WandbLogger) for each in trainer.callbacks):
        return None
    if "state_file" in settings:
        raise InputError("wandb.state_file is kept in the run's folder. Remove the setting.")
    return WandbLogger(**{"quiet": quiet} | settings)


def _extension(config: Config, steps: int | None, rounds: int | None) -> Config:
    """The `steps` and `rounds` of the run made longer, or nothing if it stays as it is."""
    if steps is not None and rounds is not None:
        raise InputError("Give --steps or --rounds, not both: the size of a round is fixed.")
    if steps in (None, config["steps"]) and rounds in (None, config["rounds"]):
        return {}
    size = config["steps"] // config["rounds"]
    if steps is not None and not size:
        raise InputError("This run takes no learning steps. Extend it with --rounds.")
    name, wanted = ("rounds", rounds) if steps is None else ("steps", steps)
    if wanted is None or wanted < config[name]:
        raise InputError(
            f"--{name} counts the whole run, which already has {config[name]}. Give more than that."
        )
    rounds = wanted if steps is None else math.ceil(steps / size)
    return {"steps": rounds * size, "rounds": rounds}


def _checked(callbacks: Sequence[Callback]) -> list[Callback]:
    if not isinstance(callbacks, Sequence) or not all(isinstance(c, Callback) for c in callbacks):
        raise InputError(f"callbacks is {callbacks!r:.60}, but should list dcc.Callback objects.")
    return list(callbacks)


def _label(config: Config) -> str:
    """A word for the folder's name: the learner, or else the method."""
    learner = config.get("learner")
    name = learner["name"] if isinstance(learner, dict) else config["method"]
    return re.sub(r"[^\w-]+", "-", name.rpartition(":")[2])[:40]
