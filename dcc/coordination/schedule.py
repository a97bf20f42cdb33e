"""How a run spends its samples, and how large its steps are.

No step size needs tuning, because each is measured in the fleet's own prices and usage.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcc.agents.choice import all_estimate, default_steps, pooled_steps
from dcc.agents.learner import LocalLearner
from dcc.arrays import Array, State
from dcc.coordination.settings import Settings
from dcc.errors import InputError
from dcc.pool.messages import SlotReport
from dcc.problem.base import SharedResourceProblem, largest_loads, resources_of, usage_of
from dcc.problem.clock import Clock
from dcc.problem.kinds import kinds_of

# After k rounds, a size is its first over (1 + k / patience) ** power. So theta's steps sum to
# infinity and the squares of their ratios to the perturbation do not, as the theorem asks.
THETA_DECAY, PERTURBATION_DECAY, MULTIPLIER_DECAY = 0.7, 0.1, 0.1

_OPENING_SHARES = 7  # of a round's samples, against 1 for each later stretch
_RESPONSE = 0.8  # the share of a violation that one solve should remove
_WIDTH = 0.15  # of SPSA's perturbation, in typical usages
_JITTER, _JITTER_ROUNDS = 0.1, 35


@dataclass(frozen=True)
class Steps:
    """One round's step sizes, and the typical price of a full use, which they were measured in.

    All are [K]. Where agents use amounts, steps follow each agent's own scale, as [N, 1, K].
    """

    price: Array
    multiplier: Array
    theta: Array
    perturbation: Array


class Schedule:
    """The run's `steps` and `rounds`, and what each round does with them."""

    def __init__(
        self,
        settings: Settings,
        problem: SharedResourceProblem,
        clock: Clock,
        learners: Sequence[LocalLearner],
        bidding: bool,
    ) -> None:
        self._settings, self._clock = settings, clock
        usage = usage_of(problem)
        self._most, self._scale = usage.most, 1.0 if usage.is_unit else usage.most[:, None]
        self._least_price = least_price(problem)  # until `calibrate` knows better
        self.uncalibrated = np.ones(len(problem.resources), bool)
        # With several slots or resources, alike agents must sort themselves into different ones.
        # That takes noise, bolder steps and more rounds.
        self._sorting = settings.slots * len(problem.resources) > 1
        usual = min(learner.default_rounds for learner in learners)
        # Bids come from values at the last price, which a lagging policy takes longer to settle.
        lagging = bidding and problem.is_finite and any(each._lags_price for each in learners)
        self.usual_rounds = usual * 5 // 2 if self._sorting or lagging else usual
        self.rounds = settings.rounds or self.usual_rounds
        wanted = max(default_steps(learner, problem) for learner in learners)
        if settings.pool:
            kinds = int(kinds_of(problem).max()) + 1
            wanted = max(pooled_steps(learner, problem, kinds) for learner in learners)
        if all_estimate(learners, problem) and settings.gradient == "multiplier":
            wanted = wanted * 4 // 5  # the rest is what SPSA's solves would throw away
        self.usual_steps = wanted
        self.steps = wanted if settings.steps is None else settings.steps
        # The opening stretch is shared by all three solves, so it gets most of the samples.
        later = (settings.iterations - 1) * (3 if settings.gradient == "spsa" else 1)
        shares = later + (_OPENING_SHARES if settings.warm_start == "marginal" else 1)
        self._round_steps = self.steps // self.rounds
        self._later_steps = self._round_steps // shares
        self._opening_steps = self._round_steps - later * self._later_steps
        if wanted and not self._later_steps:
            raise InputError(
                f"steps is {self.steps}, but {self.rounds} rounds need at least "
                f"{self.rounds * shares}. Raise steps or lower rounds."
            )

    def samples(self, iteration: int) -> tuple[int, int]:
        """The samples of one stretch of learning: for most learners, and for those that replan."""
        return (self._later_steps, 0) if iteration else (self._opening_steps, self._round_steps)

    def jitter(self, finished: int) -> float:
        """The noise on a round's first prices, as a share of their mean."""
        return _JITTER * max(0.0, 1 - finished / _JITTER_ROUNDS) if self._sorting else 0.0

    def calibrate(self, using: Sequence[SlotReport], abstaining: SlotReport) -> None:
        """Measure steps in what a use of each resource is worth, once the agents' reports tell it.

        `using` has a report for each resource, on policies that use no other. Over all agents,

            least price = local cost saved by using / usage.

        That over the usage is about the slope of demand, whatever congestion costs. Prices alone
        would give steps far too small under a faint or flat curve, and far too large at a wall.
        """
        for k, report in enumerate(using):
            usage = (self._clock.overall(report.usage - abstaining.usage) / self._most)[:, k].sum()
            saving = (abstaining.cost - report.cost).sum()
            if self.uncalibrated[k] and saving > 0 and usage > 1e-3:
                self._least_price[k], self.uncalibrated[k] = saving / usage, False

    def state_dict(self) -> State:
        return {"least_price": self._least_price, "uncalibrated": self.uncalibrated}

    def load_state_dict(self, state: State) -> None:
        self._least_price = state["least_price"].copy()
        self.uncalibrated = state.get("uncalibrated", np.zeros_like(self.uncalibrated)).copy()

    def steps_after(self, finished: int, price: Array, usage: Array) -> Steps:
        """The step sizes after `finished` rounds, for agents with `usage` [N, L, K] at `price`.

        Demand is taken to be about unit-elastic: a typical user's price over its usage says how
        far a price must move to change usage by a given amount. With means weighted by usage,

            ratio = max(mean price, least price) / mean usage,
            multipliers' step = response * ratio / iterations,    theta's step = boldness / ratio.

        So one solve removes the share `response` of a violation, and one step on theta moves a
        budget to where its owner's demand would meet the fleet's marginal cost.
        """
        settings, overall, scale = self._settings, self._clock.overall, self._scale
        price, usage = price * scale, usage / scale
        amount = overall(usage).sum(0) + 1e-12
        typical_usage = np.maximum(overall(usage**2).sum(0) / amount, 0.01)
        typical_price = np.maximum(overall(price * usage).sum(0) / amount, self._least_price)
        ratio = typical_price / typical_usage
        boldness, patience = (2.0, 40) if self._sorting else (1.0, 10)

        def decayed(given: float | None, chosen: Array, power: float) -> Array:
            if given is None:
                return np.asarray(chosen / (1 + finished / patience) ** power)
            return np.full_like(chosen, given / (1 + finished) ** power)

        theta_step = None if settings.theta_step is None else settings.theta_step / len(usage)
        width = _WIDTH * typical_usage / usage[0].size
        return Steps(
            price=typical_price,
            multiplier=decayed(
                settings.multiplier_step,
                _RESPONSE * ratio / settings.iterations / scale**2,
                MULTIPLIER_DECAY,
            ),
            theta=decayed(theta_step, boldness / ratio * scale**2, THETA_DECAY),
            perturbation=decayed(settings.perturbation, width * scale, PERTURBATION_DECAY),
        )


def least_price(problem: SharedResourceProblem) -> Array:
    """For each resource, what the first use that causes congestion costs the fleet, [K]."""
    least, weights = np.ones(len(problem.resources)), largest_loads(problem).mean(0)
    for k, resource in enumerate(resources_of(problem)):
        added = np.diff(resource.total_cost(weights[k] * np.arange(problem.n_agents + 2), 0))
        if (added > 0).any():
            least[k] = added[added > 0][0]
    return least
