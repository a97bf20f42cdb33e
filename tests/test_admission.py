"""Capacities, the server, and the cost under admission, against plain, separate code."""

import itertools

import numpy as np
import pytest
import torch
from random_problems import joint_optimum, limited_problem, random_problem, total_congestion
from small_problems import Countdown, small_fleet

import dcc
from dcc import plugins
from dcc.admission.server import Server
from dcc.envs import Device, EVCharging, GymProblem, MultiServer, Spectrum, TaskOffloading, Uniform
from dcc.exact import lower_bound, step_price_bound
from dcc.joint import PettingZooEnv, TorchRLEnv
from dcc.learners import ExactLearner
from dcc.problem.base import capacities, set_options

COIN = np.full((2, 2), 0.5)
BRIEF = {"rounds": 4, "episodes": 8}


def fit(problem, learner="exact", **settings):
    return dcc.ConstraintCoordinator(problem, learner, **settings).fit()


def fleet(count, resources=1, **more):
    uses = np.eye(1 + resources, resources, -1)
    return dcc.SharedResourceProblem(
        agents=count, actions=[*"abcd"][: len(uses)], uses=uses, **more
    )


def surplus(problem, bids, served):
    """Of options `served` [..., N], where -1 is none."""
    uses = problem.uses[np.arange(len(bids)), served + 1]
    worth = np.c_[bids, np.zeros(len(bids))][np.arange(len(bids)), served].sum(-1)
    limits = [capacities(problem).get(name, np.inf) for name in problem.resources]
    fits = ((uses * problem.weights).sum(-2) <= np.add(limits, 1e-9)).all(-1)
    return np.where(fits, worth - total_congestion(problem, uses), -np.inf)


def admitted(problem, bids):
    return Server.of(problem).admit(bids[None], np.zeros((1, len(bids)), bool))[0][0]


def best_surplus(problem, bids):
    choices = itertools.product(range(-1, bids.shape[1]), repeat=len(bids))
    return surplus(problem, bids, np.array(list(choices))).max()


CURVES = [lambda n: n - 1, lambda n: 2 * (n > 2), np.sqrt, lambda n: 0.3 * n - 1, None]


@pytest.mark.parametrize("curve", CURVES)
def test_with_equal_weights_the_server_is_optimal(curve):
    rng = np.random.default_rng(0)
    for capacity in (0, 1, 2.5, 4, 9):
        problem = fleet(7, congestion=curve, capacity=capacity)
        for bids in rng.normal(2, 3, (10, 7, 1)):
            found = surplus(problem, bids, admitted(problem, bids))
            assert found == pytest.approx(best_surplus(problem, bids))


@pytest.mark.parametrize(("resources", "spread"), [(1, 2.0), (3, 0.0), (2, 2.0)])
def test_a_knapsack_is_within_two_percent_of_its_optimum_on_average(resources, spread):
    rng, found, best = np.random.default_rng(1), 0, 0
    for _ in range(40):
        curves = dict.fromkeys("xyz"[:resources], lambda n: 0.1 * n)
        weights = 1 + spread * rng.random((6, resources))
        problem = fleet(6, resources, congestion=curves, capacity=1.5 + spread, weights=weights)
        bids = rng.exponential(size=(6, resources)) * weights
        found += surplus(problem, bids, admitted(problem, bids))
        best += best_surplus(problem, bids)
    assert 0.98 * best <= found <= best + 1e-9


def test_many_bids_are_admitted_like_few_and_the_best_refused_sets_the_price():
    bids = np.random.default_rng(2).exponential(size=(1, 3000, 1))
    served, price = Server.of(fleet(3000, capacity=700)).admit(bids, np.zeros((1, 3000), bool))
    ranked = np.argsort(-bids.ravel())
    assert set(np.flatnonzero(served[0] == 0)) == set(ranked[:700])
    assert price[0, 0] == bids.ravel()[ranked[700]]


