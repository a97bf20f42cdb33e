"""Devices whose step counters are off."""

import numpy as np

from dcc.agents.admitted import AdmittedPolicy
from dcc.agents.policy import Policy, TablePolicy
from dcc.agents.policy_file import table_of
from dcc.agents.values import ValueTable
from dcc.arrays import Array
from dcc.errors import InputError


def with_drift(policy: Policy, share: float, seed: int = 0) -> Policy:
    """`policy` as a fleet runs it in which that `share` of agents is one slot early or late."""
    if (table := table_of(policy)) is None:
        raise InputError("Clock drift can be measured on finite problems only.")
    if not 0 <= share <= 1:
        raise InputError(f"The share of drifting agents is {share}, but it should lie in [0, 1].")

    def drifted(table: Array) -> Array:
        table, rng = table.copy(), np.random.default_rng(seed)
        for agent in rng.permutation(len(table))[: round(share * len(table))]:
            table[agent] = np.roll(table[agent], rng.choice([-1, 1]), axis=0)
        return table

    if isinstance(policy, AdmittedPolicy) and policy.tables is not None:
        values = ValueTable(drifted(policy.tables[1]))
        return policy.replaced(asking=TablePolicy(drifted(table)), values=values)
    return TablePolicy(drifted(table))
