"""The last choices under admission, of a price and a rule, are made by playing them out.

Tabular agents play on the transitions that they counted, which takes no samples. Any others play
on the simulator. Either way each sends its offers and gets its answers, and those are counted.
"""

from collections.abc import Callable, Iterable

import numpy as np

from dcc.admission.rule import Rule
from dcc.agents.admitted import AdmittedPolicy
from dcc.arrays import Array
from dcc.coordination.allotment import allot
from dcc.coordination.slot_prices import slot_prices
from dcc.exact.chains import Chains
from dcc.joint.compiled import Dynamics, Simulation
from dcc.joint.evaluation import simulated
from dcc.pool.local import AgentPool
from dcc.pool.messages import Role
from dcc.problem.base import SharedResourceProblem, capacities
from dcc.problem.finite import finite
from dcc.problem.slots import repeated

_MOST_TRANSITIONS = 20_000_000  # of all agents. So large a fleet has a steady price anyway.
_WORK = 3e6  # steps of single agents in one rehearsal on tables
_RUNGS = (2.0, 1.3, 1.1)  # factors on the price, from coarse to fine
_MOST_CLIMBS = 3
_RULES = ((0.3, 0.0, 0.0), (50.0, 0.0, 0.0), (50.0, 0.0, 5.0), (1000.0, 0.5, 100.0))
"""The bonus, line and fill of the rules that are tried, in typical bids."""


class Rehearsal:
    """Holds the `best` policy so far, against which all others meet the same luck."""

    def __init__(
        self, problem: SharedResourceProblem, pool: AgentPool, episodes: int, seed: int
    ) -> None:
        self.problem, self.pool, self._episodes, self.seed = problem, pool, episodes, seed
        self._dynamics: Dynamics | None = None
        self._chains, self.affordable = None, True
        if problem.is_finite:
            model = finite(problem).model
            transitions = problem.n_agents * model.period * model.tables.indices.shape[1]
            self.affordable = transitions <= _MOST_TRANSITIONS
            self._chains = pool.learned_chains() if self.affordable else None

    @property
    def replans(self) -> bool:
        """Whether all agents have a model of their own, and so can answer any price."""
        return self._chains is not None

    def begin(self, policy: AdmittedPolicy) -> Array:
        """Play the first policy. Returns its mean clearing price, [L, K]."""
        problem = self.problem
        if self._chains is not None:
            guess = self.pool.env.usage, problem.weights * policy.price, self.pool.clock.gamma
            self._dynamics = Dynamics.of(self._chains).steadied(self._chains, *guess)
        elif problem.is_finite:  # only drawn from, like any simulator
            self._dynamics = Dynamics.of(Chains.known(finite(problem).model, self.pool.env.agents))
        self.best, (self._costs, clearing) = policy, self._play(policy)
        return clearing

    def offer(self, policy: AdmittedPolicy) -> bool:
        """Take `policy` if it is cheaper by more than two standard errors, and say whether."""
        costs = self._play(policy)[0]
        saving = self._costs - costs
        if better := saving.mean() > 2 * saving.std(ddof=1) / len(saving) ** 0.5:
            self.best, self._costs = policy, costs
        return bool(better)

    def _play(self, policy: AdmittedPolicy) -> tuple[Array, Array]:
        problem, clock = self.problem, self.pool.clock
        weights, episodes = clock.weights, max(self._episodes, 2)
        if clock.criterion == "average":
            work = _WORK * (1 if self.replans else 0.1)
            weights = clock.simulated_weights(int(np.clip(work / (problem.n_agents * 9600), 1, 4)))
            episodes = 8
        else:
            episodes = min(episodes, max(8, int(_WORK / (problem.n_agents * len(weights)))))
        if self._dynamics is None:
            costs, _, record = simulated(problem, policy, clock, weights, episodes, self.seed)
        else:
            played = Simulation(problem, policy, self._dynamics, weights, self.seed).run(episodes)
            costs, record = played.costs, played.record
        self.pool.count_rehearsal(episodes * len(weights), policy.numbers_sent, not self.replans)
        return costs.mean(1), repeated(record.mean_price(), clock.slots)


