"""Runs under admission: their folders, their exports, and learners that bid."""

import dataclasses
import json
import random
import runpy

import numpy as np
import pytest
import torch
from random_problems import limited_problem
from reference import FLEETS, ROOT
from run_tools import TINY, TINY_FLAGS, command, outcome, train, train_until
from small_problems import Countdown, example, small_fleet
from varying_problems import varying_case

import dcc
from dcc.admission.rule import Rule
from dcc.envs import EVCharging, MultiServer, RestlessBandit, Spectrum, TaskOffloading

LIMITED = TINY["problem"] | {"capacity": 1}
DEPLOY = runpy.run_path(str(ROOT / "examples" / "deploy.py"))  # which uses nothing of the package
Deployed, Program = DEPLOY["TableFleet"], DEPLOY["ProgramFleet"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: small_fleet("abcde", capacity=[3, 2], background=[0, 1], tariff=[0, 0.5]),
        lambda: varying_case(3, agents=5).problem,
        lambda: varying_case(15, agents=5, limited=True).problem,
    ],
)
def test_version_3_alone_takes_the_controllers_actions(make, tmp_path):
    result = dcc.ConstraintCoordinator(
        make(), "exact", admission="bids", rounds=4, refinements=0
    ).fit()
    dcc.export(result, tmp_path / "policy.json")
    deployed, rng = Deployed(tmp_path / "policy.json"), np.random.default_rng(0)
    assert deployed.file["format_version"] == 3
    controller = result.controller()
    for t in range(100):
        states = [rng.integers(len(agent["states"])) for agent in deployed.file["agents"]]
        assert deployed.act(states, t) == controller.act(states, t).tolist()


@pytest.mark.parametrize(
    ("make", "slots"),
    [
        (lambda: small_fleet("abcde", alpha=2), 2),
        (lambda: Spectrum(devices=6, channels=2, queue=2), 1),
        (lambda: limited_problem(1), 1),
        (lambda: limited_problem(3), 1),
    ],
)
@pytest.mark.slow
def test_the_documented_format_alone_takes_the_controllers_actions(make, slots, tmp_path):
    problem = make()
    settings = {"admission": "bids", "slots": slots, "rounds": 6, "refinements": 0}
    result = dcc.ConstraintCoordinator(problem, "exact", **settings).fit()
    dcc.export(result, tmp_path / "policy.json")
    deployed, rng = Deployed(tmp_path / "policy.json"), np.random.default_rng(0)
    assert deployed.file["format_version"] == 2
    assert not any("probabilities" in agent for agent in deployed.file["agents"])
    controller = result.controller()
    for t in range(150):
        states = [rng.integers(len(agent["states"])) for agent in deployed.file["agents"]]
        assert deployed.act(states, t) == controller.act(states, t).tolist()


