"""The true cost of a fleet's policies: exact where there is a model, else simulated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from dcc.agents.admitted import AdmittedPolicy
from dcc.agents.fit import check_table, fitted_env, over_period
from dcc.agents.policy import Policy
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.exact.chains import Chains
from dcc.exact.cost import alike_under, exact_costs, exact_usage
from dcc.intervals import half_width
from dcc.joint.compiled import Dynamics, Simulation
from dcc.joint.controller import served_by
from dcc.joint.loads import LoadRecord, Loads
from dcc.joint.system import JointSystem
from dcc.problem.base import SharedResourceProblem, capacities, usage_of
from dcc.problem.clock import Clock, Criterion
from dcc.problem.finite import finite
from dcc.seeding import derive_seed
from dcc.settings import whole

_MOST_COPIES = 500_000  # of single agents at one time, which bounds memory
_PRECISION = 7e-4  # the share of the cost that a compiled simulation's interval aims for
_SERVER = 20  # its own work in a step, as that of so many agents
_MOST_WORK, _EPISODE_WORK = 4e7, 2e6  # its steps of single agents: in all, and in one episode


@dataclass(frozen=True)
class Evaluation:
    """Costs per step. `interval` is the half-width of a 95% confidence interval; 0 if exact."""

    agent_costs: Array  # [N]
    usage: Array  # [N, L, K]
    interval: float = 0.0
    loads: Loads | None = None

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
    lost_bids: float = 0.0,
    lost_answers: float = 0.0,
) -> Evaluation:
    """The true cost of `policy`: exact on a finite problem, and otherwise by `simulate`.

    Under admission a finite problem is simulated too, in a compiled loop, to about 0.1%.
    `slots` is the L that the policy was trained with. Ours know their own. `lost_bids` and
    `lost_answers` are the chances that a message to the server, or from it, is lost.
    """
    lost: dict[str, Any] = {"lost_bids": lost_bids, "lost_answers": lost_answers}
    tabular = isinstance(policy, AdmittedPolicy) and policy.tables is not None
    if not (problem.is_finite and (tabular or getattr(policy, "independent", False))):
        return simulate(problem, policy, slots=slots, criterion=criterion, **lost)
    policy = over_period(problem, policy)
    env, policy = fitted_env(problem, policy, slots), served_by(problem, policy, **lost)
    if isinstance(policy, AdmittedPolicy):
        return under_admission(problem, policy, Clock(problem.discount, env.slots, criterion))
    alike = alike_under(problem, table := policy.tabulate(env))
    check_table(problem, table, alike.leaders)
    costs, usage, by_amount = exact_costs(problem, table, criterion, alike)
    if criterion == "average" and capacities(problem):  # the first steps must keep to it too
        opening = exact_usage(problem, table, "discounted", alike.leaders)[1]
        by_amount = np.concatenate([opening, by_amount], 1)
    return Evaluation(costs, usage, loads=Loads.exact(problem, by_amount, alike))


def under_admission(
    problem: SharedResourceProblem, policy: AdmittedPolicy, clock: Clock, effort: float = 1.0
) -> Evaluation:
    """Simulate tables until the interval is narrow, with at most `effort` times the usual work."""
    agents = problem.n_agents
    chains = Chains.known(finite(problem).model, np.arange(agents))
    price = problem.weights * policy.price
    dynamics = Dynamics.of(chains).steadied(chains, usage_of(problem), price, clock.gamma)
    stretch = int(np.clip(effort * _EPISODE_WORK / (agents * 1200), 1, 16))
    weights = clock.simulated_weights(stretch)
    simulation = Simulation(problem, policy, dynamics, weights, derive_seed("admission"))
    most = int(np.clip(effort * _MOST_WORK / ((agents + _SERVER) * len(weights)), 4, 20_000))
    wanted = min(most, 256 if clock.criterion == "discounted" else 8)
    while (more := wanted - len(simulation.costs)) > 0:
        costs = simulation.run(more).costs.mean(1)
        excess = half_width(costs) / max(_PRECISION * abs(costs.mean()), 1e-100)
        wanted = min(most, int(1.2 * wanted * excess**2)) if excess > 1 else wanted
    loads = simulation.record.loads()
    return Evaluation(simulation.costs.mean(0), simulation.usage, half_width(costs), loads)


def simulate(
    problem: SharedResourceProblem,
    policy: Policy,
    *,
    slots: int | None = None,
    criterion: Criterion = "discounted",
    episodes: int | None = None,
    seed: int = 0,
    lost_bids: float = 0.0,
    lost_answers: float = 0.0,
) -> Evaluation:
    """Estimate the true cost of `policy` by running the whole fleet `episodes` times."""
    policy = over_period(problem, policy)
    slots, seed = fitted_env(problem, policy, slots).slots, int(seed)
    policy = served_by(problem, policy, lost_bids, lost_answers)
    clock = Clock(problem.discount, slots, criterion)
    if episodes is None:
        episodes = usual_episodes(problem, criterion)
    if (episodes := whole("episodes", episodes)) < 2:
        raise InputError(f"episodes is {episodes}, but an interval needs at least 2.")
    costs, usage, record = simulated(
        problem, policy, clock, clock.simulated_weights(), episodes, seed
    )
    return Evaluation(costs.mean(0), usage, half_width(costs.mean(1)), record.loads())


def usual_episodes(problem: SharedResourceProblem, criterion: Criterion) -> int:
    return max(4, problem.evaluation_episodes // (1 if criterion == "discounted" else 16))


def simulated(
    problem: SharedResourceProblem,
    policy: Policy,
    clock: Clock,
    weights: Array,
    episodes: int,
    seed: int,
) -> tuple[Array, Array, LoadRecord]:
    """The costs [E, N], usage [N, L, K] and loads of episodes whose steps have `weights`."""
    costs, record, slots = [], LoadRecord(problem, weights), clock.slots
    usage = np.zeros((problem.n_agents, slots, len(problem.resources)))
    at_once = max(1, _MOST_COPIES // problem.n_agents)
    for done in range(0, episodes, at_once):
        copies, stream = min(at_once, episodes - done), derive_seed(seed, "simulate", done)
        system = JointSystem(
            problem,
            copies,
            stream,
            slots=slots,
            horizon=2**62,
            restart=clock.criterion == "average",
        )
        generator = torch.Generator().manual_seed(stream + 1)
        costs.append(np.zeros((problem.n_agents, copies)))
        for time, weight in enumerate(weights):
            action = _act(policy, system, generator, record, now := slice(time, time + 1))
            legal = system.batch["action_mask"]
            legal = action.isfinite() if action.ndim == 3 else legal.gather(2, action[..., None])
            if not legal.all():
                name = problem.names[int(legal.flatten(1).all(1).byte().argmin())]
                raise InputError(
                    f"The policy of {name!r} takes an action that its mask forbids, or NaN."
                )
            step = system.step(action)
            costs[-1] += weight * step["cost"].numpy()
            used = system.usage.numpy()
            usage[:, time % slots] += weight * used.sum(1)
            record.add(now, np.einsum("nbk,nk->bk", used, problem.weights)[:, None])
    slot_weights = np.bincount(np.arange(len(weights)) % slots, weights)
    return np.concatenate(costs, axis=1).T, usage / slot_weights[:, None] / episodes, record


def _act(
    policy: Policy, system: JointSystem, generator: torch.Generator, record: LoadRecord, now: slice
) -> torch.Tensor:
    if not isinstance(policy, AdmittedPolicy):
        return policy.predict(system.batch, generator)
    action, asked, refused, prices = policy.decide(
        system.batch | {"active": system.active}, generator
    )
    record.add_answers(now, prices[:, None], asked.sum(0)[:, None], refused.sum(0)[:, None])
    return action
