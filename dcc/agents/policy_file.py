"""`policy.json`: a finite problem's policy, for a device without Python."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dcc.arrays import Array
from dcc.errors import InputError
from dcc.files.versions import read_json
from dcc.problem.base import SharedResourceProblem
from dcc.problem.finite import FiniteProblem, finite

VERSION = 1


def policy_json(problem: SharedResourceProblem, table: Array) -> Iterator[str]:
    """The text for the probabilities `table` [N, L, S, A], an agent at a time."""
    problem = finite(problem)
    head = {"format_version": VERSION, "actions": problem.actions, "slots": table.shape[1]}
    yield json.dumps(head).removesuffix("}") + ', "agents": ['
    for agent, name in enumerate(problem.names):
        states = problem.model.of(agent).states
        chances = table[agent, :, : len(states)].astype(float)
        entry = {
            "name": name,
            "state_fields": problem.state_fields(agent),
            "states": states.tolist(),
            # Single precision leaves a sum off by up to 1e-7, more than some samplers accept.
            "probabilities": (chances / chances.sum(-1, keepdims=True)).tolist(),
        }
        yield (",\n" if agent else "\n") + json.dumps(entry, separators=(",", ":"))
    yield "\n]}\n"


def read_policy_json(path: Path, problem: SharedResourceProblem) -> Array:
    """The probabilities [N, L, S, A] in an exported file, whose agents are matched by name."""
    if not problem.is_finite:
        raise InputError(f"{type(problem).__name__} has no finite model for {path} to be about.")
    problem, stored = finite(problem), read_json(path, VERSION)
    try:
        if tuple(stored["actions"]) != problem.actions:
            raise ValueError(f"its actions are not {list(problem.actions)}")
        entries = {entry["name"]: entry for entry in stored["agents"]}
        rows = [_chances(entries, problem, agent) for agent in range(problem.n_agents)]
        legal = problem.model.tables.legal
        table = np.zeros((len(rows), len(rows[0]), *legal.shape[1:]), np.float32)
        table[..., 0] = 1  # padding
        for agent, chances in enumerate(rows):
            table[agent, :, : chances.shape[1]] = chances
    except (LookupError, TypeError, ValueError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is not a policy for this run's problem: {cause}. Export it from the run."
        ) from None
    return table


def _chances(entries: dict[str, Any], problem: FiniteProblem, agent: int) -> Array:
    name, states = problem.names[agent], problem.model.of(agent).states
    chances = np.array(entries[name]["probabilities"], np.float32)
    fits = chances.shape[1:] == (len(states), len(problem.actions))
    if not fits or not np.array_equal(entries[name]["states"], states):
        raise ValueError(f"the states of {name!r} differ")
    return chances
