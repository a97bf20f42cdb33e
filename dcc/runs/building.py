"""From a config to the objects that it names."""

import inspect
from collections.abc import Mapping
from typing import Any

from dcc import plugins
from dcc.callbacks.early_stopping import EarlyStopping
from dcc.errors import InputError
from dcc.problem.base import SharedResourceProblem
from dcc.runs.config import DEFAULT_PROBLEM, SECTIONS, as_table
from dcc.training.events import Callback
from dcc.training.trainer import Trainer


def build_problem(config: Mapping[str, Any]) -> SharedResourceProblem:
    """The config's problem. It takes the run's seed, if it draws anything and has none."""
    spec = as_table(config.get("problem", {}))
    if isinstance(spec, SharedResourceProblem):
        return spec
    if not isinstance(spec, Mapping):
        raise InputError(
            f"problem is {spec!r:.60}, but it should be a name, a table of a name and options, "
            "or a dcc.SharedResourceProblem."
        )
    options = dict(spec)
    name = options.pop("name", DEFAULT_PROBLEM)
    cls = _subclass("problem", name, SharedResourceProblem)
    inherited = cls.create.__func__ is vars(SharedResourceProblem)["create"].__func__
    factory = cls if inherited else cls.create
    if "seed" in inspect.signature(factory).parameters:
        options.setdefault("seed", config.get("seed", 0))
    problem: SharedResourceProblem = cls.create(
        **plugins.checked_options(factory, options, f"The problem {name}")
    )
    return problem


def build_trainer(config: Mapping[str, Any], problem: SharedResourceProblem) -> Trainer:
    """The config's method, set up for `problem`, without callbacks."""
    method = config.get("method", "dcc")
    cls = _subclass("method", method, Trainer)
    settings = {key: value for key, value in config.items() if key not in SECTIONS}
    if "learner" in settings and method != "dcc" and method in plugins.BUILT_IN["method"]:
        raise InputError(f"The method {method} takes no learner. Remove it, or use the method dcc.")
    if isinstance(learner := settings.get("learner"), Mapping):
        settings["learner"] = {"name": "ppo" if problem.model is None else "q-learning", **learner}
    trainer: Trainer = cls(problem, **settings)
    return trainer


def build_callbacks(config: Mapping[str, Any]) -> list[Callback]:
    """The callbacks that the config asks for, W&B aside."""
    specs = config.get("callbacks", [])
    specs = specs if isinstance(specs, list | tuple) else [specs]
    callbacks = [plugins.build("callback", spec, Callback) for spec in specs]
    if (stopping := switched(config, "early_stopping", default=False)) is not None:
        callbacks.append(EarlyStopping(**stopping))
    return callbacks


def switched(config: Mapping[str, Any], key: str, *, default: bool) -> dict[str, Any] | None:
    """The settings of a section that is true, false or a table. None if it is switched off."""
    section = config.get(key, default)
    settings = dict(section) if isinstance(section, Mapping) else {"enabled": section}
    if not isinstance(enabled := settings.pop("enabled", True), bool):
        raise InputError(f"{key} should be a table, and {key}.enabled true or false.")
    return settings if enabled else None


def _subclass(kind: str, name: Any, base: type) -> Any:
    cls = plugins.find(kind, name) if isinstance(name, str) else name
    if not (isinstance(cls, type) and issubclass(cls, base)):
        raise InputError(f"The {kind} {name!r:.60} is not a subclass of {base.__name__}.")
    return cls
