"""Keeping silent agents' chance of overload, P_t = P(load_t > capacity), low in every step t.

The rounds cap the budgets at a load that would be safe if usage were even. It is not: agents that
start together come in a burst. So at the end, tabular learners answer a price for each step, on

    merit = cost + penalty * R ** 2,    R = the 16-norm of P_t / risk, which is near its maximum,

while the penalty rises and falls until R is about 1. Then all policies are thinned, with a margin
for the error of their estimates, until no step is over the risk.
"""

import numpy as np

from dcc.arrays import Array
from dcc.coordination.enforcement import EPISODE_FACTOR
from dcc.coordination.limits import bisect
from dcc.coordination.pricing import estimated_cost
from dcc.exact.load import Load
from dcc.exact.peaks import peaks
from dcc.pool.local import AgentPool
from dcc.pool.messages import Role, StepReport
from dcc.problem.base import (
    SharedResourceProblem,
    period_of,
    resources_of,
    usage_of,
    with_resources,
)
from dcc.problem.resource import Resource, Slot
from dcc.problem.slots import repeated

_NORM = 16
_DAMPING = (1.0, 0.3, 0.1)
_PASSES = 6  # for each pass of refinement that a run asks for
_ERRORS = 3.0  # the margin, in standard errors of a step's mean load
_MOST_THINNINGS = 12


def safe_load(problem: SharedResourceProblem, risk: float, slots: int) -> Array:
    """The most mean load [L, K] within `risk`, for agents that all use a resource equally often."""
    load, usage = Load.fine(problem), usage_of(problem)
    able = usage.reach * usage.most[:, None]

    def too_much(share: Array) -> Array:
        return np.asarray(peaks(load, load.amounts.chances(able * share, None)).overload > risk)

    everything = np.ones((period_of(problem), len(problem.resources)))
    safe = bisect(too_much, 0 * everything, everything) * (able[:, 0] * problem.weights).sum(0)
    return repeated(np.where(too_much(everything), safe, np.inf), slots)


def hold(
    problem: SharedResourceProblem,
    pool: AgentPool,
    report: StepReport,
    risk: float,
    passes: int,
    seed: int,
) -> StepReport:
    """Bring the final policies of `report` within `risk`, and return their new report."""
    unthinned = estimated_cost(problem, pool.clock, report)
    report = _thin(problem, pool, risk, seed)
    if passes and problem.is_finite:
        idle = estimated_cost(problem, pool.clock, pool.measure_steps(Role.ABSTAINING, seed))
        at_stake = max(abs(idle - unthinned), 1e-3 * abs(idle), 1e-300)
        if _improve(_Merit(problem, pool, risk, 0.05 * at_stake), report, _PASSES * passes, seed):
            report = _thin(problem, pool, risk, seed)
    return report


class _Overloaded(Resource):
    """Its f(n) is 1 above the capacity, and else 0. So its expected cost is P_t."""

    def unit_cost(self, load: Array, slot: Slot) -> Array:
        return np.asarray((load > self.room(slot)) / np.where(load > 0, load, 1))


class _Merit:
    def __init__(
        self, problem: SharedResourceProblem, pool: AgentPool, risk: float, penalty: float
    ) -> None:
        self.problem, self.pool, self.risk, self.penalty = problem, pool, risk, penalty
        self._load = Load.coarse(problem)
        view = with_resources(
            problem, [_Overloaded(**vars(each)) for each in resources_of(problem)]
        )
        self._overload = Load(view, self._load.amounts, self._load.lattices)

    def ratios(self, report: StepReport) -> Array:
        """P_t / risk, [T, K]."""
        return np.asarray(peaks(self._load, self._load.chances(*report[1:])).overload / self.risk)

    def cost(self, report: StepReport) -> float:
        return float((report.cost + self._load.paid(*report[1:], self.pool.clock.weights)).mean())

    def __call__(self, report: StepReport) -> float:
        norms = np.linalg.norm(self.ratios(report), _NORM, axis=0)
        return self.cost(report) + self.penalty * float(norms @ norms)

    def price(self, report: StepReport) -> Array:
        """What a use in each step adds to the fleet's merit, per unit of its weight, [N, T, K]."""
        ratios = self.ratios(report)
        norms = np.linalg.norm(ratios, _NORM, axis=0) + 1e-12
        slope = 2 * self.penalty * norms * (ratios / norms) ** (_NORM - 1) / self.risk
        slope *= self.problem.n_agents / self.pool.clock.weights[:, None]
        congestion, overload = (e.crowding(*report[1:]).added for e in (self._load, self._overload))
        return np.asarray(congestion + slope * overload)


