"""The three timescales of DCC."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dcc import plugins
from dcc.arrays import Array, State
from dcc.coordination.fleet import Fleet
from dcc.coordination.gradients import Probes, Slopes, Solution, multiplier_slopes
from dcc.coordination.group import Report
from dcc.coordination.inheritance import forebears, inherit_learning
from dcc.coordination.keeper import Keeper
from dcc.coordination.limits import Limits, per_agent
from dcc.coordination.memory import require_memory
from dcc.coordination.multipliers import MultiplierRule
from dcc.coordination.pricing import PRICINGS, Quote
from dcc.coordination.remote import RemoteFleet
from dcc.coordination.schedule import Schedule, Steps
from dcc.coordination.settings import with_preset
from dcc.coordination.theta import Descent, ThetaOptimizer
from dcc.errors import InputError, require_finite
from dcc.joint.evaluation import evaluate
from dcc.learner.choice import Learners, assign, describe_groups
from dcc.learner.local_env import LocalEnv
from dcc.learner.policy import Policy
from dcc.problem.base import SharedResourceProblem
from dcc.seeding import derive_seed
from dcc.settings import settings_of
from dcc.training.events import Callback, LearnEvent, MultiplierEvent, RoundEvent
from dcc.training.result import Result
from dcc.training.trainer import Trainer


class ConstraintCoordinator(Trainer):
    """Trains each agent on its own constrained MDP, and tunes the budgets that tie them together.

    It owns `theta` and `multipliers`, both [agents, slots, resources].

    Args:
        problem: The agents and what they share.
        learner: A `LocalLearner` or its name, or (learner, agents) pairs for a mixed fleet. By
            default `q-learning` on a finite problem, and `ppo` on any other.
        callbacks: What watches the run.
        **settings: The fields of `dcc.coordination.settings.Settings`.
    """

    def __init__(
        self,
        problem: SharedResourceProblem,
        learner: Learners = None,
        *,
        callbacks: Sequence[Callback] = (),
        **settings: Any,
    ) -> None:
        self.settings, learner = with_preset(settings, learner, problem)
        s = self.settings
        self._groups = assign(problem, learner, s.criterion)
        env = LocalEnv(problem, slots=s.slots, criterion=s.criterion)
        if s.ray_address is None:
            require_memory(problem, env.clock)
        self.learners = [learner for learner, _ in self._groups]
        self._schedule = Schedule(s, problem, env.clock, self.learners)
        steps, rounds = self._schedule.steps, self._schedule.rounds
        super().__init__(
            problem, clock=env.clock, steps=steps, rounds=rounds, seed=s.seed, callbacks=callbacks
        )
        self._rule = plugins.build("multiplier_rule", s.multiplier_rule, MultiplierRule)
        self._optimizer = plugins.build("theta_optimizer", s.theta_optimizer, ThetaOptimizer)
        self._limits = Limits(problem, s.floor, s.ceiling, s.cap)
        first = per_agent(problem, "theta", s.theta, 0.0).repeat(s.slots, axis=1)
        self.theta = self._limits.project(first)
        self.multipliers = np.zeros_like(self.theta)
        self._carried = np.zeros_like(self.theta)  # the part of a price that outlives its round
        self._coupling = np.zeros_like(self.theta)  # as last reported
        self._head_start = 0  # rounds of decay that a warm start has behind it
        place = RemoteFleet if s.workers or s.ray_address else Fleet
        self._fleet = place(env, self._groups, derive_seed(s.seed, "setup"), s)
        self._keeper = Keeper(problem, self._fleet, s, self._limits)

    def fit(self) -> Result:
        try:
            return super().fit()
        finally:
            self._fleet.close()

    def _train_round(self) -> RoundEvent:
        """Slow timescale: solve every agent's constrained problem at theta, then move theta."""
        theta = self.theta
        now = self._open_round()
        probes = None
        if self.settings.gradient == "spsa":
            self._fleet.fork()
            solve = partial(self._solve, now, probe=True)
            probes = Probes(solve, theta, now.quote, now.steps.perturbation, now.rng)
        solution = self._solve(now, theta, now.quote.congestion, probe=False)
        if probes is None:
            slopes = multiplier_slopes(solution, theta, now.quote.slope)
        else:
            slopes = probes.slopes(solution, self.clock, now.steps.price)
        return self._close_round(now, self._move_theta(now, solution, slopes))

    def _solve(self, now: "_Round", theta: Array, congestion: Array, *, probe: bool) -> Solution:
        """Middle timescale: move the multipliers toward `theta`'s. A probe leaves no trace."""
        rule = copy.deepcopy(self._rule) if probe else self._rule
        price, report = now.price, now.opening
        multipliers = price - congestion  # a warm start keeps the price, whatever its parts
        for iteration in range(self.settings.iterations):
            if iteration:
                price = congestion + multipliers
                report = self._respond(now.iterates, price, iteration, probe=probe)
            violation = report.usage - theta
            paid = congestion * report.usage + multipliers * violation
            lagrangian = report.cost + self.clock.overall(paid).sum(1)
            multipliers = rule.update(multipliers, violation, now.steps.multiplier)
            require_finite(multipliers, "multiplier", self.problem.names)
            if not probe:
                self._tell_multipliers(iteration, price, report.usage, violation, multipliers)
        if probe:
            self._fleet.rewind()
        return Solution(lagrangian, multipliers, report.usage)

    def _respond(
        self, iterates: dict[str, Report], price: Array, iteration: int, *, probe: bool
    ) -> Report:
        """Fast timescale: agents learn at `price`, and report on the policy that they reach."""
        samples = self._schedule.samples(iteration)
        figures = self._fleet.learn(price, *samples, self._seed("learn", iteration))
        name = f"iterate-{iteration}"
        self._fleet.hold(name)
        report = self._fleet.measure(name, self._seed("measure"))
        if not probe:
            iterates[name] = report
            steps = self._fleet.samples()[0]
            event = LearnEvent(round=self.round + 1, learning_steps=steps, metrics=figures)
            for callback in self.callbacks:
                callback.on_learn(event)
        return report

    def _open_round(self) -> "_Round":
        """Quote prices for theta, and let agents answer them. All solves go on from here."""
        s, theta, finished = self.settings, self.theta, self.round + self._head_start
        self._fleet.begin_round()
        rng = np.random.default_rng(self._seed("round"))
        quote = PRICINGS[s.pricing](self.problem, self.clock, theta, self._keeper.last.usage)
        price = self._carried + (quote.marginal(theta) if s.warm_start == "marginal" else 0)
        noise = self._schedule.jitter(finished) * price.mean((0, 1)) * rng.normal(size=price.shape)
        price = np.maximum(price + noise, quote.congestion)
        iterates: dict[str, Report] = {}
        opening = self._respond(iterates, price, 0, probe=False)
        steps = self._schedule.steps_after(finished, price, np.maximum(theta, opening.usage))
        lost = rng.random(len(theta)) < s.missing * (self.round > 0)
        return _Round(theta, quote, price, opening, steps, rng, lost, iterates)

    def _move_theta(self, now: "_Round", solution: Solution, slopes: Slopes) -> Array:
        """Take one step on theta, and return the gradient. Unheard agents keep their budgets."""
        s, theta = self.settings, now.theta
        heard = ~(now.lost | self._fleet.late)[:, None, None]
        self.multipliers = np.where(heard, solution.multipliers, self.multipliers)
        self._coupling = np.where(heard, slopes.coupling, self._coupling)
        gradient = heard * (slopes.own + now.quote.externality(self._coupling))
        require_finite(gradient, "gradient", self.problem.names)
        curvature = now.quote.curvature * (s.theta_step is None)  # a given step is taken as it is
        descent = Descent(heard * now.steps.theta, curvature, self._limits)
        proposal = np.broadcast_to(self._optimizer.step(theta, gradient, descent), theta.shape)
        require_finite(proposal, "budget", self.problem.names)
        self.theta = self._limits.project(proposal)
        if s.warm_start == "last":
            self._carried = now.quote.congestion + self.multipliers
        else:
            self._carried = np.where(heard, descent.resistance(theta, gradient), self._carried)
        return np.asarray(gradient)

    def _close_round(self, now: "_Round", gradient: Array) -> RoundEvent:
        """Turn the round's iterates into policies within its budgets, and keep the best."""
        keeper, fleet, seed = self._keeper, self._fleet, self._seed("measure")
        idle = keeper.deliver(now.iterates, now.theta, now.quote, now.steps.price, seed, now.lost)
        if self.round == 0:
            self._schedule.calibrate(now.opening, idle)
        keeper.judge(
            self.round + 1, [*now.iterates][-1], now.theta, self.multipliers, seed, now.lost
        )
        self.learning_steps, self.evaluation_steps = fleet.samples()
        fleet.end_round()

        def exact_cost() -> float:
            return evaluate(self.problem, fleet.policy("last"), criterion=self.clock.criterion).cost

        return RoundEvent(
            round=self.round + 1,
            learning_steps=self.learning_steps,
            evaluation_steps=self.evaluation_steps,
            usage=self.clock.by_slot(keeper.last.usage),
            estimated_cost=keeper.estimate(keeper.last),
            lower_bound=self.lower_bound,
            theta=now.theta,
            multipliers=self.multipliers,
            gradient=gradient,
            surrogate_cost=keeper.surrogate(keeper.last, now.quote),
            exact_cost=None if self.problem.model is None or fleet.late.any() else exact_cost,
        )

    def _tell_multipliers(
        self, iteration: int, price: Array, usage: Array, violation: Array, multipliers: Array
    ) -> None:
        event = MultiplierEvent(
            round=self.round + 1,
            iteration=self.round * self.settings.iterations + iteration + 1,
            price=price,
            usage=usage,
            violation=violation,
            multipliers=multipliers,
        )
        for callback in self.callbacks:
            callback.on_multipliers(event)

    def _seed(self, *purpose: int | str) -> int:
        return derive_seed(self.seed, self.round, *purpose)

    def _result(self) -> Result:
        self._fleet.wait()
        final = self._keeper.finish(self._seed("finish"))._asdict()
        learning_steps, evaluation_steps = self._fleet.samples()
        return Result.of(
            self.problem,
            clock=self.clock,
            lower_bound=self.lower_bound,
            rounds=self.round,
            best_round=self._keeper.best_round,
            learning_steps=learning_steps,
            evaluation_steps=evaluation_steps,
            numbers_sent=self._fleet.sent,
            numbers_received=self._fleet.received,
            **final,
        )

    def start_from(self, previous: Trainer) -> None:
        if not isinstance(previous, ConstraintCoordinator) or self.round:
            raise InputError("Only a new run of dcc can start from another run of dcc.")
        found = forebears(self.problem, previous.problem)
        known, theta = found >= 0, self.theta.copy()
        if previous.clock == self.clock:
            theta[known] = previous.theta[found[known]]
            self._keeper.last.usage[known] = previous._keeper.last.usage[found[known]]
            self._head_start = previous.round // 2
        else:
            theta[known] = previous.clock.overall(previous.theta)[found[known], None]
        self.theta = self._limits.project(theta)
        inherit_learning(self._fleet, previous._fleet, found)

    def blank_policy(self, agents: Array | None) -> Policy:
        return self._fleet.blank_policy(agents)

    def describe(self) -> dict[str, Any]:
        return {
            "method": "dcc",
            **settings_of(self.settings),
            "steps": self.steps,
            "rounds": self.rounds,
            "multiplier_rule": plugins.describe("multiplier_rule", self._rule),
            "theta_optimizer": plugins.describe("theta_optimizer", self._optimizer),
            "learner": describe_groups(self.problem, self._groups),
        }

    def state_dict(self) -> State:
        return super().state_dict() | {
            "theta": self.theta,
            "multipliers": self.multipliers,
            "carried": self._carried,
            "coupling": self._coupling,
            "head_start": self._head_start,
            "fleet": self._fleet.state_dict(),
            "keeper": self._keeper.state_dict(),
            "schedule": self._schedule.state_dict(),
            "rule": self._rule.state_dict(),
            "optimizer": self._optimizer.state_dict(),
        }

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self.theta, self.multipliers = state["theta"], state["multipliers"]
        self._carried, self._coupling = state["carried"], state["coupling"]
        self._head_start = state["head_start"]
        self._fleet.load_state_dict(state["fleet"])
        self._keeper.load_state_dict(state["keeper"])
        self._schedule.load_state_dict(state["schedule"])
        self._rule.load_state_dict(state["rule"])
        self._optimizer.load_state_dict(state["optimizer"])


@dataclass(frozen=True)
class _Round:
    """What the solves of one round share."""

    theta: Array
    quote: Quote
    price: Array  # the first of the round
    opening: Report  # the agents' answer to it
    steps: Steps
    rng: np.random.Generator
    lost: Array  # [N] whose report of this round will not arrive
    iterates: dict[str, Report]  # the policies of the unperturbed solve, by their names
