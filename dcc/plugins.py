"""Finding classes by name: ours, `module:Class`, or another package's entry point."""

import importlib
import inspect
import os
import sys
from collections.abc import Callable, Mapping
from importlib.metadata import entry_points
from types import ModuleType
from typing import Any

import pydantic

from dcc.errors import InputError, suggest
from dcc.settings import CHECKS, explain, import_path, settings_of

BUILT_IN: dict[str, dict[str, str]] = {
    "learner": {
        "q-learning": "dcc.learners.q_learning:QLearner",
        "model-based": "dcc.learners.model_based:ModelBasedLearner",
        "exact": "dcc.learners.exact:ExactLearner",
        "ppo": "dcc.learners.ppo:PPOLearner",
        "dqn": "dcc.learners.dqn:DQNLearner",
        "charging-planner": "dcc.envs.charging.planner:ChargingPlanner",
    },
    "problem": {
        "offloading": "dcc.envs.offloading.problem:TaskOffloading",
        "multi-server": "dcc.envs.multi_server:MultiServer",
        "spectrum": "dcc.envs.spectrum:Spectrum",
        "ev-charging": "dcc.envs.ev_charging:EVCharging",
        "charging-site": "dcc.envs.charging.problem:ChargingSite",
        "restless-bandit": "dcc.envs.restless_bandit:RestlessBandit",
        "gymnasium": "dcc.envs.gym_problem:GymProblem",
        "arrays": "dcc.envs.from_arrays:FromArrays",
    },
    "method": {
        "dcc": "dcc.coordination.coordinator:ConstraintCoordinator",
        "iql": "dcc.baselines.iql:IQL",
        "iql-common": "dcc.baselines.iql:CommonIQL",
        "mappo": "dcc.baselines.mappo:MAPPO",
        "ippo": "dcc.baselines.mappo:IPPO",
        "one-price": "dcc.baselines.one_price:OnePrice",
        "vdn": "dcc.baselines.value_mixing:VDN",
        "qmix": "dcc.baselines.value_mixing:QMIX",
        "a2c-central": "dcc.baselines.a2c_central:CentralA2C",
        "whittle": "dcc.baselines.indices:Whittle",
        "lp-index": "dcc.baselines.indices:LPIndex",
        "never": "dcc.baselines.never:Never",
    },
    "multiplier_rule": {
        "plain": "dcc.coordination.multipliers:MultiplierRule",
        "pid": "dcc.coordination.multipliers:PIDRule",
    },
    "theta_optimizer": {"descent": "dcc.coordination.theta:ThetaOptimizer"},
    "callback": {},
}
"""Our own classes of each kind. Other packages add theirs to the entry point group dcc.<kind>s."""

WITH_LEARNERS = ("dcc", "one-price")
"""Those of our methods that take a `learner`."""


def names(kind: str) -> dict[str, str]:
    """Every short name of this kind, with its `module:Class`."""
    installed = {point.name: point.value for point in entry_points(group=f"dcc.{kind}s")}
    return installed | BUILT_IN[kind]


def find(kind: str, name: str) -> Any:
    """The class that `name` stands for."""
    return import_object(home_of(kind, name))


def home_of(kind: str, name: str) -> str:
    """Its `module:Class`. Nothing is imported."""
    if ":" in name:
        return name
    known = BUILT_IN[kind] if name in BUILT_IN[kind] else names(kind)
    if name not in known:
        raise InputError(
            f"There is no {kind.replace('_', ' ')} named {name!r}. {suggest(name, known)} "
            "Name your own as module:Class."
        )
    return known[name]


def import_object(path: str) -> Any:
    """Import `module:Name`. The module may be a file in the working folder."""
    module_name, _, name = path.partition(":")
    module_name = module_name.removesuffix(".py").replace("/", ".").lstrip(".")
    if not module_name or not name:
        raise InputError(f"{path!r} should have the form module:Name.")
    if not module_name.startswith("dcc.") and os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        found: Any = importlib.import_module(module_name)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot import {path!r}: {type(error).__name__}: {error}. The module must be "
            "installed or in the working folder, and import without error."
        ) from error
    for part in name.split("."):
        if not hasattr(found, part):
            public = [other for other in vars(found) if other[0].isupper()]
            raise InputError(f"{module_name} has no {part!r}. {suggest(part, public)}")
        found = getattr(found, part)
    return found


def checked_options(factory: Callable[..., Any], options: Mapping[str, Any], owner: str) -> Any:
    """`options`, checked and converted by the type annotations of `factory`'s parameters."""
    try:
        parameters = inspect.signature(factory, eval_str=True).parameters
    except NameError:  # an annotation that only a type checker can resolve
        parameters = inspect.signature(factory).parameters
    named = {
        name: parameter
        for name, parameter in parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }
    takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters.values())
    if not takes_any and (unknown := [name for name in options if name not in named]):
        raise InputError(f"{owner} has no setting {unknown[0]!r}. {suggest(unknown[0], named)}")
    checked = dict(options)
    for name, parameter in named.items():
        hint = parameter.annotation
        if name not in options and parameter.default is parameter.empty:
            raise InputError(f"{owner} needs the setting {name!r}.")
        if name in options and hint is not parameter.empty and not isinstance(hint, str):
            fields: dict[str, Any] = {"value": (hint, pydantic.Field(alias=name))}
            try:
                model = pydantic.create_model(owner, __config__=CHECKS, **fields)
                checked[name] = vars(model(**{name: options[name]}))["value"]
            except pydantic.ValidationError as error:
                raise explain(error, owner, named) from None
    return checked


def build(kind: str, spec: Any, base: type) -> Any:
    """An instance of `base`, from itself, a name, or a table of a `name` and settings."""
    if isinstance(spec, str | Mapping):
        options = {"name": spec} if isinstance(spec, str) else dict(spec)
        if not isinstance(name := options.pop("name", None), str):
            raise InputError(f"The {kind.replace('_', ' ')} needs a name.")
        cls = find(kind, name)
        if not (isinstance(cls, type) and issubclass(cls, base)):
            raise InputError(f"{name} is not a subclass of dcc.{base.__name__}.")
        if missing := sorted(getattr(cls, "__abstractmethods__", ())):
            raise InputError(f"{name} must define {', '.join(missing)}.")
        spec = cls(**checked_options(cls, options, name))
    if not isinstance(spec, base):
        raise InputError(
            f"{spec!r} is not an instance of dcc.{base.__name__}, nor the name of one."
        )
    return spec


def name_of(kind: str, cls: type) -> str:
    """The name under which `find` gives this class, or the one that builds it."""
    path = import_path(vars(cls).get("_built_by", cls))
    return next((name for name, home in BUILT_IN[kind].items() if home == path), path)


def describe(kind: str, component: object) -> dict[str, Any]:
    """The table from which `build` makes `component` again."""
    return {"name": name_of(kind, type(component)), **settings_of(component)}


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say how to install the `extra` that brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name != module.partition(".")[0]:
            raise
        raise InputError(
            f"{purpose} needs {error.name}, which is not installed. In a clone of DCC, run: "
            f'pip install ".[{extra}]"'
        ) from None
