"""From the policies of each round to the policies that a run returns."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dcc.arrays import Array, State
from dcc.coordination.fleet import Fleet
from dcc.coordination.group import Report
from dcc.coordination.limits import Limits
from dcc.coordination.mixture import mixture_weights, thinning_weights
from dcc.coordination.pricing import PRICINGS, Quote, step_prices
from dcc.coordination.settings import Settings
from dcc.coordination.turns import accept_in_turn
from dcc.exact.load import congestion_costs
from dcc.learner.policy import Policy
from dcc.problem.base import SharedResourceProblem

_CARE = 8  # the last measurement of a run has this many times the episodes
_SLACK = 0.003  # of usage over budget, below which a correction would only chase noise
_STRIDES = (1.0, 0.5, 0.25)  # how far successive finishing passes move toward a new policy


class Final(NamedTuple):
    """The policies that a run returns, with their budgets."""

    policy: Policy
    theta: Array
    multipliers: Array
    surrogate_cost: float


class Keeper:
    """Has agents hold two policies between rounds: the `last` one and the `best` so far.

    All its judgements rest on what agents report, and so on samples alone.
    """

    def __init__(
        self, problem: SharedResourceProblem, fleet: Fleet, settings: Settings, limits: Limits
    ) -> None:
        self._problem, self._fleet, self._settings, self._limits = problem, fleet, settings, limits
        self._clock = clock = fleet.env.clock
        n, k = problem.weights.shape
        self.last = Report(np.zeros(n), np.ones((n, clock.steps, k)))
        self.best_round = 0
        self._unmixed = False  # whether the best policies are a learner's own, not a mixture
        self._theta = self._multipliers = np.zeros((n, clock.slots, k))

    def deliver(
        self,
        iterates: Mapping[str, Report],
        theta: Array,
        quote: Quote,
        price: Array,
        seed: int,
        lost: Array,
    ) -> Report:
        """Mix this round's `iterates` into policies within `theta`, which become the `last`.

        Returns what the agents would cost if they abstained.
        """
        fleet, pool = self._fleet, dict(iterates)
        fleet.hold("abstaining", abstain=True)  # within any budget
        pool["abstaining"] = fleet.measure("abstaining", seed)
        # Tables mix into one table. Networks would pile up, so theirs is this round's alone.
        if self.best_round and self._problem.model is not None:
            pool["last"] = fleet.measure("last", seed)
        weights = mixture_weights(list(pool.values()), theta, quote.congestion, price, self._clock)
        fleet.mix("last", list(pool), weights)
        self.last = fleet.measure("last", seed, detailed=True).unless(lost | fleet.late, self.last)
        return pool["abstaining"]

    def judge(
        self, round: int, iterate: str, theta: Array, multipliers: Array, seed: int, lost: Array
    ) -> None:
        """Let the `last` policies replace the `best` ones, where that lowers the fleet's cost."""
        fleet, name, offer = self._fleet, "last", self.last
        if self._free and self._problem.model is None:
            # While theta lags behind, a blend with abstention is much worse than what was learned.
            unmixed = fleet.measure(iterate, seed, detailed=True).unless(lost | fleet.late, offer)
            if self.estimate(unmixed) < self.estimate(offer):
                name, offer = iterate, unmixed
        take = np.ones(self._problem.n_agents, bool)
        if self.best_round and self._settings.keep == "best":
            # Measured afresh, as an early or a lucky estimate would otherwise never be beaten.
            best = fleet.measure("best", seed, detailed=True)
            take[:] = self.estimate(offer) < self.estimate(best)
            # Budgets of different rounds could break a cap together.
            if self._problem.model is not None and np.isinf(self._limits.cap).all():
                offer = offer.unless(lost | fleet.late, best)
                reports = (offer, best) if take[0] else (best, offer)
                take ^= accept_in_turn(self._problem, self._clock, *reports)
                take &= ~(lost | fleet.late)
        if take.any():
            self.best_round, self._unmixed = round, name != "last"
        self._theta = np.where(take[:, None, None], theta, self._theta)
        self._multipliers = np.where(take[:, None, None], multipliers, self._multipliers)
        fleet.choose("best", name, take)
        fleet.forget_but("last", "best")

    def estimate(self, report: Report) -> float:
        """The true cost, as far as a detailed report tells it."""
        problem = self._problem
        paid = congestion_costs(report.usage, self._clock.weights, problem.weights, problem.curves)
        return float((report.cost + paid).mean())

    def surrogate(self, report: Report, quote: Quote) -> float:
        """The cost, if congestion were just as quoted."""
        paid = self._clock.overall(quote.congestion * self._clock.by_slot(report.usage)).sum(1)
        return float((report.cost + paid).mean())

    def finish(self, seed: int) -> Final:
        """Refine the `best` policies where learners can, and hold them to their budgets."""
        fleet, settings, clock = self._fleet, self._settings, self._clock
        theta, multipliers = self._theta, self._multipliers
        fleet.choose("final", "best", np.ones(len(theta), bool))
        report = fleet.measure("final", seed, detailed=True, care=_CARE)
        refined = np.full(len(theta), self._unmixed)
        refinable = self._free and self._problem.model is not None
        for stride in np.resize(_STRIDES, settings.refinements if refinable else 0):
            able = fleet.improve(
                "refined", "final", step_prices(self._problem, report.usage), stride
            )
            if not able.any():
                break
            proposed = fleet.measure("refined", seed, detailed=True, care=_CARE)
            take = accept_in_turn(self._problem, clock, report, proposed) & able
            fleet.choose("final", "refined", take)
            report, refined = report.unless(take, proposed), refined | take
        # Such a policy brings its own budget, and its multiplier is what it costs the others.
        theta = np.where(refined[:, None, None], clock.by_slot(report.usage).clip(0, 1), theta)
        report = self._settle(report, theta, seed)
        quote = PRICINGS[settings.pricing](self._problem, clock, theta, report.usage)
        externality = (quote.marginal(theta) - quote.congestion).clip(0)
        multipliers = np.where(refined[:, None, None], externality, multipliers)
        policy = fleet.policy("final")
        fleet.forget_but("last", "best")
        return Final(policy, theta, multipliers, self.surrogate(report, quote))

    def state_dict(self) -> State:
        best = {"round": self.best_round, "theta": self._theta, "multipliers": self._multipliers}
        return {"last": self.last._asdict(), "best": best, "unmixed": self._unmixed}

    def load_state_dict(self, state: State) -> None:
        self.last, best = Report(**state["last"]), state["best"]
        self.best_round, self._unmixed = best["round"], state["unmixed"]
        self._theta, self._multipliers = best["theta"], best["multipliers"]

    @property
    def _free(self) -> bool:
        """Whether the run seeks the least true cost, at any budgets."""
        settings = self._settings
        after_best = settings.pricing == "expected" and settings.keep == "best"
        return after_best and settings.theta_step != 0 and not self._limits.set_by_operator

    def _settle(self, report: Report, theta: Array, seed: int) -> Report:
        """Mix in abstention wherever a careful measurement finds the `final` policy over budget."""
        fleet, clock = self._fleet, self._clock
        budget = clock.overall(theta) + _SLACK
        abstaining = None
        for _ in range(4):  # once is enough for tables; a blend of networks is not linear
            usage = clock.overall(clock.by_slot(report.usage))
            if (usage <= budget + _SLACK / 2).all():
                break
            if abstaining is None:
                fleet.hold("abstaining", abstain=True)
                abstaining = clock.overall(fleet.measure("abstaining", seed).usage)
            fleet.measure("final", seed, care=_CARE)
            fleet.mix("final", ["final", "abstaining"], thinning_weights(usage, abstaining, budget))
            report = fleet.measure("final", seed, detailed=True, care=_CARE)
        return report
