"""The three timescales of DCC: the paper's Algorithm 1, with one method for each loop.

Each agent i solves a constrained MDP, in which the others appear only as a congestion estimate:

    J_i(theta) = min over policies of local cost + congestion_i(theta_(-i)) * usage,
                 subject to usage <= theta_i.

The coordinator minimises the surrogate cost J(theta) = sum_i J_i(theta).
"""

import copy
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from torch import nn

from dcc import plugins
from dcc.agents.choice import (
    Learners,
    all_estimate,
    assign,
    describe_groups,
    measuring_episodes,
    named,
)
from dcc.agents.local_env import LocalEnv
from dcc.agents.policy import Policy
from dcc.alike import Alike
from dcc.arrays import Array, State
from dcc.coordination import diagnosis
from dcc.coordination.admission import WithinRisk, admission_for
from dcc.coordination.enforcement import EPISODE_FACTOR
from dcc.coordination.gradients import SPSA, Sensitivities, Solution, from_multipliers
from dcc.coordination.incumbent import Incumbent
from dcc.coordination.inheritance import inherit
from dcc.coordination.limits import Limits
from dcc.coordination.multipliers import MultiplierRule
from dcc.coordination.pricing import CongestionEstimate, estimated_cost
from dcc.coordination.schedule import Schedule, Steps
from dcc.coordination.selection import Selection
from dcc.coordination.settings import Settings
from dcc.coordination.theta import Descent, ThetaOptimizer
from dcc.errors import InputError, require_finite, warn
from dcc.exact.bound import Bounds
from dcc.pool.local import AgentPool
from dcc.pool.messages import Parts, Role, SlotReport, StepReport
from dcc.pool.pooling import Groups, cohorts_of, pooled
from dcc.pool.remote import RemotePool
from dcc.problem.base import SharedResourceProblem, action_kind, period_of, usage_of
from dcc.problem.foreign import refuse_as_problem
from dcc.problem.given import per_agent
from dcc.problem.kinds import kinds_of
from dcc.problem.memory import require_memory
from dcc.problem.slots import slots_for
from dcc.seeding import derive_seed
from dcc.settings import settings_of
from dcc.training.diagnosis import is_optimal, worse_than_never
from dcc.training.events import Callback, MultiplierEvent, RoundEvent
from dcc.training.figures import multiplier_row
from dcc.training.result import Finding, Result
from dcc.training.trainer import Trainer


