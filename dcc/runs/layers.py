"""Settings as they are written: in a file, in flags or by a sweep, and laid over each other."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from dcc.errors import InputError
from dcc.files.toml import check_depth, parse_value, read_toml

Table: TypeAlias = dict[str, Any]
"""A dict shaped like the settings file. It may be partial, and nothing in it is checked yet."""

Source: TypeAlias = Mapping[str, Any] | str | os.PathLike[str] | None

_FLAG_KEYS = {name: f"problem.{name}" for name in ("fleet", "devices", "alpha", "capacity")}
"""The flags that a sweep may name in place of their settings."""

_NAMED = ("problem", "learner", "multiplier_rule", "theta_optimizer")
_RIVALS = {"fleet": ("devices", "chains"), "devices": ("fleet", "chains")}
_BANDIT_RIVALS = {
    "active": ("capacity",),
    "capacity": ("active",),
    "arms": ("instance",),
    "instance": ("arms",),
}


class CapacityFlag(float):
    """From `--capacity`, which must limit a resource. A problem's option of that name need not."""

    @classmethod
    def of(cls, given: float | None) -> "CapacityFlag | None":
        return None if given is None else cls(given)


def read_table(source: Source) -> Table:
    """A table from itself or from a TOML file, whose paths are relative to the file."""
    if source is None or isinstance(source, Mapping):
        check_depth(source or {}, "The config")
        return dict(source or {})
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The config should be a dict or a TOML file's path, not {source!r:.60}.")
    config = read_toml(Path(source))
    home = Path(source).parent
    if isinstance(problem := config.get("problem"), dict):
        for key, value in problem.items():
            if is_path(problem, key):
                problem[key] = str(home / os.path.expanduser(value.replace("\\", "/")))
    modules = {text.partition(":")[0] for _, text in texts(config) if ":" in text}
    beside = any(name.isidentifier() and os.path.isfile(home / f"{name}.py") for name in modules)
    if beside and str(home.resolve()) not in sys.path:
        sys.path.append(str(home.resolve()))
    return config


def is_path(problem: Mapping[str, Any], key: str) -> bool:
    """Whether this option of a problem's table names a file."""
    log = (problem.get("name"), key) == ("charging-site", "sessions")
    return isinstance(problem[key], str) and (log or str(key).endswith(("fleet", "_file", "_path")))


def flag_table(flags: Mapping[str, Any], settings: Sequence[str] | None, example: str) -> Table:
    """The `flags` that were given, by their dotted keys, and each `--set key=value`."""
    given = {key: value for key, value in flags.items() if value is not None}
    for setting in settings or ():
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes key=value, as in --set {example}, not {setting!r}.")
        given[key.strip()] = parse_value(value.strip())
    return nested(given)


def sweep_table() -> Table:
    """What a sweep's agent has handed to this process. Empty outside a sweep.

    It is read from the agent's file and not from the open run, whose config also holds
    whatever the program has put there.
    """
    if not (path := os.environ.get("WANDB_SWEEP_PARAM_PATH")):
        return {}
    import yaml

    try:
        entries = yaml.safe_load(Path(path).read_bytes())
        values = {key: entry["value"] for key, entry in entries.items() if key != "wandb_version"}
    except (OSError, yaml.YAMLError, AttributeError, LookupError, TypeError) as error:
        raise InputError(
            f"Cannot read the sweep's settings in {path} ({error!r}). Start the program through "
            "`wandb agent`, or unset WANDB_SWEEP_PARAM_PATH."
        ) from None
    return nested({_FLAG_KEYS.get(key, key): value for key, value in values.items()})


def layered(base: Mapping[str, Any], over: Mapping[str, Any]) -> Table:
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
            known = _BANDIT_RIVALS if old.get("name") == "restless-bandit" else _RIVALS
            rivals = [rival for option in new for rival in known.get(option, ())]
            merged[key] = layered({k: v for k, v in old.items() if k not in rivals}, new)
    return merged


def nested(values: Mapping[str, Any]) -> Table:
    """The table that dotted keys spell: {"problem.alpha": 2} is {"problem": {"alpha": 2}}."""
    config: Table = {}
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
    check_depth(config, "The settings")
    return config


def as_table(spec: Any) -> Any:
    """A bare name as the table that it abbreviates. Anything else stays as it is."""
    return {"name": spec} if isinstance(spec, str) else spec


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
