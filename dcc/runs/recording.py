"""From the objects of a run back to a config that needs no other file."""

import inspect
import os
from collections.abc import Mapping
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
    options = problem.options()
    if isinstance(given, Mapping) and _loses_arguments(problem):
        options = dict(given)  # it forgot some of them, so what was given is the better record
    resolved = as_json(
        {
            **trainer.describe(),
            "problem": {"name": plugins.name_of("problem", type(problem)), **options},
            **{key: config[key] for key in config.keys() & {"wandb", "early_stopping"}},
            "callbacks": config.get("callbacks", []),
        }
    )
    nameless = {path[0] for path, name in named_code(resolved) if "<" in name}  # like a <lambda>
    lost = [key for key in resolved if key in nameless or _loses_arguments(config.get(key))]
    return resolved, lost


def _loses_arguments(value: Any) -> bool:
    """Whether `value` holds an object that does not keep its constructor's arguments."""
    if isinstance(value, Mapping | list | tuple):
        return any(map(_loses_arguments, value.values() if isinstance(value, Mapping) else value))
    plain = value is None or isinstance(value, int | float | str | range | os.PathLike)
    if plain or hasattr(value, "__qualname__") or hasattr(value, "tolist"):
        return False
    if getattr(type(value), "options", None) not in (None, SharedResourceProblem.options):
        return False  # a problem that writes its own record
    try:
        names = inspect.signature(type(value)).parameters
    except ValueError:
        return True
    return any(not hasattr(value, name) or _loses_arguments(getattr(value, name)) for name in names)
