"""The door: all that was written about a run becomes one `RunConfig`, without importing torch."""

from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, NamedTuple

from dcc import plugins
from dcc.coordination.settings import Settings
from dcc.errors import InputError
from dcc.runs.door import check_parts, check_settings
from dcc.runs.layers import Source, Table, as_table, layered, read_table, sweep_table
from dcc.runs.stored import StoredSettings
from dcc.runs.trust import named_code
from dcc.settings import as_json

SECTIONS = ("method", "problem", "wandb", "early_stopping", "callbacks")
"""The keys that are not the method's own settings."""

_WITHOUT_LEARNERS = [m for m in plugins.BUILT_IN["method"] if m not in plugins.WITH_LEARNERS]
_COMMON = ("capacity", "background", "tariff", "history")
_OF_PROBLEMS = ("fleet", "devices", "alpha", "congestion", "discount", "hourly", *_COMMON)


class ProblemConfig(NamedTuple):
    """A problem, or its class or name with the `options` to create it from."""

    source: Any
    options: Mapping[str, Any] | None  # None if `source` is the problem itself
    seed: Any  # the run's, for a problem that draws anything and has none

    @classmethod
    def parse(cls, table: Table) -> "ProblemConfig":
        given, seed = as_table(table.get("problem", {})), table.get("seed", 0)
        if not isinstance(given, Mapping):
            return cls(given, None, seed)
        options = dict(given)
        return cls(options.pop("name", "offloading"), options, seed)


@dataclass(frozen=True)
class RunConfig:
    """All that makes a run. The classes that it names check their own arguments."""

    problem: ProblemConfig
    method: str | type
    settings: Mapping[str, Any]  # the method's arguments
    callbacks: tuple[Any, ...]
    early_stopping: Mapping[str, Any] | None  # its arguments, or None if it is off
    wandb: Mapping[str, Any] | None
    watchers: Mapping[str, Any]  # the last three as they were written, for settings.json

    @classmethod
    def parse(cls, table: Table) -> "RunConfig":
        method, callbacks = table.get("method", "dcc"), table.get("callbacks", [])
        settings = {key: value for key, value in table.items() if key not in SECTIONS}
        if method == "dcc":  # a slip is refused before anything slow is imported
            Settings.of({key: value for key, value in settings.items() if key != "learner"})
        elif "learner" in settings and method in _WITHOUT_LEARNERS:
            raise InputError(
                f"The method {method} takes no learner. Remove it, or use the method dcc."
            )
        if "state_file" in ((wandb := _switched(table, "wandb", default=True)) or ()):
            raise InputError("wandb.state_file is kept in the run's folder. Remove the setting.")
        watchers = {key: table[key] for key in ("wandb", "early_stopping") if key in table}
        return cls(
            problem=ProblemConfig.parse(table),
            method=method,
            settings=settings,
            callbacks=tuple(callbacks) if isinstance(callbacks, list | tuple) else (callbacks,),
            early_stopping=_switched(table, "early_stopping", default=False),
            wandb=as_json(wandb),
            watchers=watchers | {"callbacks": callbacks},
        )

    @property
    def names_code(self) -> bool:
        """Whether it names any class or function that is not ours."""
        problem = {"name": self.problem.source, **(self.problem.options or {})}
        table = {**self.settings, **self.watchers, "method": self.method, "problem": problem}
        return any(named_code(table))


def load_config(
    source: Source, flags: Table | None = None, origin: StoredSettings | None = None
) -> RunConfig:
    """Each overrules those before it: the run to start from, the file, the flags, a W&B sweep."""
    table = layered(read_table(source), flags or {})
    if _switched(table, "wandb", default=True) is not None:
        table = layered(table, sweep_table())
    check_keys(table)
    table = table if origin is None else layered(origin.defaults_for(table), table)
    config = RunConfig.parse(table)
    check_parts(table)
    check_settings("method", config.method, config.settings, "This baseline")
    check_settings("section", "wandb", config.wandb or {}, "WandbLogger")
    check_settings("section", "early_stopping", config.early_stopping or {}, "EarlyStopping")
    return config


def check_keys(table: Table) -> None:
    """Refuse the misplaced and misspelt keys that a method could not make a suggestion for."""
    for key in table:
        if key in _OF_PROBLEMS:
            raise InputError(f"{key!r} belongs in the [problem] table, as problem.{key}.")
        if key in ("out", "overwrite", "quiet"):
            raise InputError(f"{key!r} is not a setting. Give it as --{key}, or to dcc.train.")
        near = get_close_matches(str(key).lower(), [*SECTIONS, "learner"], n=1, cutoff=0.8)
        if near and near != [key]:
            raise InputError(f"There is no setting {key!r}. Did you mean {near[0]!r}?")


def _switched(table: Table, key: str, *, default: bool) -> dict[str, Any] | None:
    """The settings of a section that is true, false or a table. None if it is switched off."""
    section = table.get(key, default)
    settings = dict(section) if isinstance(section, Mapping) else {"enabled": section}
    if not isinstance(enabled := settings.pop("enabled", True), bool):
        raise InputError(f"{key} should be a table, and {key}.enabled true or false.")
    return settings if enabled else None
