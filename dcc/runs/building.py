"""From a config to the objects that it names."""

import inspect
import math
from typing import Any

from dcc import plugins
from dcc.callbacks.early_stopping import EarlyStopping
from dcc.errors import InputError
from dcc.problem.base import (
    COMMON_OPTIONS,
    SharedResourceProblem,
    capacities,
    common_options,
    set_options,
)
from dcc.problem.foreign import refuse_multi_agent
from dcc.runs.config import ProblemConfig, RunConfig
from dcc.runs.layers import CapacityFlag
from dcc.training.events import Callback
from dcc.training.trainer import Trainer


def build_problem(config: ProblemConfig) -> SharedResourceProblem:
    if config.options is None:
        if isinstance(config.source, SharedResourceProblem):
            return config.source
        refuse_multi_agent(config.source, type(config.source).__name__)
        raise InputError(
            f"problem is {config.source!r:.60}, but it should be a name, a table of a name and "
            "options, or a dcc.SharedResourceProblem."
        )
    cls, options = _subclass("problem", config.source, SharedResourceProblem), dict(config.options)
    inherited = cls.create.__func__ is vars(SharedResourceProblem)["create"].__func__
    factory = cls if inherited else cls.create
    parameters = inspect.signature(factory).parameters
    if "seed" in parameters:
        options.setdefault("seed", config.seed)
    passes_on = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
    unknown = [key for key in COMMON_OPTIONS if key not in parameters and not passes_on]
    common = {key: options.pop(key) for key in unknown if key in options}
    problem: SharedResourceProblem = cls.create(
        **plugins.checked_options(factory, options, f"The problem {config.source}")
    )
    if passes_on:  # which it may not have
        missed = set(COMMON_OPTIONS[1:]) - set(parameters) - set(common_options(problem))
        common = {key: options[key] for key in missed & set(options) if not hasattr(problem, key)}
    set_options(problem, **common)
    if (
        isinstance(flag := options.get("capacity"), CapacityFlag)
        and flag < math.inf
        and not capacities(problem)
    ):
        raise InputError(
            f"{config.source} takes an argument capacity, but no resource is limited by it. Pass "
            "it on to the base class, or set an option of your own with --set problem.capacity."
        )
    return problem


def build_trainer(config: RunConfig, problem: SharedResourceProblem) -> Trainer:
    """The config's method, set up for `problem`, with the config's callbacks, W&B aside."""
    trainer: Trainer = _subclass("method", config.method, Trainer)(problem, **config.settings)
    trainer.callbacks = [plugins.build("callback", spec, Callback) for spec in config.callbacks]
    if config.early_stopping is not None:
        trainer.callbacks.append(EarlyStopping(**config.early_stopping))
    return trainer


def _subclass(kind: str, name: Any, base: type) -> Any:
    cls = plugins.find(kind, name) if isinstance(name, str) else name
    if not (isinstance(cls, type) and issubclass(cls, base)):
        raise InputError(f"The {kind} {name!r:.60} is not a subclass of {base.__name__}.")
    return cls
