"""Devices whose step counters are off."""

import numpy as np

from dcc.agents.policy import Policy, TablePolicy
from dcc.errors import InputError


def with_drift(policy: Policy, share: float, seed: int = 0) -> TablePolicy:
    """`policy` as a fleet runs it in which that `share` of agents is one slot early or late."""
    if not isinstance(policy, TablePolicy):
        raise InputError("Clock drift can be measured on finite problems only.")
    if not 0 <= share <= 1:
        raise InputError(f"The share of drifting agents is {share}, but it should lie in [0, 1].")
    table = policy.probabilities.numpy().copy()
    rng = np.random.default_rng(seed)
    for agent in rng.permutation(len(table))[: round(share * len(table))]:
        table[agent] = np.roll(table[agent], rng.choice([-1, 1]), axis=0)
    return TablePolicy(table)
