"""Amounts and time of day on finite problems, against plain, separate code."""

import itertools
import runpy

import numpy as np
import pytest
import torch
from reference import ROOT
from run_tools import TINY, command, outcome, train, train_until
from small_problems import small_fleet
from varying_problems import (
    Case,
    central_optimum,
    plain_cost,
    random_table,
    relaxed_optimum,
    varying_case,
)

import dcc
from dcc import plugins
from dcc.admission.server import Server
from dcc.envs import EVCharging, GymProblem, MultiServer, RestlessBandit, Spectrum
from dcc.exact import lower_bound, never_cost, solve_constrained, step_price_bound
from dcc.exact.load import Load
from dcc.joint import PettingZooEnv, TorchRLEnv
from dcc.problem.base import common_options

COIN = dcc.LocalModel([np.full((2, 2), 0.5)] * 2, [[1, 0], [1, 0]])
Uploads = runpy.run_path(str(ROOT / "examples/problems/amounts.py"))["Uploads"]
slow = pytest.mark.slow


def fit(problem, learner="exact", **settings):
    return dcc.ConstraintCoordinator(problem, learner, **settings).fit()


@pytest.mark.parametrize("seed", range(24))
def test_the_exact_cost_is_that_of_enumeration_and_of_simulation(seed):
    case = varying_case(seed, limited=seed % 5 < 2)
    policy = dcc.TablePolicy(table := random_table(case, seed))
    criterion = "average" if seed % 4 == 3 else "discounted"
    cost, overload = plain_cost(case, table, criterion)
    exact = dcc.evaluate(case.problem, policy, criterion=criterion)
    assert exact.cost == pytest.approx(cost, abs=1e-8)
    if criterion == "discounted":
        simulated = dcc.simulate(case.problem, policy, episodes=300)
        assert simulated.cost == pytest.approx(cost, abs=2 * simulated.interval)
        if len(case.problem.resources) == 1:
            assert exact.loads.overload == pytest.approx(overload, abs=1e-8)


@pytest.mark.parametrize("seed", range(24))
def test_the_bound_is_the_relaxed_optimum_and_never_above_the_central_one(seed):
    case = varying_case(seed, limited=seed % 5 < 3)
    assert lower_bound(case.problem) == pytest.approx(relaxed_optimum(case), abs=1e-4)
    for criterion in ("discounted", "average"):
        found = step_price_bound(case.problem, criterion=criterion)
        assert found <= central_optimum(case, criterion) + 1e-8


@pytest.mark.parametrize("seed", [1, 2, 7, 11])
def test_one_agents_program_follows_its_models_and_amounts(seed):
    case = varying_case(seed, agents=1)
    case.curve, case.tariff = np.zeros_like, 0.3 / case.weights + 0 * case.tariff
    found = solve_constrained(case.problem, 0, theta=9, congestion=0.3)
    assert found.cost == pytest.approx(central_optimum(case, "discounted"))


def test_many_unlike_amounts_are_rounded_closely():
    rng = np.random.default_rng(0)
    model = dcc.LocalModel(np.ones((1, 4, 1)), [0.0])
    uses, chances = rng.uniform(0.2, 3, (30, 4)), rng.dirichlet(np.ones(4), 30)
    problem = dcc.FiniteProblem(
        [model] * 30, uses=uses[..., None], congestion=lambda n: n, discount=0.1
    )
    assert not Load.fine(problem).lattices[0].is_exact
    mean, square = (chances * uses).sum(1), (chances * uses**2).sum(1)
    found = dcc.evaluate(problem, dcc.TablePolicy(chances[:, None, None])).cost
    assert 30 * found == pytest.approx(mean.sum() ** 2 + (square - mean**2).sum(), rel=1e-4)


def test_a_policy_with_one_slot_serves_a_problem_with_several():
    case = varying_case(1)
    table = random_table(case, 0)[:, :1]
    found = dcc.evaluate(case.problem, dcc.TablePolicy(table))
    assert found.cost == pytest.approx(plain_cost(case, table, "discounted")[0])


