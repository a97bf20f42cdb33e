"""The true cost of a fleet's policies: exact where there is a model, else simulated."""

from dataclasses import dataclass

import numpy as np
import torch

from dcc.agents.fit import check_table, fitted_env
from dcc.agents.policy import Policy
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.exact.cost import exact_costs
from dcc.intervals import half_width
from dcc.joint.system import JointSystem
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock, Criterion
from dcc.seeding import derive_seed
from dcc.settings import whole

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
    def fairness(self) -> float | None:
        """Jain's index of the agents' costs: 1 if all are equal, 1 / N if one bears them all.

        Shares of a sum mean nothing if some agents pay and others gain, so then it is None.
        """
        if self.agent_costs.min() < 0 < self.agent_costs.max():
            return None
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

    `slots` is the L that the policy was trained with. Ours know their own.
    """
    if not (problem.is_finite and getattr(policy, "independent", False)):
        return simulate(problem, policy, slots=slots, criterion=criterion)
    table = policy.tabulate(fitted_env(problem, policy, slots))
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
    slots, seed = fitted_env(problem, policy, slots).slots, int(seed)
    weights = Clock(problem.discount, slots, criterion).simulated_weights()
    if episodes is None:
        episodes = max(4, problem.evaluation_episodes // (1 if criterion == "discounted" else 16))
    if (episodes := whole("episodes", episodes)) < 2:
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
            action = policy.predict(system.batch, generator)
            if not (legal := system.batch["action_mask"].gather(2, action[..., None])).all():
                name = problem.names[int(legal.all(1).byte().argmin())]
                raise InputError(f"The policy of {name!r} takes an action that its mask forbids.")
            step = system.step(action)
            costs[-1] += weight * step["cost"].numpy()
            usage[:, time % slots] += weight * step["usage"].numpy().sum(1)
    slot_weights = np.bincount(np.arange(len(weights)) % slots, weights)
    each = np.concatenate(costs, axis=1)
    usage = usage / slot_weights[:, None] / episodes
    return Evaluation(each.mean(1), usage, half_width(each.mean(0)))