@pytest.mark.parametrize("admission", ["requests", "bids"])
@pytest.mark.slow
def test_the_documented_format_draws_requests_like_the_controller(admission, tmp_path):
    result = dcc.ConstraintCoordinator(
        RestlessBandit(devices=10), "exact", admission=admission
    ).fit()
    if admission == "bids":
        rule = Rule(trust=1.0, bonus=0.3, line=0.5, fill=0.2)
        result = dataclasses.replace(result, policy=result.policy.replaced(rule=rule))
    dcc.export(result, tmp_path / "policy.json")
    deployed, states = Deployed(tmp_path / "policy.json"), [0, 1, 2, 1, 1, 0, 2, 1, 1, 2]
    random.seed(0)
    theirs = np.mean([deployed.act(states, 0) for _ in range(500)], axis=0)
    ours = result.controller().act(np.tile(np.c_[states], 4000), 0).mean(1)
    np.testing.assert_allclose(theirs, ours, atol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("admission", ["none", "requests", "bids"])
def test_a_run_resumes_exports_and_reports(admission, tmp_path, capsys):
    settings = {"problem": LIMITED, "admission": admission, "episodes": 16}
    result = train(whole := tmp_path / "whole", **settings)
    train_until(2, broken := tmp_path / "broken", **settings)
    dcc.resume(broken, quiet=True)
    assert outcome(broken) == outcome(whole)
    run, states = dcc.load_run(whole), np.random.default_rng(0).integers(20, size=(3, 50))
    np.testing.assert_array_equal(
        run.controller(4).act(states, 0), result.controller(4).act(states, 0)
    )
    summary, silent = run.summary, admission == "none"
    assert (summary["admission"], summary["capacity"]) == (admission, 1)
    assert summary["overload_chance"] <= 0.01 * silent
    assert ("refused_share" not in summary) == silent
    assert len(summary.get("clearing_price") or []) == 100 * (admission == "bids")
    assert all(row["theta"] and row["cost"] for row in run.metrics if row["event"] == "round")
    assert command("export", whole) == command("report", whole) == 0
    assert json.loads((whole / "policy.json").read_text())["format_version"] == 2 - silent
    page = (whole / "report" / "report.html").read_text()
    assert ("chance of overload" in page, "The server refuses" in page) == (True, not silent)
    capsys.readouterr()
    assert command("evaluate", whole, "--policy", whole / "policy.json") == 0
    assert f"{result.cost:#.6g}"[:5] in capsys.readouterr().out
    assert command("evaluate", whole, "--lost-bids", 0.1) == 2 * silent


def test_the_flags_reach_any_problem(tmp_path, monkeypatch, capsys):
    assert command("train", *TINY_FLAGS, "--capacity", 1, "--out", tmp_path / "ours") == 0
    assert "1 of 1" in capsys.readouterr().out
    monkeypatch.syspath_prepend(ROOT / "examples" / "problems")
    flags = "--problem", "from_arrays:Workshop", "--learner", "exact", "--rounds", 3, "--no-wandb"
    assert command("train", *flags, "--capacity", 2, "--out", tmp_path / "own") == 0
    run = dcc.load_run(tmp_path / "own", allow_plugins=True)
    assert run.summary["peak_load"] == 2
    assert (run.controller().act(np.full(run.problem.n_agents, 2), 0) > 0).sum() == 2


class Tank(Countdown):
    def __init__(self, capacity: float = 3):
        super().__init__()


def test_the_flag_is_refused_where_capacity_means_something_else(tmp_path, capsys):
    flags = "--problem", "test_admitted_runs:Tank", "--method", "never", "--no-wandb"
    assert command("train", *flags, "--capacity", 1, "--out", tmp_path) == 2
    assert "no resource is limited by it" in capsys.readouterr().err
    assert command("train", *flags, "--set", "problem.capacity=1", "--out", tmp_path) == 0


def test_a_run_without_admission_stores_no_new_setting_and_gives_its_peak(tmp_path):
    train(tmp_path)
    run = dcc.load_run(tmp_path)
    assert not {"admission", "risk", "capacity"} & {*run.config, *run.config["problem"]}
    assert (run.summary["peak_load"], run.summary["overload_chance"]) == (3, 0)


@pytest.mark.slow
@pytest.mark.parametrize("admission", ["none", "requests", "bids"])
def test_networks_keep_to_a_capacity_without_a_model(admission, tmp_path):
    learners = [{"name": "ppo", "agents": [0]}, {"name": "dqn"}]
    problem = {"name": "ev-charging", "devices": 4, "capacity": 25}
    settings = {"steps": 40_000, "rounds": 5, "episodes": 32, "admission": admission}
    result = train(tmp_path, problem=problem, learner=learners, **settings)
    assert (
        result.cost
        < 0.85 * dcc.plugins.find("method", "never")(EVCharging(devices=4, seed=3)).fit().cost
    )
    assert result.loads.overload[0] <= (0.02 if admission == "none" else 0)
    run, batch = dcc.load_run(tmp_path), dcc.LocalEnv(result.problem).start(64, 0).batch
    acted = [each.controller().act(batch["observation"].numpy(), 0) for each in (run, result)]
    np.testing.assert_array_equal(*acted)
    dcc.export(run, tmp_path / "policy.pt2")
    answer = torch.export.load(tmp_path / "policy.pt2").module()(batch)
    if admission != "none":
        assert (answer["bids"].nan_to_num() > 0).any() == (admission == "bids")


class Kilns(dcc.SharedResourceProblem):
    """No finite model. A kiln heats by two amounts, but not by the larger when it is hot."""

    evaluation_episodes = 8

    def __init__(self, uses=(0, 0.1, 0.2)):
        super().__init__(agents=4, actions=["off", "low", "high"], uses=uses, capacity=0.3)

    def reset(self, copies, generator):
        return torch.rand(4, copies, generator=generator)

    def step(self, state, action, generator):
        return 0.7 * state + 0.15 * action, (1 - state) ** 2

    def legal(self, state):
        return torch.stack([state >= 0, state >= 0, state < 0.6], dim=-1)


class Thermostat(dcc.Policy):
    """Requests that leave nothing to chance."""

    def forward(self, batch):
        heat = batch["observation"]
        scores = torch.cat([heat - 0.4, 0 * heat + 0.3, 0.7 - heat], dim=-1)
        return torch.eye(3)[scores.masked_fill(~batch["action_mask"], -9).argmax(-1)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "rule"),
    [
        (Kilns, Rule(1.0, bonus=0.3, line=0.5, fill=0.2)),
        (Kilns, Rule(0.0, bonus=1.0, line=0.5)),
        (lambda: Kilns(lambda state, action: 0.02 * state + 0.1 * action), Rule()),
        (lambda: limited_problem(1), Rule()),
    ],
)
def test_the_program_alone_takes_the_controllers_actions(make, rule, tmp_path):
    env, size = dcc.LocalEnv(problem := make()), {"steps": 2000, "rounds": 2, "episodes": 4}
    learner = "exact" if env.is_finite else "dqn"
    result = dcc.ConstraintCoordinator(problem, learner, admission=rule.name, **size).fit()
    policy = result.policy.replaced(rule=rule, **({"asking": Thermostat()} if rule.bonus else {}))
    dcc.export(result := dataclasses.replace(result, policy=policy), tmp_path / "policy.pt2")
    program, controller, taken = Program(tmp_path / "policy.pt2"), result.controller(), set()
    for seed in range(60):
        batch = dict(env.start(1, seed).batch)
        if env.usage.by_state:
            batch["uses"] = env.usage.of_every_action(batch).double()
        batch.pop("raw", None)
        seen, mask = batch["state" if env.is_finite else "observation"], batch["action_mask"]
        actions = program.act(batch, 0)
        assert actions == controller.act(seen[:, 0], 0, mask[:, 0]).tolist()
        taken.add(tuple(actions))
    assert len(taken) > 2