@pytest.mark.parametrize(
    ("learner", "seed"),
    [("exact", 11), ("model-based", 10), ("q-learning", 3)]
    + [
        pytest.param(*each, marks=slow)
        for each in itertools.product(["model-based", "q-learning"], [2, 4, 11])
    ],
)
def test_silent_agents_come_near_the_central_optimum(learner, seed):
    case = varying_case(seed)
    result, best = (
        fit(case.problem, learner, rounds=10, steps=200_000),
        central_optimum(case, "discounted"),
    )
    assert result.cost - best < 0.03 * (result.never_cost - best)
    assert result.cost == pytest.approx(
        plain_cost(case, result.policy.probabilities.numpy(), "discounted")[0]
    )
    assert result.diagnosis == ()


@pytest.mark.parametrize(
    "seed", [11, *(pytest.param(seed, marks=slow) for seed in (1, 2, 3, 6, 9, 10))]
)
def test_bids_keep_to_each_slots_capacity_and_come_near_the_central_optimum(seed):
    case = varying_case(seed, limited=True)
    result, best = fit(case.problem, rounds=10), central_optimum(case, "discounted")
    assert abs(result.cost - best) < 0.02 * (result.never_cost - best)
    plain = dcc.simulate(case.problem, result.policy, episodes=300)
    assert plain.cost == pytest.approx(result.cost, abs=2 * plain.interval)
    np.testing.assert_allclose(plain.usage, result.usage, atol=0.1)
    states, agents = np.random.default_rng(0).integers(3, size=(3, 200)), np.arange(3)[:, None]
    for step in range(4):
        where = (
            agents,
            (slot := step % len(case.capacity)),
            states,
            result.controller().act(states, step),
        )
        assert case.legal[where].all()
        assert case.fits(case.uses[where].swapaxes(0, 1), slot).all()


@slow
@pytest.mark.parametrize("how", ["none", "requests", "iql", "ippo", "dqn", "ppo"])
def test_every_method_keeps_to_amounts_and_slots(how):
    case = varying_case(11, limited=True)
    if how in ("iql", "ippo"):
        result = plugins.find("method", how)(case.problem, steps=80_000, rounds=4).fit()
    elif how in ("dqn", "ppo"):
        result = fit(case.problem, how, steps=120_000, rounds=6)
    else:
        result = fit(case.problem, admission=how, rounds=10)
    best = central_optimum(case, "discounted")
    assert result.loads.overload <= 0.01 * (how == "none")
    assert result.cost - best < (0.6 if how == "none" else 0.15) * (result.never_cost - best)


@slow
@pytest.mark.parametrize("settings", [{}, {"pricing": "mean-field"}, {"admission": "bids"}])
def test_the_unit_of_amounts_does_not_matter(settings):
    problems = (varying_case(7, unit=unit).problem for unit in (1, 1e-3, 1e3))
    first, *others = (fit(problem, rounds=10, **settings) for problem in problems)
    assert [each.cost for each in others] == pytest.approx([first.cost] * 2, abs=2e-3)


@pytest.mark.parametrize(
    "settings", [{}, {"pricing": "mean-field"}, {"cap": 9.0}, {"keep": "last"}]
)
def test_usage_that_cannot_be_avoided_is_budgeted_for(settings):
    """Half of the agents draw 3 whatever they do, and gain nothing by more."""
    base = dcc.LocalModel([np.full((2, 2), 0.5)] * 2, [[0, 0], [0, 0]], uses=[2, 4])
    problem = dcc.FiniteProblem([base, COIN] * 2, uses=[0, 2], congestion=lambda n: 0.01 * n)
    result = fit(problem, **settings)
    assert result.usage[::2].ravel() == pytest.approx(3)
    assert (result.theta[::2] >= 3 - 1e-6).all()
    assert result.usage[1::2].mean() == pytest.approx(1.5 if "cap" in settings else 2, abs=0.05)
    assert result.diagnosis == ()


def test_an_agent_that_never_uses_does_not_start_what_it_must_then_pay_for():
    job = dcc.LocalModel([np.eye(2)[[0, 0]], np.eye(2)[[1, 0]]], [1, 0], start=[1, 0], uses=[0, 5])
    problem = dcc.FiniteProblem([job] * 3, congestion=lambda n: n)
    assert never_cost(problem) == pytest.approx(1)
    assert fit(problem, "model-based", rounds=5).cost == pytest.approx(1)
    with pytest.raises(dcc.InputError, match=r"forced uses of .* if the action that takes it"):
        dcc.FiniteProblem([job] * 3, capacity=10)