@pytest.mark.parametrize(
    ("seed", "admission"),
    [(1, "bids"), (3, "requests")]
    + [pytest.param(*case, marks=pytest.mark.slow) for case in enumerate(["bids", "requests"] * 3)],
)
def test_no_step_passes_a_capacity_and_the_compiled_cost_is_the_simulated_one(seed, admission):
    problem = limited_problem(seed)
    result = fit(problem, admission=admission, slots=1 + seed // 4, **BRIEF)
    limits = np.array(list(capacities(problem).values())) + 1e-9
    lost = {"lost_bids": 0.2, "lost_answers": 0.1} if seed % 2 else {}
    compiled = dcc.evaluate(problem, result.policy, **lost)
    plain = dcc.simulate(problem, result.policy, episodes=400, **lost)
    assert compiled.cost == pytest.approx(plain.cost, abs=2 * (plain.interval + compiled.interval))
    np.testing.assert_allclose(compiled.usage, plain.usage, atol=0.03)
    assert compiled.loads.refused == pytest.approx(plain.loads.refused, abs=0.02)
    assert result.lower_bound <= result.cost + 2 * result.evaluation.interval + 1e-9
    for found in (compiled, plain):
        assert (found.loads.peak <= limits).all()
        assert not found.loads.overload.any()
    states = np.random.default_rng(0).integers(3, size=(problem.n_agents, 500))
    actions, agents = result.controller(**lost).act(states, 1), np.arange(problem.n_agents)[:, None]
    assert problem.model.tables.legal[problem.model.kind[agents], states, actions].all()
    assert ((problem.uses[agents, actions] * problem.weights[:, None]).sum(0) <= limits).all()


@pytest.mark.parametrize("seed", range(30))
def test_the_bound_with_step_prices_never_exceeds_the_joint_optimum(seed):
    problem, criterion = random_problem(seed, agents=(2, 3))
    if seed % 2:
        set_options(problem, capacity=0.6 * problem.weights.sum())
    limits = {"ceiling": 0.3} if seed % 5 == 0 else {}
    found = step_price_bound(problem, criterion=criterion, **limits)
    small = 1e-7 * np.ptp(problem.model.of(0).cost[problem.model.of(0).legal])
    assert lower_bound(problem, criterion=criterion, **limits) <= found
    assert found <= joint_optimum(problem, criterion, **limits) + small


def test_step_prices_see_a_burst_that_one_price_cannot():
    """All want it in the first step alone, and there is room for one."""
    once = dcc.LocalModel([np.eye(2)[[1, 1]]] * 2, [[1, 0], [0, 0]], start=[1, 0])
    problem = dcc.FiniteProblem([once] * 4, uses=[0, 1], capacity=1)
    assert lower_bound(problem) == pytest.approx(0, abs=1e-9)
    result = fit(problem)
    assert result.cost == pytest.approx(0.05 * 3 / 4, rel=1e-3)
    assert result.lower_bound == pytest.approx(0.05 * 3 / 4, rel=0.02)
    assert result.summary()["one_price_bound"] == lower_bound(problem)


@pytest.mark.parametrize("learner", ["exact", "model-based", "q-learning"])
@pytest.mark.slow
def test_bids_come_near_the_joint_optimum(learner):
    problem = TaskOffloading(
        [Device(n, Uniform(0, 1), Uniform(1, 2), 2, 4) for n in "ab"], capacity=1, congestion="none"
    )
    result, best = fit(problem, learner), joint_optimum(problem, "discounted")
    assert (result.admission, result.diagnosis) == ("bids", ())
    assert result.lower_bound <= best <= result.cost + 2 * result.evaluation.interval
    assert result.cost < 1.01 * best


def overload_by_step(problem, table, capacity):
    chances = np.zeros((300, problem.n_agents + 1))
    chances[:, 0] = 1
    for agent in range(problem.n_agents):
        model = problem.model.of(agent)
        mass = model.start
        for t, row in enumerate(chances):
            taken = mass[:, None] * table[agent, t % table.shape[1], : len(mass)]
            row[:] = np.convolve(row, [1 - taken[:, 2].sum(), taken[:, 2].sum()])[:-1]
            mass = taken.ravel() @ model.transitions
    return chances[:, capacity + 1 :].sum(1)


@pytest.mark.parametrize(
    ("learner", "settings"),
    [
        ("exact", {}),
        ("exact", {"criterion": "average", "risk": 0.001}),
        ("model-based", {"slots": 2, "rounds": 10, "risk": 0.05}),
        ({"name": "q-learning", "evaluation": "rollouts"}, {"steps": 200_000}),
    ],
)
@pytest.mark.slow
def test_silent_agents_keep_to_the_risk_in_every_step(learner, settings):
    problem, risk = small_fleet("abcdef", capacity=2, congestion="none"), settings.get("risk", 0.01)
    result = fit(problem, learner, admission="none", **settings)
    worst = overload_by_step(problem, result.policy.probabilities.numpy(), 2).max()
    assert worst <= risk
    assert result.summary()["overload_chance"] == pytest.approx(worst, rel=1e-3, abs=1e-9)
    assert result.lower_bound <= result.cost < 0.95 * result.never_cost
    assert result.diagnosis == ()


def test_a_risk_that_is_not_met_is_a_finding(monkeypatch):
    monkeypatch.setattr("dcc.coordination.risk.hold", lambda problem, pool, report, *_: report)
    once = dcc.LocalModel([np.eye(2)[[1, 1]]] * 2, [[1, 0], [0, 0]], start=[1, 0])
    with pytest.warns(UserWarning, match="The risk of 0.01 is not met"):
        fit(dcc.FiniteProblem([once] * 4, uses=[0, 1], capacity=2), admission="none")


def test_forced_uses_that_break_a_capacity_are_refused_by_name():
    def turns(first):
        swap = np.eye(2)[::-1]
        return dcc.LocalModel([swap] * 2, [0, 0], start=np.eye(2)[first], legal=[[0, 1], [1, 1]])

    def fleet_of(*firsts):
        return dcc.FiniteProblem(list(map(turns, firsts)), names="abc"[: len(firsts)], **limit)

    limit = {"uses": [0, 1], "capacity": 1}
    assert fit(fleet_of(0, 1), **BRIEF).loads.peak == [1]  # they are never forced together
    with pytest.raises(dcc.InputError, match=r"capacity of 1 on 'resource'.*of 'a', 'c' can"):
        fleet_of(0, 1, 0)


def test_forced_agents_with_a_choice_are_spread_out():
    either = dcc.LocalModel([COIN] * 2, [[0, 1], [0, 1]])
    given = {"uses": np.eye(2), "capacity": {"near": 2, "far": 2}}
    result = fit(dcc.FiniteProblem([either] * 4, **given), **BRIEF)
    assert result.cost == pytest.approx(0.5, abs=1e-4)
    with pytest.raises(dcc.InputError, match="2 on 'near' and 2 on 'far' cannot be kept"):
        dcc.FiniteProblem([either] * 5, **given)


def test_forced_uses_are_packed_if_they_can_be_and_refused_if_not():
    either, uses = dcc.LocalModel([COIN] * 2, [[0, 1], [0, 1]]), np.eye(2)
    tight = dcc.FiniteProblem([either] * 7, uses=uses, weights=[3, 3, 3, 3, 4, 4, 4], capacity=12)
    result = fit(tight, **BRIEF)
    assert (result.loads.peak.tolist(), result.never_cost) == ([12, 12], None)
    with pytest.raises(dcc.InputError, match="cannot be kept"):
        dcc.FiniteProblem([either] * 3, uses=uses, capacity=1.5)


def test_forced_uses_without_a_model_are_refused_when_they_happen():
    class Hooked(Countdown):
        def legal(self, state):
            return torch.tensor([False, True]).expand(*state.shape, 2)

    set_options(problem := Hooked(), capacity=2)
    with pytest.raises(dcc.InputError, match="'agent-1', 'agent-2', 'agent-3' did not fit"):
        TorchRLEnv(problem).rollout(2)


def test_the_views_enforce_the_capacity():
    eager = dcc.LocalModel([COIN] * 2, [[1, 0], [1, 0]])
    problem, served = dcc.FiniteProblem([eager] * 5, uses=[0, 1], capacity=2), set()
    (view := PettingZooEnv(problem)).reset(seed=0)
    for _ in range(20):
        rewards = view.step(dict.fromkeys(problem.names, 1))[1]
        assert sum(rewards.values()) == -3
        served |= {name for name, reward in rewards.items() if reward == 0}
    assert served == set(problem.names)
    rollout = TorchRLEnv(problem, copies=8).rollout(10)
    asked = rollout["agents", "action"].sum(-1)
    assert torch.equal(rollout["next", "agents", "reward"].sum((-1, -2)), asked.clamp(max=2) - 5.0)


def test_an_agent_that_has_ended_takes_no_room():
    set_options(problem := Countdown(), capacity=1)
    (view := TorchRLEnv(problem)).reset()
    used = [view._system.step(torch.ones(3, 1, dtype=torch.long))["usage"] for _ in range(3)]
    assert [float(each.sum()) for each in used] == [1, 1, 1]


@pytest.mark.parametrize(
    "make",
    [
        lambda: small_fleet(capacity=np.int64(2)),
        lambda: MultiServer.create(devices=3, battery=2, max_age=3, capacity={"west": 2}),
        lambda: Spectrum(devices=3, channels=2, capacity=2),
        lambda: EVCharging(devices=3, capacity=2),
        lambda: GymProblem("Blackjack-v1", using=[1], devices=3, capacity=2),
    ],
)
def test_every_problem_takes_a_capacity_and_stores_it(make):
    problem = make()
    assert set(capacities(problem).values()) == {2}
    assert capacities(type(problem).create(**problem.options())) == capacities(problem)


def test_a_subclass_may_have_a_capacity_of_its_own():
    class Battery(Countdown):
        def __init__(self):
            self.capacity, self.model = 50, "its own"
            super().__init__()

    assert (Battery().capacity, capacities(Battery())) == (50, {})
    assert fit(Battery(), "dqn", steps=200, rounds=2, episodes=4).admission == "none"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "needs a congestion curve, a capacity, or both"),
        ({"capacity": -1}, "capacity is -1, but it should be a number, 0 or more"),
        ({"capacity": float("nan")}, "capacity is nan"),
        ({"capacity": {"nort": 1}, "congestion": {"north": np.sqrt}}, "Did you mean 'north'"),
    ],
)
def test_a_wrong_capacity_is_refused(given, message):
    with pytest.raises(dcc.InputError, match=message):
        fleet(3, **given)


