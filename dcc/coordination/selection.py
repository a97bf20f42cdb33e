"""From the iterates of each round to the policies that a run returns. The paper keeps the last."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dcc.agents.policy import Policy
from dcc.arrays import Array, State
from dcc.coordination import incumbent
from dcc.coordination.admission import Ending, Silent
from dcc.coordination.enforcement import EPISODE_FACTOR, enforce_budgets
from dcc.coordination.incumbent import Acceptance, Contest, Incumbent
from dcc.coordination.limits import Limits
from dcc.coordination.mixture import mixture_weights
from dcc.coordination.pricing import estimated_cost
from dcc.coordination.refinement import refine
from dcc.coordination.search import reallocate
from dcc.coordination.settings import Settings
from dcc.pool.local import AgentPool
from dcc.pool.messages import Parts, PolicyId, Role, StepReport

_STORED = ("cost", "usage", "by_amount")  # the keys of a report


class Final(NamedTuple):
    """The policies that a run returns, with their budgets."""

    policy: Policy
    theta: Array
    multipliers: Array
    surrogate_cost: float


class Selection:
    """Calls the steps, each in its own module, and decides once which of them apply."""

    def __init__(
        self, admission: Silent, pool: AgentPool, settings: Settings, limits: Limits
    ) -> None:
        problem = self._problem = admission.priced
        self._admission, self._pool = admission, pool
        self._limits, self._missing = limits, settings.missing
        # Correcting less usage over budget than this would chase noise. But a limit is a limit.
        self._slack = 1e-6 if limits.set_by_operator else 0.003
        n, k = problem.weights.shape
        amounts, full = pool.env.usage.amounts, limits.most.repeat(pool.clock.steps, axis=1)
        self.last = StepReport(
            np.zeros(n), full, None if amounts.is_single else amounts.split(full)
        )
        self.best = Incumbent(*np.zeros((2, n, pool.clock.slots, k)))
        self.finishing_gain = 0.0  # what refinement and the search took off the estimated cost
        tables = problem.is_finite
        # A policy may bring its own budget only in a run that seeks the least true cost.
        free = settings.pricing == "expected" and settings.keep == "best"
        free = free and settings.theta_step != 0 and not limits.set_by_operator
        self.own_budgets = free or not admission.compares_rounds
        self._passes = settings.refinements if self.own_budgets else 0
        free = free and admission.is_plain
        self._refinements = settings.refinements if free and tables else 0
        # While theta lags behind, a network blended with abstention is much worse than unmixed.
        self._offers_unmixed = free and not tables
        self._mixes_last = tables  # networks would pile up
        self._accept: Acceptance | None = incumbent.if_cheaper
        if settings.keep == "last" or not admission.compares_rounds:
            self._accept = None
        elif tables and np.isinf(limits.most_load).all():  # two rounds' budgets could break a cap
            self._accept = incumbent.agent_by_agent
            if pool.cohorts.any:
                self._accept = partial(incumbent.cohort_by_cohort, pool.cohorts)

    def mix(self, parts: Parts, theta: Array, congestion: Array, price: Array, seed: int) -> None:
        """Make its cheapest mixture of `parts` within `theta` each heard agent's `last` policy."""
        pool = self._pool
        if self._mixes_last and self.best.round:
            parts = {**parts, Role.LAST: pool.measure_slots(Role.LAST, seed)}
        weights = mixture_weights(
            list(parts.values()), theta, congestion, price, pool.clock, self._limits.most
        )
        if pool.reported.all():
            pool.mix(Role.LAST, list(parts), weights)
        else:
            pool.mix(Role.PROPOSAL, list(parts), weights)
            pool.choose(Role.LAST, Role.PROPOSAL, pool.reported)
        report = pool.measure_steps(Role.LAST, seed)
        self.last = self.last.replaced(pool.reported, report)

    def update_incumbent(self, challenger: Incumbent, iterate: int, seed: int) -> float | None:
        """Offer the `last` policies, or the round's last `iterate`, in place of the `best`.

        Returns by how much that lowered their estimated cost, if the two were compared.
        """
        problem, pool = self._problem, self._pool
        source: PolicyId = Role.LAST
        offer, take, saving = self.last, pool.reported, None
        if self._offers_unmixed:
            unmixed = pool.measure_steps(iterate, seed)
            unmixed = offer.replaced(pool.reported, unmixed)
            if incumbent.if_cheaper(Contest(problem, pool.clock, offer, unmixed))[0].all():
                source, offer, challenger = iterate, unmixed, challenger._replace(unmixed=True)
        if self._accept is not None and self.best.round:
            best = pool.measure_steps(Role.BEST, seed)
            offer = best.replaced(pool.reported, offer)
            take, saving = self._accept(Contest(problem, pool.clock, best, offer))
            take = take & pool.reported
        if self.best.unmixed and not take.all():  # as some of them still are
            challenger = challenger._replace(unmixed=True)
        if self._fits_cap(replaced := self.best.replaced(take, challenger)):
            self.best = replaced
            pool.choose(Role.BEST, source, take)
            return saving
        return None

    def finish(self, price: Array, seed: int) -> tuple[Final, StepReport]:
        """The `best` policies, improved and held to their budgets, and a report on abstaining.

        `price` [L, K] is what a unit of load costs after the last round.
        """
        problem, pool, clock = self._problem, self._pool, self._pool.clock
        pool.link.mend()  # the first and the last measurement wait for every agent
        pool.choose(Role.FINAL, Role.BEST, np.ones(problem.n_agents, bool))
        report = pool.measure_steps(Role.FINAL, seed, EPISODE_FACTOR)
        pool.hold(Role.ABSTAINING)
        abstention = pool.measure_steps(Role.ABSTAINING, seed)
        own = np.full(problem.n_agents, self.best.unmixed)
        if self._refinements:
            unfinished = estimated_cost(problem, clock, report)
            pool.link.lose(self._missing, np.random.default_rng(seed), report)
            # The search must beat refined policies, and what it finds is refined in turn.
            later = self._refinements // 3
            report, refined = refine(problem, pool, report, self._refinements - later, seed)
            report, moved = reallocate(problem, pool, report, abstention, seed)
            report, polished = refine(problem, pool, report, later, seed)
            own |= refined | moved | polished
            self.finishing_gain = unfinished - estimated_cost(problem, clock, report)
            pool.link.mend()
        theta, admission = self.best.theta, self._admission
        if not self.own_budgets:
            report = enforce_budgets(pool, report, abstention, theta, self._slack, seed)
        policy, report = admission.finish(Ending(pool, report, price, self._passes, seed))
        usage = clock.by_slot(report.profile).clip(0, self._limits.most)
        if self.own_budgets:
            own |= (clock.overall((usage - theta) / self._limits.most) > self._slack).any(1)
        # Such a policy brings its own budget, and its multiplier is what it costs the others.
        own = own[:, None, None]
        theta = np.where(own, usage, theta)
        estimate = admission.pricing(problem, clock, theta, report)
        externality = (estimate.marginal(theta) - estimate.congestion).clip(0)
        multipliers = np.where(own & admission.is_plain, externality, self.best.multipliers)
        pool.tidy()
        return Final(policy, theta, multipliers, estimate.surrogate_cost(clock, report)), abstention

    def _fits_cap(self, best: Incumbent) -> bool:
        """An unheard agent keeps the budget of an earlier round, for which there may be no room."""
        load = (self._limits.weights * best.theta).sum(0)
        return bool((load <= self._limits.most_load * (1 + 1e-9)).all())

    def state_dict(self) -> State:
        best = self.best
        return {
            "last": dict(zip(_STORED, (x for x in self.last if x is not None), strict=False)),
            "best": {"round": best.round, "theta": best.theta, "multipliers": best.multipliers},
            "unmixed": best.unmixed,
        }

    def load_state_dict(self, state: State) -> None:
        self.last, best = StepReport(*map(state["last"].get, _STORED)), state["best"]
        self.best = Incumbent(best["theta"], best["multipliers"], best["round"], state["unmixed"])
