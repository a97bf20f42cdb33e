"""Version 2 of `policy.json`: what devices and a server need to run requests or bids."""

from typing import Any

import numpy as np

from dcc.admission.rule import Rule, bids_from
from dcc.admission.server import Server
from dcc.agents.admitted import AdmittedPolicy
from dcc.agents.policy import TablePolicy
from dcc.agents.values import ValueTable
from dcc.arrays import Array
from dcc.problem.base import capacities
from dcc.problem.finite import FiniteProblem


def server_entries(problem: FiniteProblem, policy: AdmittedPolicy) -> dict[str, Any]:
    """What the head of the file adds to version 1."""
    server, rule, limits = policy.server, policy.rule, capacities(problem)
    resources = [
        {
            "name": name,
            "capacity": limits.get(name),
            "price": float(policy.price[k]),
            "unit": float(server.unit[k]),
            "costs": server.costs[k].tolist() if server.costs[k].any() else None,
        }
        for k, name in enumerate(problem.resources)
    ]
    order = {"bonus": rule.bonus, "line": rule.line, "fill": rule.fill, "shuffled": rule.shuffled}
    return {"admission": rule.name, **order, "resources": resources}


def agent_entries(problem: FiniteProblem, policy: AdmittedPolicy, agent: int) -> dict[str, Any]:
    """What stands in place of an agent's probabilities, but for its `requests`."""
    assert policy.tables is not None
    legal, own = problem.model.of(agent).legal, slice(agent, agent + 1)
    server = policy.server._replace(sizes=policy.server.sizes[own])
    (bids,), (default,) = bids_from(server, policy.tables[1][own, :, : len(legal)], legal)
    by_action, sizes = np.full((*default.shape, legal.shape[1]), None), np.zeros(legal.shape[1])
    given = bids if policy.rule.trust else np.zeros_like(bids)
    by_action[..., server.options] = np.where(bids > -np.inf, given.astype(object), None)
    sizes[server.options] = server.sizes[0]
    return {
        "loads": (problem.uses[agent] * problem.weights[agent]).tolist(),
        "sizes": sizes.tolist(),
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
    if tuple(resource["name"] for resource in stored["resources"]) != problem.resources:
        raise ValueError(f"its resources are not {list(problem.resources)}")
    if not np.isfinite([*rule, values.sum(dtype=float)]).all():
        raise ValueError("a bid or its bonus is not a number")
    price = np.nan_to_num([float(resource["price"]) for resource in stored["resources"]])
    fleet = Server.of(problem), problem.names, price
    return AdmittedPolicy(TablePolicy(chances), ValueTable(values), rule, *fleet)