class Mute(ExactLearner):
    bid_values = dcc.LocalLearner.bid_values


@pytest.mark.parametrize(
    ("learner", "settings", "message"),
    [(Mute, {}, "cannot bid. Give it the method bid_values"), (None, {"cap": 0.5}, "keep to cap")],
)
def test_where_bids_cannot_be_requests_are(learner, settings, message):
    problem, learner = small_fleet(capacity=1), learner() if learner else "exact"
    with pytest.raises(dcc.InputError, match=message):
        fit(problem, learner, admission="bids", **settings)
    result = fit(problem, learner, **settings)
    assert (result.admission, result.loads.peak) == ("requests", [1])
    assert result.cost < result.never_cost


@pytest.mark.slow
def test_a_learner_from_samples_rehearses_on_its_counts_or_pays_for_it():
    problem, settings = small_fleet(capacity=1), {"steps": 40_000, "rounds": 4, "episodes": 8}
    counted = fit(problem, "q-learning", **settings)
    assert counted.evaluation_steps == 0
    assert counted.numbers_sent > fit(problem, "q-learning", refinements=0, **settings).numbers_sent
    run = {"name": "q-learning", "evaluation": "rollouts"}
    steps = [fit(problem, run, refinements=n, **settings).evaluation_steps for n in (0, 9)]
    assert steps[1] - steps[0] == 5 * 8 * 90


