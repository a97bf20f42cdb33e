"""What tabular learners can work out without new samples, from chains known or counted."""

import numpy as np

from dcc.arrays import Array
from dcc.exact.chains import Chains
from dcc.exact.flow import Flow, flow
from dcc.exact.planning import advantages, greedy
from dcc.learner.local_env import LocalEnv


def flow_on(chains: Chains, env: LocalEnv, table: Array, rows: Array) -> Flow:
    """What the policies `table[rows]` cost and use, if `chains` are right."""
    uses, clock = env.uses.double().numpy()[rows], env.clock
    chosen = table if len(rows) == len(table) else table[rows]
    return flow(chains.of(rows), chosen, uses, clock.skipped, clock.weights, least=1e-6)


def improve_on(chains: Chains, env: LocalEnv, table: Array, price: Array, values: Array) -> Array:
    """One step of policy improvement on `table`, at a `price` [N, T, K] for each single step.

    `values` [N, L, S, A] are the learner's, and stand for all that follows the last step.
    """
    clock = env.clock
    steps = np.arange(-clock.skipped, clock.steps) % clock.steps
    prices = np.einsum("ntk,nak->nta", price[:, steps], env.uses.double().numpy(), order="C")
    weights = np.r_[np.zeros(clock.skipped), clock.weights]
    values = values.astype(np.float32)
    advantages(chains, table, prices, weights, clock.gamma, values)
    return np.asarray(greedy(values, env.model.tables.legal[chains.kind]))