@dataclass(frozen=True)
class _Round:
    """What the solves of one round share."""

    theta: Array
    estimate: CongestionEstimate
    price: Array  # the first of the round
    opening: SlotReport  # the agents' best response to it
    steps: Steps
    rng: np.random.Generator
    iterates: Parts  # the best responses of the unperturbed solve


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
        self.settings = s = _resolved(problem, settings)
        self._groups = assign(problem, s.learner(named(problem, learner)), s.criterion)
        self.learners = [learner for learner, _ in self._groups]
        estimated = all_estimate(self.learners, problem)
        given = {*problem.usual_settings, *settings}
        if estimated and not (s.preset or s.perturbation or "gradient" in given):
            s.gradient = "multiplier"
        self._estimated = estimated and s.gradient != "spsa"  # their differences are mostly noise
        self._admission = admission = admission_for(problem, s, self.learners)
        bidding = admission.name == "bids"
        env = LocalEnv(problem, slots=s.slots, criterion=s.criterion, bidding=bidding)
        if s.ray_address is None and not s.pool:
            require_memory(problem, env.clock)
        self._schedule = Schedule(s, problem, env.clock, self.learners, bidding)
        steps, rounds = self._schedule.steps, self._schedule.rounds
        super().__init__(problem, env.clock, steps, rounds, s.seed, callbacks)
        self._rule = plugins.build("multiplier_rule", s.multiplier_rule, MultiplierRule)
        self._optimizer = plugins.build("theta_optimizer", s.theta_optimizer, ThetaOptimizer)
        self._limits = Limits(problem, s.floor, s.ceiling, s.cap, admission.most_load)
        usual = s.episodes
        if "episodes" not in given:
            held = self._limits.set_by_operator or s.theta_step == 0
            loosely = self._estimated and not (held or isinstance(admission, WithinRisk))
            s.episodes = measuring_episodes(env, steps // rounds, usual, loosely)
        self._fewer_episodes = s.episodes < usual
        first = per_agent(problem, "theta", s.theta, 0.0).repeat(s.slots, axis=1)
        self.theta = self._limits.project(first)
        self.multipliers = np.zeros_like(self.theta)
        self._carried = np.zeros_like(self.theta)  # the part of a price that outlives its round
        self._coupling = np.zeros_like(self.theta)  # as last reported
        self._trend = diagnosis.Trend()
        self._inherited_steps = 0
        self._abstention: StepReport  # as last measured, for the diagnosis
        alone = self._groups, Alike.none(problem.n_agents)
        groups, self._cohorts = self._pooled(env) if s.pool else alone
        agents = env, groups, self._cohorts, derive_seed(s.seed, "setup"), s.episodes
        ray = s.workers, s.ray_address, s.patience
        self._pool = RemotePool(ray, *agents) if s.workers or s.ray_address else AgentPool(*agents)
        self._selection = Selection(admission, self._pool, s, self._limits)

    def _train_round(self) -> RoundEvent:
        """Slow timescale: solve every agent's constrained MDP at theta, then move theta."""
        now = self._open_round()
        solve, theta, estimate = partial(self._dual_ascent, now), now.theta, now.estimate
        if self.settings.gradient == "spsa":
            self._pool.fork()
            probe = partial(solve, probe=True)
            signs = self._cohorts.led(now.rng.choice([-1.0, 1.0], theta.shape))
            spsa = SPSA(probe, theta, estimate, now.steps.perturbation, self._limits.most, signs)
            solution = solve(theta, estimate.congestion)
            sensitivities = spsa.sensitivities(solution, self.clock, now.steps.price)
        else:
            solution = solve(theta, estimate.congestion)
            sensitivities = from_multipliers(solution, theta, estimate.slope)
        return self._close_round(now, self._move_theta(now, solution, sensitivities))

    def _dual_ascent(
        self, now: _Round, theta: Array, congestion: Array, *, probe: bool = False
    ) -> Solution:
        """Middle timescale: multipliers += step * (usage - theta). A `probe` leaves no trace."""
        rule = copy.deepcopy(self._rule) if probe else self._rule
        price, report = now.price, now.opening
        multipliers = price - congestion  # a warm start keeps the price, whatever its parts
        for iteration in range(self.settings.iterations):
            if iteration:
                price = congestion + multipliers
                report = self._best_response(price, iteration, probe=probe)
            violation = report.usage - theta
            paid = congestion * report.usage + multipliers * violation
            lagrangian = report.cost + self.clock.overall(paid).sum(1)
            multipliers = np.array(rule.update(*_own(multipliers, violation, now.steps.multiplier)))
            require_finite(multipliers, "multiplier", self.problem.names)
            if not probe:
                now.iterates[iteration] = report
                answer = {"usage": report.usage, "violation": violation}
                self._tell_multipliers(iteration, price=price, multipliers=multipliers, **answer)
        if probe:
            self._pool.rewind()
        return Solution(lagrangian, multipliers, report.usage)

    def _best_response(self, price: Array, iteration: int, *, probe: bool = False) -> SlotReport:
        """Fast timescale: agents learn on local cost + `price` * usage, and report both."""
        samples = self._schedule.samples(iteration)
        metrics = self._pool.learn(price, *samples, self._seed("learn", iteration))
        self._pool.hold(iteration)
        measure = self._pool.estimate_slots if self._estimated else self._pool.measure_slots
        report = measure(iteration, self._seed("measure"))
        if not probe:
            self._tell_learning(self._pool.samples()[0], metrics)
        return report

    def _move_theta(self, now: _Round, solution: Solution, sensitivities: Sensitivities) -> Array:
        """theta = project(theta - step * gradient), for agents that reported. Returns the gradient.

        gradient_i = dJ_i / dtheta_i + externality_i, from the others' dJ_j / dtheta_(-j).
        """
        s, theta, reported = self.settings, now.theta, self._pool.reported[:, None, None]
        self.multipliers = np.where(reported, solution.multipliers, self.multipliers)
        self._coupling = np.where(reported, sensitivities.coupling, self._coupling)
        gradient = reported * (sensitivities.own + now.estimate.externality(self._coupling))
        require_finite(gradient, "gradient", self.problem.names)
        curvature = now.estimate.curvature * (s.theta_step is None)  # a given step is taken as is
        descent = Descent(reported * now.steps.theta, curvature, self._limits)
        proposal = self._optimizer.step(*_own(theta, gradient), descent)
        proposal = self._cohorts.led(np.broadcast_to(proposal, theta.shape))
        require_finite(proposal, "budget", self.problem.names)
        self.theta = self._limits.project(proposal)
        if s.warm_start == "last":
            self._carried = now.estimate.congestion + self.multipliers
        else:
            held = descent.constraint_price(theta, gradient)
            self._carried = np.where(reported, held, self._carried)
        return np.asarray(gradient)

    def _open_round(self) -> _Round:
        """Estimate congestion at theta, and get the first response, which all solves share."""
        s, theta, finished = self.settings, self.theta, self.round
        self._pool.begin_round()
        rng = np.random.default_rng(self._seed("round"))
        estimate, price = self._prices()
        usual = (price * self._limits.most).mean((0, 1)) / self._limits.most
        noise = self._schedule.jitter(finished) * usual * rng.normal(size=price.shape)
        price = np.maximum(price + self._cohorts.led(noise), estimate.congestion)
        self._pool.link.lose(s.missing * (self.round > 0), rng, self._selection.last)
        opening = self._best_response(price, 0)
        if self._schedule.uncalibrated.any() and self.round.bit_count() <= 1:  # ever more rarely
            self._calibrate(opening)
        steps = self._schedule.steps_after(finished, price, np.maximum(theta, opening.usage))
        return _Round(theta, estimate, price, opening, steps, rng, iterates={})

    def _close_round(self, now: _Round, gradient: Array) -> RoundEvent:
        """Mix the round's iterates into policies within its budgets, and keep the best."""
        selection, pool, seed = self._selection, self._pool, self._seed("measure")
        parts = {**now.iterates, Role.ABSTAINING: self._abstaining(seed)}  # within any budget
        if not pool.env.usage.is_unit and self.settings.theta_step != 0:
            self._limits.allow_for(np.min([part.usage for part in parts.values()], axis=0))
            now = replace(now, theta=self._limits.project(now.theta))
            self.theta = self._limits.project(self.theta)
        selection.mix(parts, now.theta, now.estimate.congestion, now.steps.price, seed)
        challenger = Incumbent(now.theta, self.multipliers, self.round + 1)
        improvement = selection.update_incumbent(challenger, self.settings.iterations - 1, seed)
        before, after = (self._limits.load(self.clock, each) for each in (now.theta, self.theta))
        self._trend.add(before, after, improvement)
        pool.tidy()
        self.learning_steps, self.evaluation_steps = pool.samples()
        pool.end_round()

        def exact_cost() -> float:
            return self._admission.true_cost(pool, self._common_price)

        return RoundEvent(
            round=self.round + 1,
            **self._progress(),
            usage=self.clock.by_slot(selection.last.profile),
            estimated_cost=self._admission.estimated_cost(self.clock, selection.last),
            improvement=improvement,
            theta=now.theta.copy(),
            multipliers=self.multipliers.copy(),
            gradient=gradient,
            surrogate_cost=now.estimate.surrogate_cost(self.clock, selection.last),
            exact_cost=exact_cost if self.problem.is_finite and not pool.late.any() else None,
        )

    def _prices(self) -> tuple[CongestionEstimate, Array]:
        """The congestion at the present theta, and the price [N, L, K] to begin a round with."""
        admission, report = self._admission, self._selection.last
        estimate = admission.pricing(admission.priced, self.clock, self.theta, report)
        marginal = estimate.marginal(self.theta) if self.settings.warm_start == "marginal" else 0
        return estimate, self._carried + marginal

    def _common_price(self) -> Array:
        """What the fleet pays for a unit of load, [L, K], as a mean weighted by the budgets."""
        share = (self.theta + 1e-9 * self._limits.most) * self._pool.env.usage.reach + 1e-300
        load = (share * self.problem.weights[:, None]).sum(0)
        return np.asarray((share * self._prices()[1]).sum(0) / load)

    def _calibrate(self, opening: SlotReport) -> None:
        """Find what a use of each resource is worth, from policies that use no other."""
        seed, resources = self._seed("measure"), len(self.problem.resources)
        using = (
            [self._abstaining(seed, k) for k in range(resources)] if resources > 1 else [opening]
        )
        self._schedule.calibrate(using, self._abstaining(seed))

    def _abstaining(self, seed: int, but_for: int | None = None) -> SlotReport:
        self._pool.hold(Role.ABSTAINING, but_for)
        return self._pool.measure_slots(Role.ABSTAINING, seed)

    def _pooled(self, env: LocalEnv) -> tuple[Groups, Alike]:
        """The learners and the cohorts under `pool`."""
        problem, limits, kinds = self.problem, self._limits, kinds_of(self.problem)
        traits = [problem.weights, limits.floor, limits.ceiling]
        cohorts = cohorts_of(self._groups, kinds, *traits, self.theta)
        if isinstance(self._admission, WithinRisk) or env.box is not None:
            cohorts = Alike.none(problem.n_agents)
        if self.settings.ray_address is None:
            require_memory(problem, env.clock, len(cohorts.leaders))
        traits += [self.theta] * (self.settings.theta_step == 0)
        return pooled(self._groups, kinds, traits), cohorts

    def _tell_multipliers(self, iteration: int, **arrays: Array) -> None:
        iteration += self.round * self.settings.iterations + 1
        event = MultiplierEvent(round=self.round + 1, iteration=iteration, **copy.deepcopy(arrays))
        self._rows.append(multiplier_row(event, self.clock))
        for callback in self.callbacks:
            callback.on_multipliers(event)

    def _seed(self, *purpose: int | str) -> int:
        return derive_seed(self.seed, self.round, *purpose)

    def _result(self) -> Result:
        self._pool.wait()
        final, self._abstention = self._selection.finish(self._common_price(), self._seed("finish"))
        self.learning_steps, self.evaluation_steps = self._pool.samples()
        result = Result.of(
            self.problem,
            clock=self.clock,
            rounds=self.round,
            best_round=self._selection.best.round,
            pool=self._pool.pooled_samples() if self.settings.pool else None,
            numbers_sent=self._pool.sent,
            numbers_received=self._pool.received,
            **final._asdict() | self._progress() | self._bound_fields(self.bounds),
        )
        if self._selection.own_budgets and not self._admission.is_plain:
            result = replace(result, theta=result.usage.clip(0, self._limits.most))
        # A policy that passes a limit, however slightly, is held against all that pass it as far.
        usage, overload = self.clock.overall(result.usage), float(result.loads.overload.max())
        if self.problem.is_finite and (overload or not self._limits.hold(usage)):
            bounds = self._limits.bounds(self.clock, usage, overload)
            return replace(result, **self._bound_fields(bounds))
        return result

    def _diagnose(self, result: Result) -> Iterator[Finding]:
        episodes, abstention = self.settings.episodes, self._abstention
        never, noise = result.never_cost, 0.0
        if never is None:  # its interval is about that of the result, for as many episodes
            never = estimated_cost(self.problem, self.clock, abstention)
            fewer = self.problem.evaluation_episodes / episodes
            noise = result.evaluation.interval * fewer**0.5
        if result.never_cost is not None or not self.problem.is_finite:
            yield from worse_than_never(result, never, noise)
        forced = self.clock.weights @ abstention.profile
        yield from diagnosis.limits_not_met(result, self._limits, forced, EPISODE_FACTOR * episodes)
        yield from diagnosis.risk_not_met(result, self.settings.risk)
        if not is_optimal(result):
            yield from diagnosis.policy_unchanged(result, self._groups, self._pool.has_changed())
            # After all the usual rounds, a result that the search made does not rest on theta.
            searched = self._selection.finishing_gain > abs(never - result.cost) / 2
            if not (searched and self.round >= self._schedule.usual_rounds):
                yield from self._trend.theta_moving(result, never)
            steps, usual = self._inherited_steps + self.learning_steps, self._schedule.usual_steps
            yield from diagnosis.too_few_samples(result, self._groups, steps, usual)

    @cached_property
    def bounds(self) -> Bounds | None:
        """What no policy within the operator's limits can beat. Training never reads it."""
        return self._limits.bounds(self.clock) if self.problem.is_finite else None

    def fit(self, *, more_rounds: int = 0) -> Result:
        """Run the rounds that are left, and `more_rounds`. Return the policies with their cost."""
        with closing(self._pool):
            return super().fit(more_rounds=more_rounds)

    def _objects(self) -> dict[str, Any]:
        rules = {"multiplier_rule": self._rule, "theta_optimizer": self._optimizer}
        return {"learner": self.learners, **rules}

    def start_from(self, previous: Trainer) -> None:
        if not isinstance(previous, ConstraintCoordinator) or self.round:
            raise InputError("Only a new run of dcc can start from another run of dcc.")
        legacy = inherit(self.problem, self._pool, previous.problem, previous._pool)
        known, theta = legacy.matches >= 0, self.theta.copy()
        sources = legacy.matches[known]
        if previous.clock.slots == self.clock.slots:
            theta[known] = previous.theta[sources]
        else:
            theta[known] = previous.clock.overall(previous.theta)[sources, None]
        if previous.clock == self.clock:
            self._selection.last.profile[known] = previous._selection.last.profile[sources]
        if self.settings.theta_step == 0 and not self._pool.can_tell_apart(theta):
            raise InputError(
                "With pool and theta_step = 0, agents learn together only if their budgets are "
                "equal. Give the earlier run's budgets as theta, or let theta move."
            )
        self.theta = self._limits.project(self._cohorts.led(theta))
        self._selection.last.profile[:] = self._cohorts.led(self._selection.last.profile)
        if legacy.learned.all():
            self._inherited_steps = previous._inherited_steps + previous.learning_steps
        if legacy.losses:
            warn(" ".join(["Not all was inherited from the earlier run.", *legacy.losses]))

    def blank_policy(self, agents: Array | None) -> Policy:
        return self._pool.blank_policy(agents)

    def blank_values(self, agents: Array | None) -> nn.Module:
        return self._pool.blank_values(agents)

    def describe(self) -> dict[str, Any]:
        settings = settings_of(self.settings)
        if self._fewer_episodes:  # a run that starts from this one may have limits to show
            del settings["episodes"]
        return {
            "method": "dcc",
            **{key: x for key, x in settings.items() if key not in ("admission", "risk", "pool")},
            **({"pool": True} if self.settings.pool else {}),
            **self._admission.describe(),
            "steps": self.steps,
            "rounds": self.rounds,
            "multiplier_rule": plugins.describe("multiplier_rule", self._rule),
            "theta_optimizer": plugins.describe("theta_optimizer", self._optimizer),
            "learner": describe_groups(self.problem, self._groups),
        }

    def state_dict(self) -> State:
        return super().state_dict() | {  # these keys are in stored runs
            "theta": self.theta,
            "multipliers": self.multipliers,
            "carried": self._carried,
            "coupling": self._coupling,
            "least": self._limits.least,
            "head_start": 0,  # part of the format, but no longer read
            "trend": self._trend.state_dict(),
            "inherited_steps": self._inherited_steps,
            "fleet": self._pool.state_dict(),
            "keeper": self._selection.state_dict(),
            "schedule": self._schedule.state_dict(),
            "rule": self._rule.state_dict(),
            "optimizer": self._optimizer.state_dict(),
        }

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self.theta, self.multipliers = state["theta"], state["multipliers"]
        self._carried, self._coupling = state["carried"], state["coupling"]
        self._limits.least = state.get("least", self._limits.floor)
        self._trend.load_state_dict(state.get("trend", {}))
        self._inherited_steps = state.get("inherited_steps", 0)
        self._pool.load_state_dict(state["fleet"])
        self._selection.load_state_dict(state["keeper"])
        self._schedule.load_state_dict(state["schedule"])
        self._rule.load_state_dict(state["rule"])
        self._optimizer.load_state_dict(state["optimizer"])


def _resolved(problem: SharedResourceProblem, given: dict[str, Any]) -> Settings:
    """The settings, with the defaults and the slots that the problem calls for."""
    if not isinstance(problem, SharedResourceProblem):
        raise refuse_as_problem(problem)
    usual: dict[str, Any] = {
        "criterion": problem.usual_criterion,
        "ceiling": 1.0 if usage_of(problem).is_unit else None,
    }
    if action_kind(problem) == "continuous":  # whose learners need all the samples that they get
        usual["gradient"] = "multiplier"
    usual |= {key: value for key, value in problem.usual_settings.items() if key != "learner"}
    settings = Settings.of(usual | given)
    settings.slots = slots_for(period_of(problem), settings.slots)
    return settings


def _own(*arrays: Array) -> list[Array]:
    """Copies for a user's code, which may change them."""
    return [array.copy() for array in arrays]
