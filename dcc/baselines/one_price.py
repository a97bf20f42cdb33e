"""DCC's learners under one common price, which a search tunes. It has no budgets."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from dcc.agents.choice import assign, default_steps, describe_groups, named
from dcc.agents.policy import Policy
from dcc.alike import Alike
from dcc.arrays import Array, State
from dcc.baselines.base import Baseline, BaselineSettings
from dcc.baselines.price_search import PriceSearch
from dcc.coordination.pricing import estimated_cost
from dcc.coordination.schedule import least_price
from dcc.coordination.settings import Settings as CoordinatorSettings
from dcc.errors import InputError
from dcc.pool.local import AgentPool
from dcc.pool.messages import PolicyId, Role
from dcc.problem.base import SharedResourceProblem, capacities, largest_loads, resources_of
from dcc.problem.resource import tariffs
from dcc.settings import Count, Whole, configurable

_SHARES = 10  # of a round's samples, of which each of the two other prices gets one


@configurable
class OnePriceSettings(BaselineSettings):
    """The keyword arguments of `OnePrice`."""

    learner: Any = None
    """As for DCC. By default `q-learning` on a finite problem, and `ppo` on any other."""

    steps: Whole | None = None  # type: ignore[assignment]
    """Each agent's learning steps in all. By default the learner's."""

    rounds: Count = 20
    """Steps of the search. Each tries three prices."""


class OnePrice(Baseline):
    """Agent i learns on local cost + weight_i * (price + tariff) * usage: one price a resource.

    A round learns at the search's price, and from there at a lower and a higher one. The fleet's
    true cost under each is estimated as DCC does it, so tabular learners draw no samples for that.
    """

    Settings = OnePriceSettings
    settings: OnePriceSettings
    supports_average = True  # its learner is asked
    action_kinds: ClassVar[tuple[str, ...]] = ("discrete", "continuous")

    def __init__(self, problem: SharedResourceProblem, **settings: Any) -> None:
        criterion = settings.get("criterion", problem.usual_criterion)
        as_dcc = CoordinatorSettings(preset=settings.get("preset"))
        learners = as_dcc.learner(named(problem, settings.pop("learner", None)))
        self._groups = assign(problem, learners, criterion)
        usual = max(default_steps(learner, problem) for learner, _ in self._groups)
        if settings.get("steps") is None:
            settings["steps"] = usual
        super().__init__(problem, **settings)
        self.steps *= usual > 0
        if usual and self.steps < _SHARES * self.rounds:
            raise InputError(
                f"steps is {self.steps}, but {self.rounds} rounds need at least "
                f"{_SHARES * self.rounds}. Raise steps or lower rounds."
            )

    @property
    def price(self) -> Array:
        """The search's present price of a unit of load, for each resource."""
        return self._search.price

    def _setup(self, seed: int) -> None:
        alone = Alike.none(self.env.n_agents)
        self._pool = AgentPool(self.env, self._groups, alone, seed, self.settings.episodes)
        self._search = PriceSearch(least_price(self.problem) / largest_loads(self.problem).mean(0))

    def _learn(self, steps: int, seed: int) -> Mapping[str, Any]:
        pool, (centre, *others), few = self._pool, self._search.candidates(), steps // _SHARES
        metrics = pool.learn(self._paid(centre), steps - len(others) * few, steps, seed)
        pool.hold(0)
        pool.fork()
        for number, price in enumerate(others, 1):
            pool.learn(self._paid(price), few, 0, seed + 1)
            pool.hold(number)
            pool.rewind()
        tried = [self._judge(number) for number in range(1 + len(others))]
        best = self._search.move([cost for cost, _ in tried])
        self._latest = tried[best]
        self._hold(Role.LAST, best)
        names = self.problem.resources
        return metrics | {f"price/{name}": x for name, x in zip(names, self.price, strict=True)}

    def _check(self, metrics: Mapping[str, Array]) -> None:
        """The pool has done so. Here a NaN stands for an agent whose learner has no such metric."""

    def _paid(self, price: Array) -> Array:
        """What each agent pays for a use, [N, L, K]."""
        by_slot = price + tariffs(resources_of(self.problem), self.clock.slots)
        return np.asarray(self.problem.weights[:, None] * by_slot)

    def _judge(self, held: PolicyId) -> tuple[float, Array]:
        """The fleet's estimated cost and its usage, under a policy that the agents hold."""
        if capacities(self.problem):
            return super()._estimate(self._delivered(self._pool.policy(held)))
        report = self._pool.measure_steps(held, self._measuring_seed)
        self.evaluation_steps = self._pool.samples()[1]
        return estimated_cost(self.problem, self.clock, report), self.clock.by_slot(report.profile)

    def _estimate(self, policy: Policy) -> tuple[float, Array]:
        return self._latest

    def _improves(self, estimate: float) -> bool:
        """Counts flatter a policy planned on few of them, so the best is judged on today's."""
        if self._best and not self.evaluation_steps:
            self._best["estimate"] = self._judge(Role.BEST)[0]
        if better := super()._improves(estimate):
            self._hold(Role.BEST, Role.LAST)
        self._pool.tidy()
        return better

    def _hold(self, role: Role, source: PolicyId) -> None:
        self._pool.choose(role, source, np.ones(self.env.n_agents, bool))

    def _policy(self) -> Policy:
        return self._pool.policy(Role.LAST)

    def blank_policy(self, agents: Array | None) -> Policy:
        return self._pool.blank_policy(agents)

    def _objects(self) -> dict[str, Any]:
        return {"learner": [learner for learner, _ in self._groups]}

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"learner": describe_groups(self.problem, self._groups)}

    def state_dict(self) -> State:
        own = {"agents": self._pool.state_dict(), "search": self._search.state_dict()}
        return super().state_dict() | own

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._pool.load_state_dict(state["agents"])
        self._search.load_state_dict(state["search"])