@pytest.mark.slow
def test_lost_messages_act_as_refusals():
    problem = small_fleet(capacity=1, congestion="none")
    result = fit(problem)
    costs = [
        dcc.evaluate(problem, result.policy, **lost).cost
        for lost in ({}, {"lost_bids": 0.3}, {"lost_answers": 0.3}, {"lost_bids": 1})
    ]
    assert costs == sorted(set(costs))
    assert costs[-1] >= result.never_cost
    with pytest.raises(dcc.InputError, match="lost_bids is 2, but it should be a chance"):
        result.controller(lost_bids=2)


@pytest.mark.parametrize("method", ["iql", "never", pytest.param("ippo", marks=pytest.mark.slow)])
def test_baselines_make_requests(method):
    problem = small_fleet(capacity=1, congestion="none")
    result = plugins.find("method", method)(problem, steps=40_000, rounds=2, episodes=16).fit()
    assert (result.admission, result.loads.peak) == ("requests", [method != "never"])
    assert (
        result.lower_bound < result.cost < result.never_cost * (1.002 if method == "never" else 0.9)
    )


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ([0, 0], r"shape \[2\].*each of the 3 agents"),
        ([0, 99, 0], "'roof-2' has no state 99"),
        ([0, 0.5, 0], "no state 0.5"),
        ("abc", "an array of numbers"),
    ],
)
def test_a_controller_refuses_what_is_no_state(states, message):
    with pytest.raises(dcc.InputError, match=message):
        fit(small_fleet(), rounds=2, refinements=0).controller().act(states, 0)


def test_a_silent_controller_draws_from_its_table_by_slot_and_seed():
    result = fit(small_fleet(), slots=2, rounds=6, pricing="mean-field")
    table, states = result.policy.probabilities.numpy(), np.full((3, 4000), 20)
    for step in (0, 3):
        actions = result.controller(seed=1).act(states, step)
        np.testing.assert_allclose(np.eye(3)[actions].mean(1), table[:, step % 2, 20], atol=0.03)
    np.testing.assert_array_equal(result.controller(seed=1).act(states, 3), actions)
    assert result.controller().act(states[:, 0], 0).shape == (3,)
