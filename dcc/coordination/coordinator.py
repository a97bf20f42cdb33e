"""The three timescales of DCC."""

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dcc import plugins
from dcc.arrays import Array, State
from dcc.coordination.fleet import Fleet, require_finite
from dcc.coordination.gradients import Probes, Slopes, Solution, multiplier_slopes
from dcc.coordination.group import Report
from dcc.coordination.limits import Limits, per_agent
from dcc.coordination.mixture import mixture_weights
from dcc.coordination.multipliers import MultiplierRule
from dcc.coordination.pricing import PRICINGS, Quote
from dcc.coordination.settings import PAPER, PAPER_LEARNER, Settings
from dcc.coordination.steps import Steps, step_sizes, X
from dcc.coordination.theta import Descent, ThetaOptimizer
from dcc.errors import InputError
from dcc.exact.load import congestion_costs
from dcc.joint.evaluation import evaluate
from dcc.learner.choice import Learners, assign
from dcc.learner.local_env import LocalEnv
from dcc.learner.policy import Policy
from dcc.problem.base import SharedResourceProblem
from dcc.seeding import derive_seed
from dcc.settings import settings_of
from dcc.training.events import Callback, LearnEvent, MultiplierEvent, RoundEvent
from dcc.training.result import Result
from dcc.training.trainer import Trainer


