"""Versions 2 and 3 of `policy.json`: what devices and a server need to run requests or bids."""

from typing import Any

import numpy as np

from dcc.admission.rule import Rule, bids_from
from dcc.admission.server import Server
from dcc.agents.admitted import AdmittedPolicy, admitted
from dcc.agents.policy import TablePolicy
from dcc.agents.values import ValueTable
from dcc.arrays import Array
from dcc.problem.base import SharedResourceProblem, resources_of, usage_of
from dcc.problem.finite import FiniteProblem
from dcc.problem.resource import Resource
from dcc.problem.slots import repeated


def varies(server: Server) -> bool:
    """Whether loads or resources differ from step to step, which takes version 3."""
    return server.graded or len(server.room) > 1


def server_entries(problem: SharedResourceProblem, policy: AdmittedPolicy) -> dict[str, Any]:
    """What the head of the file adds to version 1."""
    server, rule = policy.server, policy.rule

    def entry(k: int, resource: Resource, slot: int) -> dict[str, Any]:
        spare, costs = float(resource.spare(slot)), server.costs[slot, k]
        return {
            "name": resource.name,
            "capacity": spare if spare < np.inf else None,
            "price": float(policy.price[k]),
            "unit": float(server.unit[k]),
            "costs": costs.tolist() if costs.any() else None,
        }

    resources = list(enumerate(resources_of(problem)))
    slots = [[entry(*each, slot) for each in resources] for slot in range(len(server.room))]
    order = {"bonus": rule.bonus, "line": rule.line, "fill": rule.fill, "shuffled": rule.shuffled}
    head = {"admission": rule.name, **order}
    if not varies(server):
        return head | {"resources": slots[0]}
    return head | {"graded": server.graded, "resources": slots}


def agent_entries(problem: FiniteProblem, policy: AdmittedPolicy, agent: int) -> dict[str, Any]:
    """What stands in place of an agent's probabilities, but for its `requests`."""
    assert policy.tables is not None
    own, size = np.array([agent]), len(problem.model.of(agent).start)
    values, server = policy.tables[1][own], policy.server._replace(sizes=policy.server.sizes[own])
    legal = repeated(problem.model.legal(own, values.shape[1]), values.shape[1], axis=1)
    held, more = usage_of(problem).of(own).needs(legal) if server.graded else (None, None)
    bids, default = (x[0, :, :size] for x in bids_from(server, values, legal, more))
    by_action = np.full((*default.shape, legal.shape[3]), None)
    given = bids if policy.rule.trust else np.zeros_like(bids)
    by_action[..., server.options] = np.where(bids > -np.inf, given.astype(object), np.array(None))
    weights, entries = problem.weights[agent], {}
    loads = problem.uses[agent] * weights
    if held is not None and more is not None:
        loads, entries["held"] = more[0, :, :size] * weights, (held[0, :, :size] * weights).tolist()
    return entries | {
        "loads": loads.tolist(),
        "sizes": (loads / server.mean_weight).sum(-1).tolist(),
        "default": [[None if a < 0 else a for a in slot] for slot in default.tolist()],
        "bids": by_action.tolist(),
    }


def values_of(entry: dict[str, Any]) -> Array:
    """Values [L, S, A] from which an agent bids as its `entry` says."""
    bids, default = np.array(entry["bids"], float), np.array(entry["default"], float)
    is_default = default[..., None] == np.arange(bids.shape[-1])
    return np.where(np.isnan(bids), 1.0 * ~is_default, -bids)


def admitted_from(
    problem: FiniteProblem, stored: dict[str, Any], chances: Array, values: Array
) -> AdmittedPolicy:
    """The policy of a `stored` file, whose tables [N, L, S, A] have been read."""
    trust = {"bids": 1.0, "requests": 0.0}[stored["admission"]]
    bonus, line, fill = (float(stored[key]) for key in ("bonus", "line", "fill"))
    rule = Rule(trust, bonus, line, fill, bool(stored["shuffled"]))
    resources = stored["resources"][0] if "graded" in stored else stored["resources"]
    if tuple(resource["name"] for resource in resources) != problem.resources:
        raise ValueError(f"its resources are not {list(problem.resources)}")
    if not np.isfinite([*rule, values.sum(dtype=float)]).all():
        raise ValueError("a bid or its bonus is not a number")
    price = np.nan_to_num([float(resource["price"]) for resource in resources])
    return admitted(problem, TablePolicy(chances), ValueTable(values), rule, price)
