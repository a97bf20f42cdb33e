"""The true cost of independent policies, without sampling."""

import math

import numpy as np

from dcc.arrays import Array
from dcc.errors import InputError
from dcc.exact.chains import Chains
from dcc.exact.flow import Flow, flow
from dcc.exact.load import congestion_costs
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Criterion
from dcc.problem.model import FiniteModel

_NEGLIGIBLE = 1e-10
_SETTLING = 20_000


def model_of(problem: SharedResourceProblem) -> FiniteModel:
    """The problem's finite model, which every exact tool needs."""
    if problem.model is None:
        raise InputError(
            f"{type(problem).__name__} has no finite model, so nothing about it can be computed "
            "exactly. Use dcc.simulate."
        )
    return problem.model


def exact_flow(
    problem: SharedResourceProblem, table: Array, agents: Array, criterion: Criterion
) -> tuple[Flow, Array]:
    """Where the policies `table` [N, L, S, A] of `agents` lead, and the weight of each step."""
    slots = table.shape[1]
    if criterion == "discounted":
        skipped, cycles = 0, math.ceil(math.log(_NEGLIGIBLE, problem.discount) / slots)
        weights = problem.discount ** np.arange(cycles * slots)
    else:
        # Periodic agents never settle, and their collisions depend on their phases. So the
        # average runs over time, in a smooth window that no period resonates with.
        skipped, cycles = _SETTLING // slots * slots, max(24, math.ceil(600 / slots))
        weights = np.sin(np.linspace(0, np.pi, cycles * slots, endpoint=False)) ** 4
    weights /= weights.sum()
    chains = Chains.known(model_of(problem), agents)
    return flow(chains, table, problem.uses[agents], skipped, weights), weights


def exact_costs(
    problem: SharedResourceProblem, table: Array, criterion: Criterion
) -> tuple[Array, Array]:
    """Each agent's true cost [N] and usage [N, L, K] under the policies `table` [N, L, S, A]."""
    (local, profile, _), weights = exact_flow(problem, table, np.arange(len(table)), criterion)
    paid = congestion_costs(profile, weights, problem.weights, problem.curves)
    weights = weights.reshape(-1, table.shape[1], 1)
    cycles = profile.reshape(len(table), len(weights), table.shape[1], -1)
    return local + paid, (cycles * weights).sum(1) / weights.sum(0)
