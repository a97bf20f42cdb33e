"""The coordinator's parts, and its behaviour on small fleets."""

import copy
import dataclasses
import socket
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from reference import figures, fleet

from dcc import (
    Callback,
    ConstraintCoordinator,
    FiniteProblem,
    InputError,
    LocalModel,
    MultiplierRule,
    PIDRule,
    PowerCongestion,
    ThetaOptimizer,
    TrainingError,
)
from dcc.coordination import schedule
from dcc.coordination.gradients import SPSA, Solution, from_multipliers
from dcc.coordination.limits import Limits
from dcc.coordination.mixture import mixture_weights
from dcc.coordination.pricing import expected, mean_field
from dcc.coordination.turns import accept_in_turn
from dcc.envs import Device, TaskOffloading, Uniform
from dcc.exact import solve_constrained
from dcc.exact.load import Load
from dcc.learners import ExactLearner
from dcc.pool.messages import SlotReport, StepReport
from dcc.problem import memory
from dcc.problem.base import set_options
from dcc.problem.clock import Clock

CLOCK = Clock(0.95)


def small(count=4, **settings):
    devices = [
        Device(f"d{i}", Uniform(0, 1 + i % 2), Uniform(1, 4 + i % 3), battery=6, max_age=6)
        for i in range(count)
    ]
    return TaskOffloading(devices, **settings)


def excess(result):
    return result.clock.overall(result.usage - result.theta).max()


class Rounds(Callback):
    def __init__(self):
        self.events = []

    def on_round(self, event):
        self.events.append(event)