class ConstraintCoordinator(Trainer):
    def __init__(
        self,
        problem: SharedResourceProblem,
        learner: Learners = None,
        *,
        callbacks: Sequence[Callback] = (),
        **settings: Any,
    ) -> None:
        if settings.get("preset") == "paper":
            settings = PAPER | settings
            table = (
                {"name": learner or "q-learning"} if isinstance(learner, str | None) else learner
            )
            if isinstance(table, Mapping) and table.get("name") == "q-learning":
                learner = PAPER_LEARNER | dict(table)
        self.settings = s = Settings(**settings)
        groups = assign(problem, learner, s.criterion)
        env = LocalEnv(problem, slots=s.slots, criterion=s.criterion)
        steps = max(l.default_steps for l, _ in groups) if s.steps is None else s.steps
        rounds = s.rounds or min(l.default_rounds for l, _ in groups) * (1 if s.slots == 1 else 3)
        super().__init__(
            problem, clock=env.clock, steps=steps, rounds=rounds, seed=s.seed, callbacks=callbacks
        )
        self.rule = plugins.build("multiplier_rule", s.multiplier_rule, MultiplierRule)
        self.optimizer = plugins.build("theta_optimizer", s.theta_optimizer, ThetaOptimizer)
        self.limits = Limits(problem, s.floor, s.ceiling, s.cap)
        self.theta = self.limits.project(
            per_agent(problem, "theta", s.theta, 0.0).repeat(s.slots, 1)
        )
        self.multipliers = np.zeros_like(self.theta)
        self.fleet = Fleet(env, groups, derive_seed(s.seed, "setup"), s.episodes)
        self._profile = np.ones((problem.n_agents, env.clock.steps, env.n_resources))
        self._shadow = np.zeros_like(self.theta)
        self._last_price = np.zeros_like(self.theta)
        self._best: State = {}
        probed = s.gradient == "spsa" and not all(l.replans for l, _ in groups)
        self._stretches = s.iterations + 2 * (s.iterations - 1) * probed

    def _train_round(self) -> RoundEvent:
        s, theta = self.settings, self.theta
        rng = np.random.default_rng(derive_seed(self.seed, "round", self.round))
        quote = PRICINGS[s.pricing](self.problem, self.clock, theta, self._profile)
        price = self._last_price if s.warm_start == "last" else quote.marginal(theta) + self._shadow
        if s.slots > 1:
            price = price + price.mean((0, 1)) * X.get("jit", 0.1) * max(
                0, 1 - self.round / X.get("jr", 50)
            ) * rng.standard_normal(price.shape)
        price = np.maximum(price, quote.congestion)
        self._pool = {}
        opening = self._respond(price, 0, False)
        steps = step_sizes(
            s, self.problem, self.clock, self.round, price, np.maximum(theta, opening.usage)
        )

        def solve(theta: Array, congestion: Array, probe: bool = True) -> Solution:
            rule = copy.deepcopy(self.rule) if probe else self.rule
            multipliers, report, paid = price - congestion, opening, price
            for iteration in range(s.iterations):
                if iteration:
                    paid = congestion + multipliers
                    report = self._respond(paid, iteration, probe)
                violation = report.usage - theta
                value = report.cost + self.clock.overall(
                    congestion * report.usage + multipliers * violation
                ).sum(1)
                multipliers = rule.update(multipliers, violation, steps.multiplier)
                require_finite(multipliers, "multiplier", self.problem.names)
                if not probe:
                    event = MultiplierEvent(
                        round=self.round + 1,
                        iteration=self.round * s.iterations + iteration + 1,
                        price=paid,
                        usage=report.usage,
                        violation=violation,
                        multipliers=multipliers,
                    )
                    for callback in self.callbacks:
                        callback.on_multipliers(event)
            if probe:
                self.fleet.rewind()
            return Solution(value, multipliers, report.usage)

        if s.gradient == "spsa":
            self.fleet.fork()
            probes = Probes(solve, theta, quote, steps.perturbation, rng)
            solution = solve(theta, quote.congestion, False)
            slopes = probes.slopes(solution, self.clock, steps.price)
        else:
            solution = solve(theta, quote.congestion, False)
            slopes = multiplier_slopes(solution, theta, quote.slope)
        gradient = slopes.gradient(quote)
        self.multipliers = solution.multipliers
        self._last_price = quote.congestion + self.multipliers
        descent = Descent(steps.theta, quote.curvature * (s.theta_step is None), self.limits)
        self._shadow = self.limits.held_back(descent.target(theta, gradient)) / np.maximum(
            steps.theta, 1e-300
        )
        self.theta = self.limits.project(self.optimizer.step(theta, gradient, descent))
        if X.get("post"):
            theta = self.theta

        seed = derive_seed(self.seed, "measure", self.round)
        self.fleet.hold("abstain", abstain=True)
        self._pool["abstain"] = self.fleet.measure("abstain", seed)
        if self.round and self.problem.model is not None:
            self._pool["last"] = self.fleet.measure("last", seed)
        weights = mixture_weights(
            list(self._pool.values()), theta, quote.congestion, steps.price, self.clock
        )
        self.fleet.mix("mixed", list(self._pool), weights)
        report = self.fleet.measure("mixed", seed, detailed=True)
        self._profile = report.usage
        usage = self.clock.by_slot(report.usage)
        estimate = self._estimate(report)
        surrogate = float(
            (report.cost + self.clock.overall(quote.congestion * usage).sum(1)).mean()
        )
        if (
            s.keep == "last"
            or not self.round
            or estimate < self._estimate(self.fleet.measure("best", seed, detailed=True))
        ):
            self._best = dict(
                theta=theta,
                multipliers=self.multipliers,
                best_round=self.round + 1,
                surrogate_cost=surrogate,
            )
            self.fleet.rename(last="mixed", best="mixed")
        else:
            self.fleet.rename(last="mixed", best="best")
        self.learning_steps, self.evaluation_steps = self.fleet.samples()
        return RoundEvent(
            round=self.round + 1,
            learning_steps=self.learning_steps,
            evaluation_steps=self.evaluation_steps,
            usage=usage,
            estimated_cost=estimate,
            lower_bound=self.lower_bound,
            theta=theta,
            multipliers=self.multipliers,
            gradient=gradient,
            surrogate_cost=surrogate,
            exact_cost=None
            if self.problem.model is None
            else lambda: (
                evaluate(self.problem, self.fleet.policy("last"), criterion=s.criterion).cost
            ),
        )

    def _estimate(self, report: Report) -> float:
        return float(
            (
                report.cost
                + congestion_costs(
                    report.usage, self.clock.weights, self.problem.weights, self.problem.curves
                )
            ).mean()
        )

    def _respond(self, price: Array, iteration: int, probe: bool) -> Report:
        steps = self.steps // self.rounds // self._stretches
        figures = self.fleet.learn(
            price, steps, derive_seed(self.seed, "learn", self.round, iteration), probe=probe
        )
        name = "probe" if probe else f"iterate-{iteration}"
        self.fleet.hold(name)
        report = self.fleet.measure(name, derive_seed(self.seed, "measure", self.round))
        if not probe:
            self._pool[name] = report
            event = LearnEvent(
                round=self.round + 1, learning_steps=self.fleet.samples()[0], metrics=figures
            )
            for callback in self.callbacks:
                callback.on_learn(event)
        return report

    def _result(self) -> Result:
        return Result.of(
            self.problem,
            self.fleet.policy("best"),
            self.clock,
            lower_bound=self.lower_bound,
            rounds=self.round,
            learning_steps=self.learning_steps,
            evaluation_steps=self.evaluation_steps,
            numbers_sent=self.fleet.sent,
            numbers_received=self.fleet.received,
            **self._best,
        )

    def blank_policy(self, group: int) -> Policy:
        return self.fleet.blank_policy(group)

    def describe(self) -> dict[str, Any]:
        learners = [plugins.describe("learner", learner) for learner in self.fleet.learners]
        if len(learners) > 1:
            for table, agents in zip(learners, self.fleet.members, strict=True):
                table["agents"] = [self.problem.names[agent] for agent in agents]
        return {
            "method": "dcc",
            **settings_of(self.settings),
            "steps": self.steps,
            "rounds": self.rounds,
            "multiplier_rule": plugins.describe("multiplier_rule", self.rule),
            "theta_optimizer": plugins.describe("theta_optimizer", self.optimizer),
            "learner": learners if len(learners) > 1 else learners[0],
        }

    def state_dict(self) -> State:
        return (
            super().state_dict()
            | {
                "fleet": self.fleet.state_dict(),
                "rule": self.rule.state_dict(),
                "optimizer": self.optimizer.state_dict(),
            }
            | {k: getattr(self, k) for k in _KEPT}
        )

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self.fleet.load_state_dict(state["fleet"])
        self.rule.load_state_dict(state["rule"])
        self.optimizer.load_state_dict(state["optimizer"])
        for k in _KEPT:
            setattr(self, k, state[k])

    def start_from(self, previous: Trainer) -> None:
        """Take over budgets and what was learned, by agent's name, from a trained coordinator."""


_KEPT = "theta multipliers _profile _shadow _last_price _best".split()
