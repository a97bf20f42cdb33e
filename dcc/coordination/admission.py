"""What the setting `admission` changes in training: the prices, the limits, and the ending.

The three loops stay as they are. Theta is each agent's planned usage, and a capacity caps its sum,
so the multipliers come to hold the price of that capacity.
"""

import logging
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dcc import plugins
from dcc.admission.rule import REQUESTS, Rule
from dcc.admission.server import Server
from dcc.agents.admitted import AdmittedPolicy, admitted
from dcc.agents.learner import LocalLearner
from dcc.agents.policy import Policy
from dcc.agents.values import ValueTable
from dcc.arrays import Array
from dcc.coordination import risk
from dcc.coordination.pricing import PRICINGS, Fluid, Pricing, estimated_cost
from dcc.coordination.rehearsal import Rehearsal, tuned_bids, tuned_requests
from dcc.coordination.settings import Settings
from dcc.errors import InputError
from dcc.joint.evaluation import evaluate, under_admission
from dcc.pool.local import AgentPool
from dcc.pool.messages import PolicyId, Role, StepReport
from dcc.problem.base import (
    SharedResourceProblem,
    action_kind,
    capacities,
    resources_of,
    usage_of,
    with_resources,
)
from dcc.problem.clock import Clock
from dcc.problem.resource import Resource, Slot
from dcc.problem.slots import repeated

_WATCHING = 0.03  # the effort of the simulation that gives a round's logged cost


class Ending(NamedTuple):
    """What training has come to, once agents hold their policies as `Role.FINAL`."""

    pool: AgentPool
    report: StepReport  # on those policies
    price: Array  # [L, K] of a unit of load, the same for all agents
    passes: int  # of refinement, which are 0 if the policies must keep to their budgets
    seed: int


