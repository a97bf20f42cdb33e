"""Refusing a slip at once, without the seconds that it takes to import torch.

Our classes check their own arguments, but importing them imports torch. So `known_settings.json`
repeats their names, ranges and choices. A test keeps it true, and writes it when asked to.
Whatever passes here is checked again by its class.
"""

import json
import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic

from dcc import plugins
from dcc.errors import InputError, suggest
from dcc.runs.layers import Table, as_table, is_path
from dcc.settings import explain

KNOWN = Path(__file__).with_name("known_settings.json")
ANY_OTHER = "**"  # among a class's settings, if it takes more than it names


def check_parts(table: Table) -> None:
    """The problem, its files, and the learners of a run's settings."""
    problem = as_table(table.get("problem", {}))
    name = problem.get("name", "offloading") if isinstance(problem, Mapping) else None
    check_settings("problem", name, problem, f"The problem {name}")
    if isinstance(name, str) and name in plugins.BUILT_IN["problem"]:
        require_files(*(value for key, value in problem.items() if is_path(problem, key)))
    if isinstance(learner := as_table(table.get("learner")), Mapping):
        name = learner.get("name", "q-learning" if name == "offloading" else None)
        check_settings("learner", name, learner, name)


def check_settings(kind: str, name: Any, given: Mapping[str, Any], owner: str) -> None:
    """Nothing is said of what is not one of our names."""
    if not isinstance(name, str):
        return
    if kind in plugins.BUILT_IN:
        plugins.home_of(kind, name)
    if (known := _known()[kind].get(name)) is None:
        return
    for key, value in given.items():
        if key not in (*known, "name") and ANY_OTHER not in known:
            raise InputError(f"{owner} has no setting {key!r}. {suggest(str(key), known)}")
        rule = known.get(key, {})
        if "choices" in rule and isinstance(value, str):
            _validate(key, value, Literal[tuple(rule["choices"])], owner)
        elif rule and "choices" not in rule and type(value) in (int, float):
            _validate(key, value, Annotated[type(value), pydantic.Field(**rule)], owner)


def require_files(*paths: str | Path | None) -> None:
    for path in paths:
        try:
            if path is not None:
                os.stat(os.path.expanduser(path))
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"Cannot read {path}: {reason}. Check the path.") from None


def _validate(key: str, value: Any, hint: Any, owner: str) -> None:
    field: dict[str, Any] = {"value": (hint, pydantic.Field(alias=key))}
    try:
        pydantic.create_model(owner, **field)(**{key: value})
    except pydantic.ValidationError as error:
        raise explain(error, owner, ()) from None


@cache
def _known() -> Any:
    return json.loads(KNOWN.read_text())
