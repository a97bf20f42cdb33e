"""Policies as plain data, for checkpoints and run folders."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from torch import nn

from dcc.admission.rule import Rule
from dcc.admission.server import Server
from dcc.agents.admitted import AdmittedPolicy, CutBack
from dcc.agents.continuous import ContinuousPolicy, Idle, blended, joined
from dcc.agents.policy import Abstaining, Blend, Joined, Sparing, TablePolicy
from dcc.agents.shared import ByCohort
from dcc.agents.values import ValueTable
from dcc.arrays import Array, State

Blank: TypeAlias = Callable[[Array | None], Any]
"""Gives a module of the learner of these agents (None: all), for stored weights to fill."""


def policy_state(policy: nn.Module) -> State:
    """`policy` as nested dicts and lists of tensors. Of a learner's own class, only its weights."""
    if type(policy) is TablePolicy:
        return {"type": "table", "probabilities": policy.probabilities}
    if type(policy) is Abstaining:
        return {"type": "abstaining", "using": policy.using, "policy": policy_state(policy.policy)}
    if type(policy) is Sparing:
        return {"type": "sparing", "uses": policy.uses, "policy": policy_state(policy.policy)}
    if type(policy) is Idle:
        return {"type": "idle", "action": policy.action}
    if isinstance(policy, Blend):
        parts = [policy_state(part) for part in policy.policies]
        return {"type": "blend", "weights": policy.weights, "policies": parts}
    if isinstance(policy, Joined):
        parts = [policy_state(part) for part in policy.policies]
        return {"type": "joined", "groups": policy.groups, "policies": parts}
    if type(policy) is ByCohort:
        cohort = policy.alike.sort
        return {"type": "cohorts", "cohort": cohort, "policy": policy_state(policy.policy)}
    if type(policy) is ValueTable:
        return {"type": "values", "values": policy.values}
    if isinstance(policy, AdmittedPolicy):
        return {
            "type": "admitted",
            "asking": policy_state(policy.asking),
            "values": None if policy.values is None else policy_state(policy.values),
            "rule": policy.rule._asdict(),
            "server": policy.server._asdict(),
            "names": list(policy.names),
            "price": policy.price,
        }
    return {"type": "learned", "weights": dict(policy.state_dict())}


def restore_policy(
    state: State, blank: Blank, agents: Array | None = None, blank_values: Blank | None = None
) -> Any:
    """Undo `policy_state`, with a `blank` policy of `agents`, and blank values if they bid."""
    match state["type"]:
        case "admitted":
            values = state["values"] and restore_policy(state["values"], blank_values or blank)
            admission = Rule(**state["rule"]), Server(**state["server"]), tuple(state["names"])
            asking = restore_policy(state["asking"], blank, agents)
            kind = CutBack if isinstance(asking, ContinuousPolicy) else AdmittedPolicy
            return kind(asking, values, *admission, state["price"])
        case "values":
            return ValueTable(state["values"])
        case "table":
            return TablePolicy(state["probabilities"])
        case "abstaining":
            uses = state["using"].transpose(1, 2).float()
            return Abstaining(restore_policy(state["policy"], blank, agents), uses)
        case "sparing":
            return Sparing(restore_policy(state["policy"], blank, agents), state["uses"])
        case "idle":
            return Idle(state["action"])
        case "blend":
            parts = [restore_policy(part, blank, agents) for part in state["policies"]]
            return blended(parts, state["weights"])
        case "cohorts":
            return ByCohort(restore_policy(state["policy"], blank, agents), state["cohort"])
        case "joined":
            groups = [np.asarray(group) for group in state["groups"]]
            pairs = zip(state["policies"], groups, strict=True)
            return joined([restore_policy(part, blank, group) for part, group in pairs], groups)
    policy = blank(agents)
    policy.load_state_dict(state["weights"])
    return policy
