"""Training into a run folder, and going on with one."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dcc.callbacks import Callback, Checkpoint
from dcc.compiling import announced
from dcc.errors import InputError
from dcc.files.atomic import write_atomic
from dcc.runs import layout
from dcc.runs.building import build_problem, build_trainer
from dcc.runs.config import RunConfig, load_config
from dcc.runs.display import show_result
from dcc.runs.fitting import fit_into, wandb_logger
from dcc.runs.folder import Run, load_run, trained
from dcc.runs.layers import Source, Table
from dcc.runs.recording import record, settings_file
from dcc.runs.stored import SETTINGS, StoredSettings, settings_text
from dcc.settings import whole
from dcc.training.result import Result


def train(
    config: Source | RunConfig = None,
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    quiet: bool = False,
    callbacks: Sequence[Callback] = (),
    start_from: Run | str | os.PathLike[str] | None = None,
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
    origin = start_from.folder if isinstance(start_from, Run) else start_from
    if not isinstance(start_from, Run | None):
        start_from = load_run(start_from, allow_plugins=allow_plugins)
    if not isinstance(config, RunConfig):
        config = load_config(config, origin=None if start_from is None else start_from.stored)
    if out is not None:
        layout.check_free(Path(out), overwrite)
    if origin is not None and out is not None and Path(out).resolve() == Path(origin).resolve():
        raise InputError(f"{out} is the run to start from. Choose another --out.")
    previous = None if start_from is None else trained(start_from)
    with announced(not quiet):
        trainer = build_trainer(config, build_problem(config.problem))
    if previous is not None:
        trainer.start_from(previous)
    trainer.callbacks += _checked(callbacks)
    resolved, objects = record(config, trainer)
    logger = wandb_logger(config, trainer, quiet)
    settings = settings_file(trainer, resolved, objects, origin)

    name = learner["name"] if isinstance(learner := resolved.get("learner"), dict) else None
    folder = layout.fresh_folder(name or resolved["method"]) if out is None else Path(out)
    with layout.locked(folder):
        layout.check_free(folder, overwrite)  # again, now that nobody else can change the answer
        layout.clear(folder)
        if start_from is not None:
            Checkpoint(folder / layout.CHECKPOINTS).save(trainer)
        write_atomic(folder / SETTINGS, settings)
        return fit_into(trainer, folder, logger, quiet)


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
    StoredSettings(folder)  # before the lock leaves a file in a folder that is no run
    with layout.locked(folder):
        run = load_run(folder, allow_plugins=allow_plugins, **objects)
        longer = _extension(run.config, steps, rounds)
        config = RunConfig.parse(run.stored.for_resuming(new_callbacks=bool(callbacks)) | longer)
        trainer = build_trainer(config, run.problem)
        trainer.callbacks += _checked(callbacks)
        restored = Checkpoint(folder / layout.CHECKPOINTS).restore(trainer)
        stored = run.stored.contents
        if not restored and (run.summary is not None or stored.get("started_from")):
            raise InputError(
                f"The checkpoints of the run in {folder} are gone, so it cannot go on. "
                "Restore them from a copy, or train it again."
            )
        if run.summary is not None and not longer and run.summary["rounds"] == trainer.round:
            trainer.callbacks, trainer.stopped = [], True  # nothing to do, so nothing is written
            trainer._rows = run.metrics
            vars(result := trainer.fit())["_folder"] = folder
            if not quiet:
                show_result(result, folder)
            return result
        logger = wandb_logger(config, trainer, quiet)
        (folder / layout.SUMMARY).unlink(missing_ok=True)
        if longer:
            settings = settings_text(stored | {"config": run.config | longer})
            write_atomic(folder / SETTINGS, settings)
        return fit_into(trainer, folder, logger, quiet)


def _extension(config: Table, steps: int | None, rounds: int | None) -> Table:
    """The `steps` and `rounds` of the run made longer, or nothing if it stays as it is."""
    if steps is not None and rounds is not None:
        raise InputError("Give --steps or --rounds, not both: the size of a round is fixed.")
    if steps in (None, config["steps"]) and rounds in (None, config["rounds"]):
        return {}
    steps = None if steps is None else whole("steps", steps)
    rounds = None if rounds is None else whole("rounds", rounds)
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