def test_a_held_link_fits_a_constant_capacity_only():
    result = fit(problem := Uploads(4, capacity=4), rounds=8)
    models = list(map(problem.model.of, range(4)))
    arrays = [
        (m.transitions.toarray().reshape(4, 3, 4), m.cost, m.legal, m._state_uses) for m in models
    ]
    moves, cost, legal, uses = (np.array(part)[:, None] for part in zip(*arrays, strict=True))
    shared = np.ones((4, 1)), *np.array([0, 0, 4.0])[:, None, None], problem.curves[0], 0.95
    best = central_optimum(
        Case(moves, cost, legal, np.array([m.start for m in models]), uses, *shared), "discounted"
    )
    assert result.lower_bound < best < result.cost * 1.002 < 1.03 * best
    assert (result.loads.peak, result.loads.overload) == ([4], [0])
    rollout = TorchRLEnv(result.problem, copies=20).rollout(30)
    held = torch.tensor([0, 0, 1, 2.5])[rollout["next", "agents", "state"]]
    assert 3 < held.sum(-1).max() <= 4
    with pytest.raises(dcc.InputError, match="capacity of 2 on 'link' in slot 1 cannot be kept"):
        Uploads(6, capacity=[4, 2])


@pytest.mark.parametrize("resources", [1, 2])
def test_graded_bids_are_within_one_percent_of_their_optimum_on_average(resources):
    rng, found, best = np.random.default_rng(0), 0, 0
    choices = np.array(list(itertools.product(range(4), repeat=5)))
    for _ in range(40):
        uses = np.pad(rng.uniform(0.3, 1, (5, 3, resources)).cumsum(1), [(0, 0), (1, 0), (0, 0)])
        limits = {"capacity": 4, "congestion": dict.fromkeys("xy"[:resources], lambda n: 0.05 * n)}
        problem = dcc.SharedResourceProblem(agents=5, actions="abcd", uses=uses, **limits)
        bids = rng.exponential(size=(5, 1)) * uses.sum(2) ** rng.uniform(0.4, 1)
        served = Server.of(problem).admit(bids[None, :, 1:].copy(), np.zeros((1, 5), bool))[0] + 1
        for chosen in (served, choices):
            loads = uses[np.arange(5), chosen].sum(1)
            surplus = bids[np.arange(5), chosen].sum(1) - 0.05 * (loads**2).sum(1)
            most = np.where((loads <= 4).all(1), surplus, -np.inf).max()
            found, best = (found + most, best) if chosen is served else (found, best + most)
    assert 0.99 * best <= found <= best


def test_the_problem_sets_the_slots_unless_more_are_asked_for():
    problem = small_fleet(background=[0, 2, 1], tariff=0.1)
    slots = [dcc.ConstraintCoordinator(problem, slots=asked).clock.slots for asked in (1, 2, 6)]
    assert slots == [3, 3, 6]
    assert plugins.find("method", "iql")(problem).describe()["slots"] == 3
    with pytest.raises(dcc.InputError, match="slots is 4, but the problem repeats every 3"):
        dcc.ConstraintCoordinator(problem, slots=4)


def test_the_views_charge_each_slot_and_serve_what_fits_in_it():
    shared = {
        "capacity": [5, 3],
        "background": [1, 1],
        "tariff": [0.5, 0],
        "congestion": lambda n: n,
    }
    (view := PettingZooEnv(dcc.FiniteProblem([COIN] * 3, uses=[0, 2], **shared))).reset(seed=0)
    paid = [sorted(view.step(dict.fromkeys(view.agents, 1))[1].values()) for _ in range(3)]
    assert paid == [[-11, -11, -1], [-6, -1, -1], [-11, -11, -1]]