def test_a_learner_that_cannot_bid_is_named(caplog):
    class Mute(example("one_agent", "TextbookQ")):
        q_values = dcc.SingleAgentLearner.q_values

    with caplog.at_level("INFO", "dcc"):
        trainer = dcc.ConstraintCoordinator(small_fleet(capacity=1), Mute())
    assert trainer.describe()["admission"] == "requests"
    assert "Give it the method q_values" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda self: self.q, "Leave this step's price out"),
        (lambda self: self.paid - self.q, "Give costs, not rewards"),
        (lambda self: self.q[:, 0], r"gives \[2, 4, 3\], but should give costs of shape"),
        (lambda self: self.q.add_(1) - self.paid, "should change nothing"),
    ],
)
def test_check_learner_tests_bids(change, message):
    from dcc.checks.bids import check_bids
    from dcc.checks.trial_problems import FiniteTrial

    class Wrong(example("my_learner", "BatchedQ")):
        def bid_values(self, price):
            return change(self)

    with pytest.raises(dcc.InputError, match=message):
        check_bids(Wrong(), FiniteTrial())


@pytest.mark.slow
def test_a_users_learner_bids():
    problem, learner = small_fleet(capacity=1), example("my_learner", "BatchedQ")()
    bids, requests = (
        dcc.ConstraintCoordinator(problem, learner, steps=400_000, episodes=32, **more).fit()
        for more in ({}, {"admission": "requests"})
    )
    assert bids.admission == "bids"
    assert bids.cost < requests.cost


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", json.loads((ROOT / "tests/data/reference.json").read_text())["fleets"]
)
def test_bids_reach_the_reference(case):
    problem, known = (
        TaskOffloading.from_csv(FLEETS / case["fleet"], alpha=case["alpha"]),
        case["best_found"],
    )
    exact = dcc.ConstraintCoordinator(problem, "exact", admission="bids").fit()
    assert exact.lower_bound >= 0.999 * known["step_price_bound"]
    assert exact.cost <= 1.002 * known["bids_cost"]
    assert exact.evaluation.interval <= 0.001 * exact.cost
    assert dcc.ConstraintCoordinator(problem, "model-based", admission="bids").fit().gap <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("make", "gap"), [(Spectrum, 0.03), (MultiServer.create, 0.015)])
def test_bids_close_the_gap_on_several_resources(make, gap):
    assert dcc.ConstraintCoordinator(make(), "model-based", admission="bids").fit().gap <= gap