def tuned_bids(rehearsal: Rehearsal, policy: AdmittedPolicy, price: Array) -> AdmittedPolicy:
    """Plan values at other prices than `price` [L, K], and then try bonuses for asking."""
    if not rehearsal.affordable:
        return policy
    pool, weights = rehearsal.pool, rehearsal.problem.weights
    clearing = rehearsal.begin(policy)

    def planned(price: Array) -> AdmittedPolicy:
        values = pool.bid_values(weights[:, None] * price)
        return rehearsal.best.replaced(values=values, price=pool.clock.overall(price))

    if rehearsal.replans:
        others = [clearing, *_allotted(rehearsal)]
        if len(others) > 1:  # which changes nothing, until there is a bonus
            rehearsal.best = rehearsal.best.replaced(asking=pool.policy(Role.PROPOSAL))
        others += _by_slot(rehearsal, price)
        _climb(rehearsal, planned, price, [np.broadcast_to(each, price.shape) for each in others])
    higher = np.maximum(pool.clock.overall(clearing), rehearsal.best.price)
    typical = float(higher @ policy.server.mean_weight) / len(higher)
    for bonus, line, fill in _RULES if typical > 0 else ():
        rehearsal.offer(
            rehearsal.best.replaced(rule=Rule(1.0, bonus * typical, line, fill * typical))
        )
    return rehearsal.best


def tuned_requests(rehearsal: Rehearsal, policy: AdmittedPolicy, price: Array) -> AdmittedPolicy:
    """Try the best answers to other prices, and serving agents in a fixed order."""
    if not (rehearsal.affordable and rehearsal.replans):
        return policy
    pool, weights = rehearsal.pool, rehearsal.problem.weights
    rehearsal.begin(policy)

    def answered(price: Array) -> AdmittedPolicy:
        by_step = pool.clock.by_step(weights[:, None] * price)
        pool.improve(Role.PROPOSAL, Role.FINAL, by_step, damping=1.0)
        return policy.replaced(asking=pool.policy(Role.PROPOSAL), price=pool.clock.overall(price))

    in_order = policy.rule._replace(shuffled=False)
    for exact in _allotted(rehearsal):
        for rule in (policy.rule, in_order):
            rehearsal.offer(policy.replaced(asking=pool.policy(Role.PROPOSAL), rule=rule))
        price = np.broadcast_to(exact, price.shape)
    _climb(rehearsal, answered, price, [price, *_by_slot(rehearsal, price)])
    if rehearsal.best.rule.shuffled:
        rehearsal.offer(rehearsal.best.replaced(rule=in_order))
    return rehearsal.best


def _allotted(rehearsal: Rehearsal) -> list[Array]:
    """The price of `allot`, if there is a capacity, nothing varies by slot, and it finds one."""
    if not capacities(problem := rehearsal.problem) or rehearsal.pool.env.period > 1:
        return []
    price = allot(problem, rehearsal.pool, rehearsal.best.price, rehearsal.seed)
    return [] if price is None else [price]


def _by_slot(rehearsal: Rehearsal, price: Array) -> list[Array]:
    """Where the problem varies by slot, its `slot_prices`, and the way from those to `price`."""
    if rehearsal.pool.env.period == 1:
        return []
    found = slot_prices(rehearsal.problem, rehearsal.pool, price, rehearsal.seed)
    return [found + share * (price - found) for share in (0.0, 0.1, 0.25, 0.5)]


def _climb(
    rehearsal: Rehearsal,
    policy_at: Callable[[Array], AdmittedPolicy],
    price: Array,
    others: Iterable[Array],
) -> None:
    """From the best of `price` and the `others`, step up or down while that pays."""
    for other in others:
        price = other if rehearsal.offer(policy_at(other)) else price
    for rung in _RUNGS if price.any() else ():
        for factor in (rung, 1 / rung):
            climbs = 0
            while climbs < _MOST_CLIMBS and rehearsal.offer(policy_at(factor * price)):
                price, climbs = factor * price, climbs + 1
            if climbs:
                break
