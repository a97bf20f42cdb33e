"""`policy.json`: a finite problem's policy, for a device without Python."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dcc.agents import bids_file
from dcc.agents.admitted import AdmittedPolicy
from dcc.agents.fit import check_table
from dcc.agents.policy import Policy, TablePolicy
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.files.versions import read_json
from dcc.problem.base import SharedResourceProblem
from dcc.problem.finite import FiniteProblem, finite

SILENT, ADMITTED, VARYING = 1, 2, 3
"""The versions of the format. A policy is written in the first that can hold it."""


def table_of(policy: Policy) -> Array | None:
    """The probabilities [N, L, S, A] with which agents act or ask, if all is in tables."""
    if isinstance(policy, AdmittedPolicy):
        return policy.tables and policy.tables[0]
    return policy.probabilities.numpy() if isinstance(policy, TablePolicy) else None


def policy_json(problem: SharedResourceProblem, policy: Policy) -> Iterator[str]:
    """The text for a `policy` that is all in tables, an agent at a time."""
    problem, table = finite(problem), table_of(policy)
    assert table is not None
    admitted = policy if isinstance(policy, AdmittedPolicy) else None
    yield json.dumps(_head(problem, admitted, table.shape[1])).removesuffix("}") + ', "agents": ['
    for agent, name in enumerate(problem.names):
        states = problem.model.of(agent).states
        entry = {
            "name": name,
            "state_fields": problem.state_fields(agent),
            "states": states.tolist(),
        }
        if admitted is not None:
            entry |= bids_file.agent_entries(problem, admitted, agent)
        if admitted is None or admitted.rule.bonus:
            # Single precision leaves a sum off by up to 1e-7, more than some samplers accept.
            chances = table[agent, :, : len(states)].astype(float)
            chances /= chances.sum(-1, keepdims=True)
            entry["probabilities" if admitted is None else "requests"] = chances.tolist()
        yield (",\n" if agent else "\n") + json.dumps(entry, separators=(",", ":"))
    yield "\n]}\n"


def admission_json(problem: SharedResourceProblem, policy: AdmittedPolicy, slots: int) -> str:
    """The file without its agents: the rule for offers, and what the server needs."""
    return json.dumps(_head(problem, policy, slots))


def _head(
    problem: SharedResourceProblem, admitted: AdmittedPolicy | None, slots: int
) -> dict[str, Any]:
    head = {"format_version": SILENT, "actions": problem.actions, "slots": slots}
    if admitted is None:
        return head
    version = VARYING if bids_file.varies(admitted.server) else ADMITTED
    return head | {"format_version": version} | bids_file.server_entries(problem, admitted)


def read_policy_json(path: Path, problem: SharedResourceProblem) -> Policy:
    """The policy in an exported file, whose agents are matched by name."""
    if not problem.is_finite:
        raise InputError(f"{type(problem).__name__} has no finite model for {path} to be about.")
    problem, stored = finite(problem), read_json(path, VARYING)
    try:
        if tuple(stored["actions"]) != problem.actions:
            raise ValueError(f"its actions are not {list(problem.actions)}")
        entries = {entry["name"]: entry for entry in stored["agents"]}
        if stored["format_version"] == SILENT:
            policy: Policy = TablePolicy(chances := _table(entries, problem, "probabilities"))
        else:
            values = _table(entries, problem, bids_file.values_of)
            legal = problem.model.legal(slice(None), values.shape[1])
            chances = np.broadcast_to(legal / legal.sum(-1, keepdims=True), values.shape)
            chances = _table(entries, problem, "requests") if stored["bonus"] else chances
            if chances.shape != values.shape:
                raise ValueError("its requests and its bids differ in their slots")
            policy = bids_file.admitted_from(problem, stored, chances, values)
    except (LookupError, TypeError, ValueError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is not a policy for this run's problem: {cause}. Export it from the run."
        ) from None
    check_table(problem, chances)
    return policy


def _table(
    entries: dict[str, Any], problem: FiniteProblem, part: str | Callable[[Any], Array]
) -> Array:
    """That `part` of every agent's entry, [N, L, S, A]."""
    rows = []
    for agent, name in enumerate(problem.names):
        entry, states = entries[name], problem.model.of(agent).states
        rows.append(np.array(entry[part] if isinstance(part, str) else part(entry), np.float32))
        fits = rows[-1].shape[1:] == (len(states), len(problem.actions))
        if not fits or not np.array_equal(entry["states"], states):
            raise ValueError(f"the states of {name!r} differ")
    table = np.zeros((len(rows), len(rows[0]), *problem.model.tables.legal.shape[1:]), np.float32)
    table[..., 0] = 1  # padding
    for agent, row in enumerate(rows):
        table[agent, :, : row.shape[1]] = row
    return table
