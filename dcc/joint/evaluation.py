"""The true cost of a fleet's policies: exact where there is a model, else simulated."""

from dataclasses import dataclass

import numpy as np
import torch

from dcc.agents.local_env import LocalEnv
from dcc.agents.policy import Policy, TablePolicy
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.exact.cost import exact_costs
from dcc.intervals import half_width
from dcc.joint.system import JointSystem
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock, Criterion
from dcc.problem.finite import finite
from dcc.seeding import derive_seed

_MOST_COPIES = 500_000  # of single agents at one time, which bounds memory


@dataclass(frozen=True)
class Evaluation:
    """Costs per step. `interval` is the half-width of a 95% confidence interval; 0 if exact."""

    agent_costs: Array  # [N]
    usage: Array  # [N, L, K]
    interval: float = 0.0

    @property
    def cost(self) -> float:
        return float(self.agent_costs.mean())

    @property
    def fairness(self) -> float:
        """Jain's index of the agents' costs: 1 if all are equal, 1 / N if one bears them all."""
        square = float((self.agent_costs**2).mean())
        return self.cost**2 / square if square else 1.0


def evaluate(
    problem: SharedResourceProblem,
    policy: Policy,
    *,
    slots: int | None = None,
    criterion: Criterion = "discounted",
) -> Evaluation:
    """The true cost of `policy`: exact on a finite problem, and otherwise by `simulate`.

    `slots` is the L that the policy was trained with. A `TablePolicy` knows its own.
    """
    if not (problem.is_finite and policy.independent):
        return simulate(problem, policy, slots=slots, criterion=criterion)
    table = policy.tabulate(LocalEnv(problem, slots=_slots(policy, slots)))
    check_table(problem, table)
    return Evaluation(*exact_costs(problem, table, criterion))


def simulate(
    problem: SharedResourceProblem,
    policy: Policy,
    *,
    slots: int | None = None,
    criterion: Criterion = "discounted",
    episodes: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """Estimate the true cost of `policy` by running the whole fleet `episodes` times."""
    slots = _slots(policy, slots)
    weights = Clock(problem.discount, slots, criterion).simulated_weights()
    if episodes is None:
        episodes = max(4, problem.evaluation_episodes // (1 if criterion == "discounted" else 16))
    if episodes < 2:
        raise InputError(f"episodes is {episodes}, but an interval needs at least 2.")
    costs = []
    usage = np.zeros((problem.n_agents, slots, len(problem.resources)))
    at_once = max(1, _MOST_COPIES // problem.n_agents)
    for done in range(0, episodes, at_once):
        copies, stream = min(at_once, episodes - done), derive_seed(seed, "simulate", done)
        system = JointSystem(
            problem, copies, stream, slots=slots, horizon=2**62, restart=criterion == "average"
        )
        generator = torch.Generator().manual_seed(stream + 1)
        costs.append(np.zeros((problem.n_agents, copies)))
        for time, weight in enumerate(weights):
            step = system.step(policy.predict(system.batch, generator))
            costs[-1] += weight * step["cost"].numpy()
            usage[:, time % slots] += weight * step["usage"].numpy().sum(1)
    slot_weights = np.bincount(np.arange(len(weights)) % slots, weights)
    each = np.concatenate(costs, axis=1)
    usage = usage / slot_weights[:, None] / episodes
    return Evaluation(each.mean(1), usage, half_width(each.mean(0)))


def check_table(problem: SharedResourceProblem, table: Array) -> None:
    """Refuse probabilities [N, L, S, A] that are not a policy of this finite problem."""
    model = finite(problem).model
    legal = model.tables.legal[model.kind]
    if table.ndim != 4 or table[:, 0].shape != legal.shape:
        raise InputError(
            f"The policy has shape {list(table.shape)}, but the problem needs [agents, slots, "
            f"states, actions] = [{len(legal)}, slots, {legal.shape[1]}, {legal.shape[2]}]."
        )
    real = np.arange(legal.shape[1]) < model.tables.size[model.kind, None]
    for slot in range(table.shape[1]):
        chances = table[:, slot]
        wrong = ~(np.abs(chances.sum(2) - 1) < 1e-4) | ((chances != 0) & ~legal).any(2)
        wrong = real & (wrong | (chances < 0).any(2))
        if wrong.any():
            agent, state = np.argwhere(wrong)[0]
            raise InputError(
                f"The policy of {problem.names[agent]!r} in state {state}, slot {slot}, is "
                f"{chances[agent, state].tolist()}: not a distribution over the legal actions."
            )


def _slots(policy: Policy, slots: int | None) -> int:
    return policy.probabilities.shape[1] if isinstance(policy, TablePolicy) else slots or 1