class Silent:
    """No admission and no capacity, and the base of the others: agents act alone."""

    name: ClassVar[str] = "none"
    compares_rounds: ClassVar[bool] = True
    """Whether the agents' reports tell which of two rounds had the better policies."""

    def __init__(self, problem: SharedResourceProblem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self.priced = problem
        """The problem whose curves the coordinator prices."""
        self.pricing: Pricing = PRICINGS[settings.pricing]
        slots = np.arange(settings.slots)
        self.most_load = np.column_stack([each.spare(slots) for each in resources_of(problem)])
        """That the budgets may add up to, [L, K]."""

    @property
    def is_plain(self) -> bool:
        """Whether the policies that were learned are run as they are, with nothing to hold them."""
        return self.compares_rounds and bool(np.isinf(self.most_load).all())

    def describe(self) -> dict[str, Any]:
        """The settings that a stored run needs. A run that needs none looks as it always has."""
        return {}

    def estimated_cost(self, clock: Clock, report: StepReport) -> float:
        return estimated_cost(self.priced, clock, report)

    def true_cost(self, pool: AgentPool, price: Callable[[], Array]) -> float:
        """Of the latest round's policies on a finite problem, for those who watch."""
        return evaluate(self._problem, pool.policy(Role.LAST), criterion=pool.clock.criterion).cost

    def finish(self, ending: Ending) -> tuple[Policy, StepReport]:
        """The policy that the run returns, and the last report on what its agents ask for."""
        return ending.pool.policy(Role.FINAL), ending.report


class WithinRisk(Silent):
    """Nobody is refused, so agents must keep the chance of overload down by themselves."""

    def __init__(self, problem: SharedResourceProblem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.most_load = risk.safe_load(problem, settings.risk, settings.slots)

    def describe(self) -> dict[str, Any]:
        return {"admission": self.name, "risk": self._settings.risk}

    def finish(self, ending: Ending) -> tuple[Policy, StepReport]:
        pool, report, _, passes, seed = ending
        report = risk.hold(self._problem, pool, report, self._settings.risk, passes, seed)
        return pool.policy(Role.FINAL), report


class Requests(Silent):
    """Agents follow their randomised policies, and the server refuses what does not fit."""

    name = "requests"

    def __init__(self, problem: SharedResourceProblem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self._server = Server.of(problem)
        self.priced = with_resources(problem, [_Served(**vars(r)) for r in resources_of(problem)])

    def describe(self) -> dict[str, Any]:
        return {"admission": self.name}

    def true_cost(self, pool: AgentPool, price: Callable[[], Array]) -> float:
        policy = self.admitted(pool, Role.LAST, price())
        return under_admission(self._problem, policy, pool.clock, _WATCHING).cost

    def finish(self, ending: Ending) -> tuple[Policy, StepReport]:
        pool, report, price, passes, seed = ending
        policy = self.admitted(pool, Role.FINAL, price)
        if passes and not self.is_plain:
            rehearsal = Rehearsal(self._problem, pool, self._settings.episodes, seed)
            policy = self._tuned(rehearsal, policy, price)
        return policy, report

    def admitted(self, pool: AgentPool, asking: PolicyId, price: Array) -> AdmittedPolicy:
        """The held policy `asking` behind the server, as planned at `price` [L, K]."""
        rule, values = self._offers(pool, price)
        planned = pool.clock.overall(price)
        return admitted(self._problem, pool.policy(asking), values, rule, planned, self._server)

    def _offers(self, pool: AgentPool, price: Array) -> tuple[Rule, Any]:
        if not pool.env.is_finite:
            return REQUESTS, None
        return REQUESTS, ValueTable(-pool.abstaining_table())

    def _tuned(self, rehearsal: Rehearsal, policy: AdmittedPolicy, price: Array) -> AdmittedPolicy:
        return tuned_requests(rehearsal, policy, price)


class Bids(Requests):
    """The server serves the bids that are worth their congestion. That evens out the load."""

    name = "bids"
    compares_rounds = False

    def __init__(self, problem: SharedResourceProblem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.priced, self.pricing = problem, (fluid := Fluid(problem))
        self._fluid = fluid
        self.most_load = np.where(
            np.isinf(self.most_load), np.inf, repeated(fluid.most_load, settings.slots)
        )

    def estimated_cost(self, clock: Clock, report: StepReport) -> float:
        return self._fluid.cost(clock, report)

    def _offers(self, pool: AgentPool, price: Array) -> tuple[Rule, Any]:
        return Rule(), pool.bid_values(self._problem.weights[:, None] * price)

    def _tuned(self, rehearsal: Rehearsal, policy: AdmittedPolicy, price: Array) -> AdmittedPolicy:
        return tuned_bids(rehearsal, policy, price)


def admission_for(
    problem: SharedResourceProblem, settings: Settings, learners: Sequence[LocalLearner]
) -> Silent:
    """By default none without a capacity. With one, bids, or requests where bids cannot be."""
    limited, obstacle = bool(capacities(problem)), _obstacle_to_bids(problem, settings, learners)
    name = settings.admission or ("none" if not limited else "requests" if obstacle else "bids")
    if name == "bids" and obstacle:
        raise InputError(f'{obstacle} Or use admission = "requests".')
    if name == "requests" and settings.admission is None:
        logging.getLogger("dcc").info("Agents will send requests, and not bids. %s", obstacle)
    if name != "none" and not usage_of(problem).known_ahead:
        raise InputError(
            "A server must know what an action uses before it is taken, but info tells only after. "
            "Give uses as a function of the observation and the action, or leave out admission."
        )
    kinds = {"none": WithinRisk if limited else Silent, "requests": Requests, "bids": Bids}
    return kinds[name](problem, settings)


def _obstacle_to_bids(
    problem: SharedResourceProblem, settings: Settings, learners: Sequence[LocalLearner]
) -> str | None:
    if action_kind(problem) == "continuous":
        return "Continuous actions have no bids. Offer a few levels as discrete actions."
    for learner in learners:
        if not learner._can_bid():
            name = plugins.name_of("learner", type(learner))
            method = "q_values" if hasattr(learner, "q_values") else "bid_values"
            return f"The learner {name} cannot bid. Give it the method {method}."
    if given := settings.limits_on_budgets(float(usage_of(problem).most.max())):
        return f"Bids decide each agent's usage, so they cannot keep to {given[0]}. Remove it."
    return None


class _Served(Resource):
    """A resource whose load stops at its capacity."""

    def unit_cost(self, load: Array, slot: Slot) -> Array:
        return super().unit_cost(np.minimum(load, self.spare(slot)), slot)
