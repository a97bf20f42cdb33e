"""Policies as plain data, for checkpoints and run folders."""

from collections.abc import Callable
from typing import cast

import numpy as np

from dcc.agents.policy import Abstaining, Blend, Joined, Policy, TablePolicy
from dcc.arrays import Array, State


def policy_state(policy: Policy) -> State:
    """`policy` as nested dicts and lists of tensors. Of a learner's own class, only its weights."""
    if type(policy) is TablePolicy:
        return {"type": "table", "probabilities": policy.probabilities}
    if type(policy) is Abstaining:
        return {"type": "abstaining", "using": policy.using, "policy": policy_state(policy.policy)}
    if type(policy) is Blend:
        parts = [policy_state(cast(Policy, part)) for part in policy.policies]
        return {"type": "blend", "weights": policy.weights, "policies": parts}
    if type(policy) is Joined:
        parts = [policy_state(cast(Policy, part)) for part in policy.policies]
        return {"type": "joined", "groups": policy.groups, "policies": parts}
    return {"type": "learned", "weights": dict(policy.state_dict())}


def restore_policy(
    state: State, blank: Callable[[Array | None], Policy], agents: Array | None = None
) -> Policy:
    """Undo `policy_state`. `blank(agents)` gives a policy of their learner, to fill in."""
    match state["type"]:
        case "table":
            return TablePolicy(state["probabilities"])
        case "abstaining":
            uses = state["using"].transpose(1, 2).float()
            return Abstaining(restore_policy(state["policy"], blank, agents), uses)
        case "blend":
            parts = [restore_policy(part, blank, agents) for part in state["policies"]]
            return Blend(parts, state["weights"])
        case "joined":
            groups = [np.asarray(group) for group in state["groups"]]
            pairs = zip(state["policies"], groups, strict=True)
            return Joined([restore_policy(part, blank, group) for part, group in pairs], groups)
    policy = blank(agents)
    policy.load_state_dict(state["weights"])
    return policy
