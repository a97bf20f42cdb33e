"""A run's config: a dict shaped like the settings file, and the layers that make it."""

import os
import sys
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeAlias

from dcc.errors import InputError
from dcc.files.toml import read_toml

Config: TypeAlias = dict[str, Any]

SECTIONS = ("method", "problem", "wandb", "early_stopping", "callbacks")
"""The keys that are not the method's own settings."""

DEFAULT_PROBLEM = "offloading"

_NAMED = ("problem", "learner", "multiplier_rule", "theta_optimizer")
_RIVALS = {"fleet": ("devices", "chains"), "devices": ("fleet", "chains")}


def read_config(source: Mapping[str, Any] | str | os.PathLike[str] | None) -> Config:
    """A config from itself or from a TOML file, whose paths are relative to the file."""
    if source is None or isinstance(source, Mapping):
        return dict(source or {})
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The config should be a dict or a TOML file's path, not {source!r:.60}.")
    config = read_toml(Path(source))
    home = Path(source).parent
    if isinstance(problem := config.get("problem"), dict):
        for key, value in problem.items():
            if isinstance(value, str) and key.endswith(("fleet", "_file", "_path")):
                problem[key] = str(home / os.path.expanduser(value.replace("\\", "/")))
    modules = {text.partition(":")[0] for _, text in texts(config) if ":" in text}
    beside = any(name.isidentifier() and os.path.isfile(home / f"{name}.py") for name in modules)
    if beside and str(home.resolve()) not in sys.path:
        sys.path.append(str(home.resolve()))
    return config


def layered(base: Mapping[str, Any], over: Mapping[str, Any]) -> Config:
    """`base` with the values of `over`. Neither is changed.

    Tables merge, but another name for a problem, learner or rule drops the old one's settings.
    """
    merged = dict(base)
    for key, new in over.items():
        old = merged.get(key)
        if key in _NAMED:
            old, new = as_table(old), as_table(new)
        elif isinstance(old, bool) and isinstance(new, Mapping):
            old = {"enabled": old}  # a section that was only switched on or off
        if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
            if key == "learner" and isinstance(old, list) and isinstance(new, Mapping):
                _require_name(new)
            merged[key] = new
        elif key in _NAMED and "name" in old and new.get("name", old["name"]) != old["name"]:
            merged[key] = new
        else:
            rivals = [rival for option in new for rival in _RIVALS.get(option, ())]
            merged[key] = layered({k: v for k, v in old.items() if k not in rivals}, new)
    return merged


def nested(values: Mapping[str, Any]) -> Config:
    """The config that dotted keys spell: {"problem.alpha": 2} is {"problem": {"alpha": 2}}."""
    config: Config = {}
    for dotted, value in values.items():
        *tables, last = parts = dotted.split(".")
        if not all(parts):
            raise InputError(f"{dotted!r} is not a key. Write one like learner.exploration.")
        table = config
        for part in tables:
            inner = as_table(table.get(part, {}))
            table[part] = table = dict(inner) if isinstance(inner, Mapping) else {}
        if isinstance(table.get(last), Mapping) and isinstance(as_table(value), Mapping):
            value = {**table[last], **as_table(value)}
        table[last] = value
    return config


def as_table(spec: Any) -> Any:
    """A bare name as the table that it abbreviates. Anything else stays as it is."""
    return {"name": spec} if isinstance(spec, str) else spec


def check_keys(config: Mapping[str, Any]) -> None:
    """Refuse the misplaced and misspelt keys that a method could not make a suggestion for."""
    for key in config:
        if key in ("fleet", "devices", "alpha", "congestion", "discount"):
            raise InputError(f"{key!r} belongs in the [problem] table, as problem.{key}.")
        if key in ("out", "overwrite", "quiet"):
            raise InputError(f"{key!r} is not a setting. Give it as --{key}, or to dcc.train.")
        near = get_close_matches(str(key).lower(), [*SECTIONS, "learner"], n=1, cutoff=0.8)
        if near and near != [key]:
            raise InputError(f"There is no setting {key!r}. Did you mean {near[0]!r}?")


def texts(value: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], str]]:
    """Every string in nested tables and lists, with the keys and positions that lead to it."""
    if isinstance(value, str):
        yield path, value
    elif isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from texts(item, (*path, key))


def _require_name(learner: Mapping[str, Any]) -> None:
    if "name" not in learner:
        raise InputError(
            f"learner.{next(iter(learner), 'name')} does not say which group of learners it is "
            "for. Set it in that group's [[learner]] table."
        )
