"""Training into a run folder, and going on with one."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dcc.callbacks import Callback, Checkpoint
from dcc.errors import InputError
from dcc.files.atomic import write_atomic
from dcc.runs import layout
from dcc.runs.building import build_callbacks, build_problem, build_trainer, switched
from dcc.runs.config import Config, check_keys, layered, read_config
from dcc.runs.display import show_result
from dcc.runs.fitting import fit_into, wandb_logger
from dcc.runs.folder import Run, inheritance, load_run, trained, untrained
from dcc.runs.recording import record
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
    config = read_config(config)
    if switched(config, "wandb", default=True) is not None:
        config = layered(config, sweep_config())
    check_keys(config)
    if out is not None:
        layout.check_free(Path(out), overwrite)
    origin = start_from.folder if isinstance(start_from, Run) else start_from
    if origin is not None and out is not None and Path(out).resolve() == Path(origin).resolve():
        raise InputError(f"{out} is the run to start from. Choose another --out.")
    if start_from is None:
        trainer = build_trainer(config, build_problem(config))
    else:
        config, trainer = _seeded(config, start_from, allow_plugins)
    trainer.callbacks = [*build_callbacks(config), *_checked(callbacks)]
    resolved, objects = record(config, trainer)
    logger = wandb_logger(resolved, trainer.callbacks, quiet)
    settings = layout.settings_text(
        {
            "dcc_version": version("dcc-rl"),
            "started_from": None if origin is None else os.fspath(origin),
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
    layout.read_settings(folder)  # before the lock leaves a file in a folder that is no run
    with layout.locked(folder):
        run = load_run(folder, allow_plugins=allow_plugins, **objects)
        longer = _extension(run.config, steps, rounds)
        trainer = untrained(run, longer, _checked(callbacks))
        restored = Checkpoint(folder / layout.CHECKPOINTS).restore(trainer)
        stored = layout.read_settings(folder)
        if not restored and (run.summary is not None or stored.get("started_from")):
            raise InputError(
                f"The checkpoints of the run in {folder} are gone, so it cannot go on. "
                "Restore them from a copy, or train it again."
            )
        if run.summary is not None and not longer and run.summary["rounds"] == trainer.round:
            trainer.callbacks, trainer.stopped = [], True  # nothing to do, so nothing is written
            result = trainer.fit()
            if not quiet:
                show_result(result, folder)
            return result
        watching = layered(run.config, {"wandb": objects.get("wandb", {})})
        logger = wandb_logger(watching, trainer.callbacks, quiet)
        (folder / layout.SUMMARY).unlink(missing_ok=True)
        if longer:
            settings = layout.settings_text(stored | {"config": run.config | longer})
            write_atomic(folder / layout.SETTINGS, settings)
        return fit_into(trainer, folder, logger, quiet)


def _seeded(
    config: Config, source: Run | str | os.PathLike[str], allow_plugins: bool
) -> tuple[Config, Trainer]:
    """`config` with what it inherits from `source`, and a trainer that goes on from there."""
    if not isinstance(source, Run):
        source = load_run(source, allow_plugins=allow_plugins)
    previous = trained(source)
    config = layered(inheritance(source, config), config)
    trainer = build_trainer(config, build_problem(config))
    trainer.start_from(previous)
    return config, trainer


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