@pytest.mark.parametrize(
    "make",
    [
        small_fleet,
        lambda **more: MultiServer.create(devices=3, battery=2, max_age=3, **more),
        lambda **more: Spectrum(devices=3, channels=2, **more),
        lambda **more: EVCharging(devices=3, **more),
        lambda **more: RestlessBandit(devices=3, **more),
        lambda **more: GymProblem("Blackjack-v1", using=[1], devices=3, **more),
    ],
)
def test_every_problem_takes_lists_by_slot_and_stores_them(make):
    given = {"capacity": [3.0, 2.0], "background": [0.0, 1.0, 0.5, 1.0], "tariff": 0.25}
    problem = make(**{key: np.array(values) for key, values in given.items()})
    assert common_options(type(problem).create(**problem.options())) == given


@pytest.mark.slow
@pytest.mark.parametrize("admission", ["none", "bids"])
def test_a_run_by_slot_resumes_exports_and_reports(admission, tmp_path, capsys):
    problem = TINY["problem"] | {"capacity": [2, np.inf], "background": [1, 0]}
    settings = {"problem": problem, "admission": admission, "episodes": 16}
    result = train(whole := tmp_path / "whole", **settings)
    train_until(2, broken := tmp_path / "broken", **settings)
    dcc.resume(broken, quiet=True)
    assert outcome(broken) == outcome(whole)
    assert dcc.load_run(whole).summary["capacity"] == [2, None]
    assert command("export", whole) == command("report", whole) == 0
    assert command("evaluate", whole, "--policy", whole / "policy.json") == 0
    assert f"{result.cost:#.6g}"[:5] in capsys.readouterr().out


@pytest.mark.parametrize("learner", ["model-based", "q-learning"])
def test_a_run_with_amounts_goes_on_from_its_state_and_can_be_inherited(learner):
    problem, settings = varying_case(11).problem, {"steps": 40_000, "rounds": 4, "missing": 0.2}
    whole, first, second = (dcc.ConstraintCoordinator(problem, learner, **settings) for _ in "abc")
    first.rounds = 2
    first.fit()
    second.load_state_dict(first.state_dict())
    assert second.fit().cost == (cost := whole.fit().cost)
    heir = dcc.ConstraintCoordinator(problem, learner, steps=100, rounds=2, slots=6)
    with pytest.warns(UserWarning, match="only budgets and counted transitions"):
        heir.start_from(whole)
    assert heir.fit().cost == pytest.approx(cost, abs=0.02)


def test_a_learner_that_prices_by_action_is_told_that_it_cannot():
    env = dcc.LocalEnv(Uploads(2))
    with pytest.raises(dcc.InputError, match=r"env\.prices_in\(batch, price\)"):
        env.action_prices(price := torch.full((2, 1, 1), 2.0))
    assert env.prices_in(env.every_state(0), price)[0, 1].tolist() == [0, 2, 5]


@pytest.mark.parametrize(
    ("models", "given", "message"),
    [
        ([COIN], {"uses": [0, -1]}, "uses holds -1"),
        ([COIN], {"uses": np.ones((3, 2))}, "depend on the state to each LocalModel"),
        ([COIN], {"uses": max}, "needs its usage as tables"),
        ([COIN], {"uses": None}, "Say what the actions use"),
        ([COIN], {"background": [1, 2], "tariff": [1, 2, 3]}, "has 2 slots and the tariff"),
        ([COIN], {"background": [0, 7]}, "is 7 in slot 1, above its capacity of 5"),
        ([COIN], {"background": []}, "lists 0 slots"),
        ([COIN], {"background": [1, np.nan]}, r"background\[1\] is nan"),
        ([COIN], {"tariff": np.inf}, "finite numbers"),
        ([[COIN, COIN], [COIN] * 3], {}, "the list of 2 models has 2 slots"),
        ([[COIN, dcc.LocalModel(np.ones((1, 2, 1)), [0])]], {}, "slot 1 has other states"),
        ([[COIN, "night"]], {}, "or a list of one for each slot"),
    ],
)
def test_what_cannot_be_meant_is_refused(models, given, message):
    with pytest.raises(dcc.InputError, match=message):
        dcc.FiniteProblem(models, **{"uses": [0, 1], "capacity": 5} | given)


def test_the_check_follows_each_slots_model():
    dcc.check_problem(problem := varying_case(11).problem)
    problem.model.tables.cost[problem.model.kind[0] + 2] += 1
    with pytest.raises(dcc.InputError, match=r"disagrees with the model.*numbered slot"):
        dcc.check_problem(problem)
