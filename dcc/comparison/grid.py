"""From a comparison's config to its cells: one run for each method, fleet size and seed."""

import hashlib
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dcc import plugins
from dcc.agents.choice import default_steps, named
from dcc.errors import InputError
from dcc.files.toml import parse_value
from dcc.problem.base import SharedResourceProblem
from dcc.runs.building import build_problem, build_trainer
from dcc.runs.config import ProblemConfig, RunConfig, check_keys
from dcc.runs.layers import Table, layered, nested
from dcc.runs.layout import label_of
from dcc.runs.recording import record
from dcc.settings import plain

DEFAULT_METHODS = ("dcc", "iql", "never")
DEFAULT_SEEDS = 5
MOST_CELLS = 100_000

SURROUNDINGS = {"wandb", "workers", "ray_address"}
"""The settings that have no bearing on a run's result."""


class Cell(NamedTuple):
    """One run. `config` is resolved, so it needs no other file and depends on no default."""

    method: str
    devices: int
    seed: int
    folder: Path
    config: Table


def plan(config: Mapping[str, Any], store: Path, group: str) -> list[Cell]:
    """Every cell of `config`, checked, with its folder in `store` and its W&B `group`.

    A folder is named after the cell's settings. So cells that are alike share one, whatever
    comparison asks for them, and a run is never taken for one with other settings.
    """
    common = dict(config)
    methods = variants(common.pop("methods", DEFAULT_METHODS))
    sizes = _distinct("devices", common.pop("devices"), least=1) if "devices" in common else [None]
    seeds = _seeds(common.pop("seeds", DEFAULT_SEEDS))
    for key in common.keys() & {"method", "seed"}:
        raise InputError(f"A comparison has no {key!r}. List them as {key}s.")
    if len(methods) * len(sizes) * len(seeds) > MOST_CELLS:
        raise InputError(f"A comparison can have at most {MOST_CELLS} cells. Split it.")
    check_keys(common)
    cells = []
    for size, seed in itertools.product(sizes, seeds):
        shared = {**common, "seed": seed}
        problem = build_problem(ProblemConfig.parse(_sized(shared, size)))
        if "steps" not in shared:
            usual = plugins.find("learner", named(problem)["name"])
            shared["steps"] = default_steps(usual, problem)
        for label, own in methods.items():
            try:
                run, logging = _resolved(shared, own, problem)
            except InputError as error:
                raise InputError(f"Method {label!r}: {error}") from None
            place = f"n{problem.n_agents}-s{seed}"
            if logging is not None:
                run["wandb"] = {"group": group, **logging, "name": f"{label} {place}"}
            folder = store / f"{label_of(run['method'])}-{place}-{fingerprint(run)}"
            cells.append(Cell(label, problem.n_agents, seed, folder, run))
    return cells


def fingerprint(config: Mapping[str, Any]) -> str:
    """A digest of all that decides a run's result."""
    deciding = {key: value for key, value in config.items() if key not in SURROUNDINGS}
    return hashlib.blake2b(json.dumps(deciding, sort_keys=True).encode(), digest_size=6).hexdigest()


def variants(methods: Any) -> dict[str, Table]:
    """Each method's own settings by its label, from a table of them or from text."""
    if isinstance(methods, Mapping) and all(isinstance(m, Mapping) for m in methods.values()):
        # A label that is a method's name needs no `method`; any other stands for a kind of DCC.
        known = plugins.names("method")
        found = {
            str(label): {"method": label if label in known else "dcc", **own}
            for label, own in methods.items()
        }
        for label in (label for label in methods if label not in known and not methods[label]):
            found[label] = {"method": label}  # which is refused by name, unless it is module:Class
    elif isinstance(methods, Sequence) and all(isinstance(m, str) for m in methods):
        found = _parsed(methods if isinstance(methods, str) else ",".join(methods))
    else:
        raise InputError(
            f"methods is {methods!r:.60}, but it should be a list of names, or a table of "
            "settings for each label."
        )
    if not found:
        raise InputError("A comparison needs at least one method.")
    return found


def _parsed(text: str) -> dict[str, Table]:
    """Read "iql,dcc,slots=12,label=slotted": a key=value belongs to the method before it."""
    listed: list[list[str]] = []
    for word in filter(None, map(str.strip, re.split(r",(?![^\[]*\])", text))):
        if "=" not in word:
            listed.append([word])
        elif listed:
            listed[-1].append(word)
        else:
            raise InputError(f"The setting {word!r} must follow its method, as in dcc,{word}.")
    found: dict[str, Table] = {}
    for name, *words in listed:
        pairs = (word.partition("=")[::2] for word in words)
        own = nested({key.strip(): parse_value(value.strip()) for key, value in pairs})
        label = str(own.pop("label", " ".join([name, *words])))
        if label in found:
            raise InputError(f"The method {label!r} is listed twice. Remove one.")
        found[label] = {"method": name, **own}
    return found


def _resolved(shared: Table, own: Table, problem: SharedResourceProblem) -> tuple[Table, Any]:
    """The settings of a cell, and those of its W&B logger if it has one."""
    for key in own.keys() & {"problem", "devices", "seed", "seeds"}:
        raise InputError(f"{key!r} must be the same for all methods, so that their runs pair up.")
    if own["method"] not in plugins.WITH_LEARNERS:
        shared = {key: value for key, value in shared.items() if key != "learner"}
    check_keys(table := layered(shared, own))
    config = RunConfig.parse(table)
    resolved, lost = record(config, build_trainer(config, problem))
    if lost:
        raise InputError(
            f"The {lost[0]} cannot be rebuilt from its settings, which every cell needs. "
            "Define it in a module, and keep its constructor's arguments under their own names."
        )
    return resolved, config.wandb


def _sized(config: Table, size: int | None) -> Table:
    if size is None:
        return config
    problem = config.get("problem")
    if isinstance(problem, SharedResourceProblem) or (
        isinstance(problem, Mapping) and problem.keys() & {"fleet", "devices"}
    ):
        raise InputError("The problem already has its fleet. Give a fleet or devices, not both.")
    return layered(config, {"problem": {"devices": size}})


def _seeds(seeds: Any) -> list[Any]:
    if type(seeds := _as_int(plain(seeds))) is not int:
        return _distinct("seeds", seeds, least=0)
    if not 1 <= seeds <= MOST_CELLS:
        raise InputError(f"seeds is {seeds}, but it should be a count from 1 to {MOST_CELLS}.")
    return list(range(seeds))


def _distinct(name: str, given: Any, *, least: int) -> list[Any]:
    given = plain(given)
    values = list(map(_as_int, given if isinstance(given, list | tuple | range) else [given]))
    whole = all(type(value) is int and value >= least for value in values)
    if not (values and whole and len(set(values)) == len(values)):
        raise InputError(
            f"{name} is {given!r:.60}, but it should list different whole numbers, {least} or more."
        )
    return values


def _as_int(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value
