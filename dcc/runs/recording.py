"""From the objects of a run back to a config that needs no other file."""

import inspect
import os
from collections.abc import Mapping
from importlib.metadata import version
from numbers import Number
from typing import Any

from dcc import plugins
from dcc.envs.from_arrays import as_options
from dcc.problem.base import SharedResourceProblem, common_options
from dcc.problem.finite import FiniteProblem
from dcc.runs.config import RunConfig
from dcc.runs.layers import Table
from dcc.runs.stored import settings_text
from dcc.runs.trust import named_code
from dcc.settings import as_json
from dcc.training.trainer import Trainer


def record(config: RunConfig, trainer: Trainer) -> tuple[Table, list[str]]:
    """The resolved settings of `trainer`, and their keys whose objects they cannot bring back."""
    problem, method = trainer.problem, config.method
    given: Any = problem
    name, options = plugins.name_of("problem", type(problem)), problem.options()
    asked = config.problem.options or ()  # the class may know nothing of some
    options = {key: x for key, x in common_options(problem).items() if key in asked} | options
    if config.problem.options is not None and _loses_arguments(problem):
        given = options = dict(config.problem.options)  # the better record of what it forgot
        name = config.problem.source
    elif type(problem) is FiniteProblem and (tables := as_options(problem)):
        name, given, options = "arrays", tables, tables
    resolved = as_json(
        {
            **trainer.describe(),
            "method": method if isinstance(method, str) else plugins.name_of("method", method),
            "problem": {"name": name, **options},
            **config.watchers,
        }
    )
    nameless = {path[0] for path, name in named_code(resolved) if "<" in name}  # like a <lambda>
    objects = {**config.settings, **config.watchers, "problem": given}
    lost = [key for key in resolved if key in nameless or _loses_arguments(objects.get(key))]
    return resolved, lost


def settings_file(
    trainer: Trainer,
    resolved: Table,
    objects: list[str],
    origin: os.PathLike[str] | str | None = None,
) -> str:
    """The text of `settings.json`, from what `record` gives and the run that it starts from."""
    return settings_text(
        {
            "dcc_version": version("dcc-rl"),
            "started_from": None if origin is None else os.fspath(origin),
            "shape": list(trainer.problem.uses.shape),
            "objects": objects,
            "config": resolved,
        }
    )


def _loses_arguments(value: Any) -> bool:
    """Whether `value` holds an object whose record would not give its constructor all it had."""
    if isinstance(value, Mapping | list | tuple):
        return any(map(_loses_arguments, value.values() if isinstance(value, Mapping) else value))
    if _plain(value) or hasattr(value, "tolist"):
        return False
    if isinstance(value, SharedResourceProblem) and (
        type(value).options is not SharedResourceProblem.options
    ):
        return False  # it writes its own record
    try:
        names = inspect.signature(type(value)).parameters
    except ValueError:
        return True
    return not all(hasattr(value, name) and _plain(getattr(value, name)) for name in names)


def _plain(value: Any) -> bool:
    """Whether `value` comes back from JSON as what it was, or as a name that stands for it."""
    if isinstance(value, Mapping | list | tuple):
        return all(map(_plain, value.values() if isinstance(value, Mapping) else value))
    scalar = value is None or isinstance(value, Number | str | range | os.PathLike)
    return scalar or hasattr(value, "__qualname__")
