"""From the objects of a run back to a config that needs no other file."""

import inspect
import os
from collections.abc import Mapping
from numbers import Number
from typing import Any

from dcc import plugins
from dcc.problem.base import SharedResourceProblem
from dcc.runs.config import Config, as_table
from dcc.runs.trust import named_code
from dcc.settings import as_json
from dcc.training.trainer import Trainer


def record(config: Mapping[str, Any], trainer: Trainer) -> tuple[Config, list[str]]:
    """The resolved config of `trainer`, and its keys whose objects it cannot bring back."""
    problem, given = trainer.problem, as_table(config.get("problem"))
    method, options = config.get("method", "dcc"), problem.options()
    if isinstance(given, Mapping) and _loses_arguments(problem):
        options = dict(given)  # it forgot some of them, so what was given is the better record
    resolved = as_json(
        {
            **trainer.describe(),
            "method": method if isinstance(method, str) else plugins.name_of("method", method),
            "problem": {"name": plugins.name_of("problem", type(problem)), **options},
            **{key: config[key] for key in ("wandb", "early_stopping") if key in config},
            "callbacks": config.get("callbacks", []),
        }
    )
    nameless = {path[0] for path, name in named_code(resolved) if "<" in name}  # like a <lambda>
    # A table that `options()` has written stands for itself, whatever objects the given one held.
    objects = {**config, "problem": problem} if not _loses_arguments(problem) else config
    lost = [key for key in resolved if key in nameless or _loses_arguments(objects.get(key))]
    return resolved, lost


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