@pytest.mark.parametrize("alpha", [0.5, 1, 2])
def test_both_gradients_match_finite_differences_on_the_linear_program(alpha):
    problem = small(3, alpha=alpha)
    theta = np.array([0.113, 0.071, 0.93])[:, None, None]  # the last budget does not bind

    def solve(theta, congestion):
        optima = [solve_constrained(problem, i, theta[i, 0], congestion[i, 0]) for i in range(3)]
        cost, multipliers, usage = (
            np.array([getattr(optimum, part) for optimum in optima])
            for part in ("cost", "multipliers", "usage")
        )
        return Solution(cost, multipliers[:, None], usage[:, None])

    def surrogate(theta):
        return solve(theta, mean_field(problem, CLOCK, theta, None).congestion).value.sum()

    nudges = 1e-5 * np.eye(3)[..., None, None]
    differences = [(surrogate(theta + e) - surrogate(theta - e)) / 2e-5 for e in nudges]
    estimate = mean_field(problem, CLOCK, theta, None)
    solution = solve(theta, estimate.congestion)
    assert solution.multipliers[0] > 0 == solution.multipliers[2]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], theta.shape)
    probes = SPSA(solve, theta, estimate, np.array([1e-5]), np.ones(1), signs)
    # Without the multipliers' help, SPSA must find the same slopes from the values alone.
    blind = solution._replace(multipliers=np.zeros_like(theta))
    for slopes in (
        from_multipliers(solution, theta, estimate.slope),
        probes.sensitivities(blind, CLOCK, np.ones(1)),
    ):
        gradient = slopes.own + estimate.externality(slopes.coupling)
        np.testing.assert_allclose(gradient.ravel(), differences, atol=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_expected_prices_are_the_gradient_of_the_true_congestion(seed):
    rng, clock, problem = np.random.default_rng(seed), Clock(0.95, 3), small(alpha=2)
    profile, theta = rng.uniform(0.2, 0.4, (4, clock.steps, 1)), rng.uniform(0.1, 0.5, (4, 3, 1))
    timing = (profile + 1e-3) / clock.by_step(clock.by_slot(profile + 1e-3))

    def total(theta):
        chance = timing * clock.by_step(theta)
        return Load.fine(problem).paid(chance, None, clock.weights).sum()

    estimate = expected(problem, clock, theta, StepReport(None, profile))
    assert clock.overall(estimate.congestion * theta).sum() == pytest.approx(total(theta))
    for index in np.ndindex(theta.shape):
        nudged = theta.copy()
        nudged[index] += 1e-3
        slope = (total(nudged) - total(theta)) / 1e-3 / clock.slot_weights[index[1]]
        assert estimate.marginal(theta)[index] == pytest.approx(slope)


def test_step_sizes_meet_the_convergence_conditions():
    trainer = ConstraintCoordinator(small(), "exact")
    ones = np.ones_like(trainer.theta)
    early, late = (trainer._schedule.steps_after(k, ones, ones / 5) for k in (10**6, 10**8))
    theta, width, multiplier = (
        np.log(getattr(early, name) / getattr(late, name))[0] / np.log(100)
        for name in ("theta", "perturbation", "multiplier")
    )
    assert 0 < multiplier < theta <= 1  # the steps sum to infinity, and theta is the slower
    assert width > 0
    assert 2 * (theta - width) > 1  # the squares of step over width have a finite sum
    assert theta == pytest.approx(schedule.THETA_DECAY, abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_projection_is_the_nearest_allowed_point(seed):
    rng = np.random.default_rng(seed)
    model = LocalModel(np.ones((1, 3, 1)), np.zeros(1))
    curves = {"a": PowerCongestion(), "b": PowerCongestion()}
    problem = FiniteProblem(
        [model] * 6, uses=np.eye(3)[:, 1:], congestion=curves, weights=rng.uniform(1, 2, (6, 2))
    )
    limits = Limits(problem, rng.uniform(0, 0.1, 6), rng.uniform(0.3, 1, 6), {"a": 1.5})
    point = rng.normal(0.4, 0.5, (6, 2, 2))
    nearest = limits.project(point)
    assert ((limits.floor <= nearest) & (nearest <= limits.ceiling)).all()
    assert (limits.weights * nearest).sum(0)[:, 0].max() <= 1.5 + 1e-12
    for _ in range(50):
        allowed = limits.project(rng.normal(0.3, 0.5, point.shape))
        assert ((point - nearest) * (allowed - nearest)).sum() <= 1e-9


def test_a_mixture_meets_the_budget_at_the_least_cost():
    policies = [(3.0, 0.0), (2.9, 0.1), (2.0, 0.2), (1.9, 0.6)]
    reports = [SlotReport(np.full(3, cost), np.full((3, 1, 1), usage)) for cost, usage in policies]
    theta = np.array([0.1, 0.4, 0.9])[:, None, None]
    weights = mixture_weights(reports, theta, 0 * theta, np.ones(1), CLOCK, np.ones_like(theta))
    np.testing.assert_allclose(
        weights, [[0.5, 0, 0.5, 0], [0, 0, 0.5, 0.5], [0, 0, 0, 1]], atol=1e-9
    )


@pytest.mark.parametrize("seed", range(5))
def test_turns_accept_just_what_lowers_the_cost(seed):
    rng, problem = np.random.default_rng(seed), small(8, alpha=2)
    present, proposed = (
        StepReport(
            rng.random(8), rng.random((8, CLOCK.steps, 1)).round(1) * rng.random((8, 1, 1)).round(1)
        )
        for _ in range(2)
    )

    def cost(take):
        report = present.replaced(take, proposed)
        paid = Load.fine(problem).paid(report.profile, None, CLOCK.weights)
        return (report.cost + paid).sum()

    take = np.zeros(8, bool)
    for agent in np.eye(8, dtype=bool):
        take = take | agent if cost(take | agent) < cost(take) else take
    np.testing.assert_array_equal(accept_in_turn(problem, CLOCK, present, proposed), take)


@pytest.mark.parametrize("rule", ["plain", "pid"])
def test_fixed_budgets_give_each_agent_its_constrained_optimum(rule):
    problem, theta = small(), 0.1
    result = ConstraintCoordinator(
        problem,
        "exact",
        pricing="mean-field",
        theta=theta,
        theta_step=0,
        keep="last",
        multiplier_rule=rule,
        iterations=4,
    ).fit()
    optima = [solve_constrained(problem, agent, theta, 3 * theta) for agent in range(4)]
    np.testing.assert_array_equal(result.theta, theta)
    np.testing.assert_allclose(result.usage[:, 0], [o.usage for o in optima], atol=2e-3)
    assert result.surrogate_cost == pytest.approx(np.mean([o.cost for o in optima]), rel=2e-3)
    table = result.policy.probabilities
    assert ((table > 0.01) & (table < 0.99)).any(), "the optimum randomises"


@pytest.mark.parametrize(("gradient", "within"), [("spsa", 0.01), ("multiplier", 0.002)])
def test_mean_field_pricing_finds_the_papers_optimum(gradient, within):
    settings = {"pricing": "mean-field", "keep": "last", "gradient": gradient, "rounds": 40}
    result, best = ConstraintCoordinator(fleet(), "exact", **settings).fit(), figures()
    assert result.surrogate_cost == pytest.approx(best["mean_field_surrogate"], rel=within)
    assert result.theta.sum() == pytest.approx(best["mean_field_total_theta"], rel=0.03)


@pytest.mark.parametrize("learner", ["q-learning", "model-based"])
def test_default_runs_beat_the_reference(learner):
    result = ConstraintCoordinator(fleet(), learner).fit()
    assert result.lower_bound < result.cost < figures()["expected_cost"]
    assert result.learning_steps == {"q-learning": 1_600_000, "model-based": 160_000}[learner]
    assert result.evaluation_steps == 0


def test_rollouts_are_counted_and_budgets_still_met():
    learner = {"name": "q-learning", "evaluation": "rollouts"}
    # A ceiling keeps policies from taking their own usage as their budget. This one never binds.
    result = ConstraintCoordinator(small(), learner, steps=400_000, ceiling=0.9).fit()
    assert result.evaluation_steps >= 20 * 4 * 128 * CLOCK.steps
    assert excess(result) < 0.01
    assert result.cost < 1.04 * ConstraintCoordinator(small(), "exact").fit().cost


def test_the_paper_preset():
    trainer = ConstraintCoordinator(small(), preset="paper", steps=300_000)
    described = trainer.describe()
    assert (described["rounds"], described["pricing"], described["theta_step"]) == (
        5,
        "mean-field",
        0.25,
    )
    assert described["learner"]["learning_rate"] == 0.5
    result = trainer.fit()
    assert result.cost < result.never_cost
    assert excess(result) < 0.01


@pytest.mark.parametrize("learner", ["exact", "model-based", "q-learning"])
def test_one_agent_reaches_the_bound_under_either_criterion(learner):
    problem = small(1, congestion=lambda n: 0.9 * n)
    for criterion in ("discounted", "average"):
        result = ConstraintCoordinator(problem, learner, criterion=criterion).fit()
        assert result.cost == pytest.approx(result.lower_bound, rel=0.01)


@pytest.mark.parametrize("pricing", ["expected", "mean-field"])
@pytest.mark.parametrize("gradient", ["spsa", "multiplier"])
def test_an_infinite_slope_at_the_start_does_not_freeze(pricing, gradient):
    result = ConstraintCoordinator(
        small(alpha=0.5), "exact", pricing=pricing, gradient=gradient
    ).fit()
    assert result.cost < 1.12 * result.lower_bound < result.never_cost


def test_a_curve_that_is_flat_at_its_foot_does_not_slow_the_start():
    rounds = Rounds()
    problem = small(12, congestion=lambda n: (n / 3) ** 6)
    ConstraintCoordinator(problem, "exact", rounds=20, callbacks=[rounds]).fit()
    assert rounds.events[3].theta.sum() > 0.5 * rounds.events[-1].theta.sum() > 0.5


def test_a_device_that_never_harvests_lives_on_the_server():
    dead = Device("dead", Uniform(0, 0), Uniform(1, 4), battery=6, max_age=6)
    problem = TaskOffloading([dead, *small(2).devices])
    result = ConstraintCoordinator(problem, steps=400_000).fit()
    assert result.usage[0] > 0.3
    assert result.cost < 1.01 * ConstraintCoordinator(problem, "exact").fit().cost


def test_budgets_of_zero_give_the_never_offload_cost():
    result = ConstraintCoordinator(small(), "exact", ceiling=0).fit()
    assert result.usage.max() < 0.004
    assert result.cost == pytest.approx(result.never_cost, rel=0.01)


def test_operators_limits_hold_in_every_round():
    rounds = Rounds()
    limits = {"cap": 0.4, "floor": {"d1": 0.15}, "ceiling": {"d2": 0.05}}
    result = ConstraintCoordinator(small(), "exact", callbacks=[rounds], **limits).fit()
    for theta in [result.theta, *(event.theta for event in rounds.events)]:
        assert theta.sum() <= 0.4 + 1e-9
        assert theta[1] >= 0.15
        assert theta[2] <= 0.05
    assert result.theta.sum() == pytest.approx(0.4, abs=1e-3)
    assert excess(result) < 0.005


def test_slots_part_identical_devices():
    problem = TaskOffloading(
        [dataclasses.replace(small().devices[0], name=f"d{i}") for i in range(6)], alpha=2
    )
    together = ConstraintCoordinator(problem, "exact").fit()
    apart = ConstraintCoordinator(problem, "exact", slots=6).fit()
    assert apart.cost < 0.95 * together.cost
    assert len(set(apart.usage[..., 0].argmax(1))) >= 4


@pytest.mark.parametrize("scale", [0.01, 100])
@pytest.mark.parametrize("learner", ["q-learning", "model-based"])
def test_the_scale_of_costs_does_not_matter(learner, scale):
    def cost(scale):
        models = [
            LocalModel(m.transitions, scale * m.cost, start=m.start, legal=m.legal)
            for m in small().model.kinds
        ]
        problem = FiniteProblem(models, uses=[0, 0, 1], congestion=PowerCongestion(2, scale))
        return ConstraintCoordinator(problem, learner, steps=160_000).fit().cost / scale

    assert cost(scale) == pytest.approx(cost(1), rel=0.01)


@pytest.mark.parametrize("learner", ["q-learning", "model-based"])
def test_one_seed_gives_one_result_on_any_number_of_threads(learner, monkeypatch):
    def table(threads, seed):
        monkeypatch.setattr("numba.get_num_threads", lambda: threads)
        trainer = ConstraintCoordinator(
            small(), learner, steps=40_000, rounds=5, slots=2, seed=seed
        )
        return trainer.fit().policy.probabilities

    assert torch.equal(table(1, 7), table(3, 7))
    assert not torch.equal(table(1, 7), table(1, 8))


@pytest.mark.parametrize("learner", ["q-learning", "model-based"])
@pytest.mark.parametrize("admission", [None, "none", "requests", "bids"])
def test_sampling_learners_never_read_the_probabilities(learner, admission):
    def policy(hidden):
        set_options(problem := small(), capacity=admission and 1)
        trainer = ConstraintCoordinator(
            problem, learner, steps=40_000, rounds=4, admission=admission
        )
        assert trainer.lower_bound > 0  # worked out before the probabilities go
        if hidden:
            trainer.problem.model.tables.probability[:] = np.nan
            trainer.problem.model.tables.start[:] = np.nan
        while trainer.round < trainer.rounds:
            trainer._train_round()
            trainer.round += 1
        final = trainer._selection.finish(trainer._common_price(), 0)[0]
        return torch.cat([table.flatten() for table in final.policy.buffers()])

    assert torch.equal(policy(True), policy(False))


def test_the_run_returns_better_than_its_last_round_where_the_surrogate_misleads():
    def cost(keep):
        return (
            ConstraintCoordinator(fleet("fleet-20", 2), "exact", pricing="mean-field", keep=keep)
            .fit()
            .cost
        )

    assert cost("best") < 0.95 * cost("last")


def test_lost_reports_cost_little():
    rounds = Rounds()
    lossy = ConstraintCoordinator(fleet(), "model-based", missing=0.3, callbacks=[rounds]).fit()
    assert lossy.cost < 1.01 * ConstraintCoordinator(fleet(), "model-based").fit().cost
    assert np.mean([event.gradient == 0 for event in rounds.events]) == pytest.approx(0.3, abs=0.1)


def test_traffic_does_not_grow_with_samples_or_agents():
    def traffic(count, steps):
        result = ConstraintCoordinator(small(count), "model-based", steps=steps, rounds=4).fit()
        return result.numbers_sent, result.numbers_received

    sent, received = traffic(2, 8_000)
    assert (sent, received) == traffic(6, 80_000)
    # Reports by step: 7 in the rounds, 2 at the end, 9 of refinement and 5 of the search.
    assert 23 * CLOCK.steps < sent < 24 * CLOCK.steps
    assert received > 0


@pytest.mark.parametrize("learner", ["q-learning", "model-based"])
def test_a_changed_fleet_retrains_from_a_warm_start(learner):
    devices = fleet().devices
    before = ConstraintCoordinator(TaskOffloading(devices[:9]), learner, steps=160_000)
    before.fit()
    changed = dataclasses.replace(devices[2], battery=9)
    problem = TaskOffloading([devices[9], devices[1], changed, *devices[3:9]])
    warm, cold = (ConstraintCoordinator(problem, learner, steps=6_000, rounds=3) for _ in range(2))
    warm.start_from(before)
    assert warm.theta[1] == before.theta[1] > 0
    assert warm.theta[0] == warm.theta[2] == 0
    assert warm.fit().cost < 0.99 * cold.fit().cost


def test_own_rule_and_optimizer_are_used():
    class Counting(MultiplierRule):
        calls = 0

        def update(self, multipliers, violation, step):
            self.calls += 1
            return super().update(multipliers, violation, step)

    class Greedy(ThetaOptimizer):
        def step(self, theta, gradient, descent):
            return theta + 0.4

    rule = Counting()
    trainer = ConstraintCoordinator(
        small(), "exact", rounds=3, multiplier_rule=rule, theta_optimizer=Greedy()
    )
    trainer.fit()
    assert rule.calls == 3 * 2, "probes work on copies"
    np.testing.assert_array_equal(trainer.theta, 1.0)


def test_the_pid_rule_is_the_textbook_controller():
    rule, multiplier = PIDRule(proportional=0.5, integral=1.0, derivative=0.2), np.array([5.0])
    violations = [0.0, 0.3, -0.1, 0.2]
    for step, violation in enumerate(violations):
        restored = PIDRule(proportional=0.5, integral=1.0, derivative=0.2)
        restored.load_state_dict(copy.deepcopy(rule.state_dict()))
        rule, multiplier = restored, restored.update(multiplier, np.array([violation]), 2.0)
        change = violation - violations[max(step - 1, 0)]
        control = 0.5 * violation + sum(violations[: step + 1]) + 0.2 * change
        assert multiplier == pytest.approx(5 + 2 * control)


def test_a_multiplier_that_turns_nan_names_the_agent_and_the_round():
    class Breaking(MultiplierRule):
        calls = 0

        def update(self, multipliers, violation, step):
            self.calls += 1
            multipliers = super().update(multipliers, violation, step)
            multipliers[2] = np.nan if self.calls > 2 else multipliers[2]
            return multipliers

    with pytest.raises(TrainingError, match="Round 2: The multiplier of agent 'd2' is NaN"):
        ConstraintCoordinator(small(), "exact", multiplier_rule=Breaking()).fit()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"slot": 2}, "Did you mean 'slots'"),
        ({"slots": 0}, "slots is 0"),
        ({"gradient": "exact"}, "'spsa' or 'multiplier'"),
        ({"steps": 50}, "need at least 200"),
        ({"theta": 1.5}, r"budgets lie in \[0, 1\]"),
        ({"theta": [0.1, 0.2]}, "each of the 4 agents"),
        ({"floor": {"d9": 0.1}}, "no agent is named 'd9'"),
        ({"floor": 0.3, "ceiling": 0.2}, "above its ceiling"),
        ({"floor": 0.3, "cap": 1}, "add up to 1.2"),
        ({"cap": {"sever": 1}}, "Did you mean 'server'"),
    ],
)
def test_wrong_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        ConstraintCoordinator(small(), **settings)


def test_a_run_too_large_for_memory_is_refused_before_any_learner_is_set_up(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**30)
    learner = ExactLearner()
    with pytest.raises(InputError, match=r"need about .* GiB"):
        ConstraintCoordinator(TaskOffloading.random(2000), learner, slots=500)
    assert not hasattr(learner, "_env")


def test_a_ray_address_where_nothing_listens_is_refused(monkeypatch):
    monkeypatch.setattr("dcc.pool.cluster.require", lambda *_: Mock(is_initialized=bool))
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, but not listening
        address = f"127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(InputError, match="Cannot reach a Ray cluster"):
            ConstraintCoordinator(small(), "exact", ray_address=address).fit()