def _improve(merit: _Merit, report: StepReport, passes: int, seed: int) -> bool:
    """Descend on the merit, from policies within the risk. Returns whether any learner can."""
    pool, agents = merit.pool, merit.problem.n_agents
    everyone, least = np.ones(agents, bool), merit.cost(report)
    pool.choose(Role.KEPT, Role.FINAL, everyone)
    for damping in np.resize(_DAMPING, passes):
        price = merit.price(report)
        if not pool.improve(Role.PROPOSAL, Role.FINAL, price, damping).any():
            return False
        proposal = pool.measure_steps(Role.PROPOSAL, seed, EPISODE_FACTOR)
        paid = np.einsum(
            "ntk,t->n", price * (proposal.profile - report.profile), pool.clock.weights
        )
        # Agents that all answer the same prices overshoot, so try only those that gain most too.
        place = np.argsort(np.argsort(proposal.cost - report.cost + paid, kind="stable"))
        takers = [place < count for count in (0, *np.unique(np.geomspace(1, agents, 6).round()))]
        take = min(takers, key=lambda take: merit(report.replaced(take, proposal)))
        pool.choose(Role.FINAL, Role.PROPOSAL, take)
        report = report.replaced(take, proposal)
        worst = merit.ratios(report).max()
        merit.penalty *= np.clip(worst / 0.97, 0.7, 1.5)
        if worst <= 1 and merit.cost(report) < least:
            least = merit.cost(report)
            pool.choose(Role.KEPT, Role.FINAL, everyone)
    pool.choose(Role.FINAL, Role.KEPT, everyone)
    return True


def _thin(problem: SharedResourceProblem, pool: AgentPool, risk: float, seed: int) -> StepReport:
    """Let the final policies abstain by chance, until every step is seen to be within `risk`.

    The estimates u_i of a group g err together. So a step's mean load has at most the variance

        sum_g (sum_(i in g) w_i sqrt(u_i (most_i - u_i))) ** 2 / episodes.
    """
    load, weights, most = Load.fine(problem), problem.weights[:, None], pool.env.usage.most[:, None]
    groups = pool.by_shared_errors()
    for attempt in range(_MOST_THINNINGS):
        (_, profile, by_amount), episodes = pool.measure_opening(Role.FINAL, seed, EPISODE_FACTOR)
        deviations = groups.sum(weights * np.sqrt((profile * (most - profile)).clip(0)))
        spread = np.sqrt((deviations**2).sum(0) / episodes)
        profile = profile * (1 + _ERRORS * spread / ((weights * profile).sum(0) + 1e-300))
        chances = load.amounts.chances(profile, by_amount)
        if (overload := peaks(load, chances).overload).max() <= risk:
            break
        steps = np.argsort(-overload.max(1))[:8]
        worst = chances[:, steps]
        share, aim = 0.0, risk * 0.97 ** (attempt + 1)  # those who abstain will ask again
        while share < 1 and peaks(load, (1 - share) * worst, steps).overload.max() > aim:
            share = min(1.0, 1.15 * share + 0.005)
        share = 1.0 if attempt == _MOST_THINNINGS - 1 else share
        blend = np.tile([1 - share, share], (problem.n_agents, 1))
        pool.blend(Role.FINAL, [Role.FINAL, Role.ABSTAINING], blend)
    return pool.measure_steps(Role.FINAL, seed, EPISODE_FACTOR)
