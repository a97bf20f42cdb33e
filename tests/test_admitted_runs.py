"""Runs under admission: their folders, their exports, and learners that bid."""

import dataclasses
import json
import random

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


class Deployed:
    """Devices and a server, written from docs/admission.md with no help from the package."""

    def __init__(self, path):
        self.file = json.loads(path.read_text())
        self.agents, self.resources = self.file["agents"], self.file["resources"]

    def device(self, i, s, t):
        file, agent, slot = self.file, self.agents[i], t % self.file["slots"]
        offers = {a: bid for a, bid in enumerate(agent["bids"][slot][s]) if bid is not None}
        default = agent["default"][slot][s]
        if file["bonus"]:
            (drawn,) = random.choices(range(len(file["actions"])), agent["requests"][slot][s])
            place = random.random() if file["shuffled"] else i / len(self.agents)
            for a, bid in offers.items():
                extra = file["fill"] * place * (bid > 0)
                extra = file["bonus"] * (1 - file["line"] * place) if a == drawn else extra
                offers[a] += agent["sizes"][a] * extra
            if file["admission"] == "requests" and drawn not in offers:
                default = drawn
        return offers, default

    def surplus(self, served):
        total = sum(self.offers[i][a] for i, a in served.items())
        for k, resource in enumerate(self.resources):
            load = sum(self.agents[i]["loads"][a][k] for i, a in served.items())
            load += sum(agent["held"][k] for agent in self.agents if "held" in agent)
            if resource["capacity"] is not None and load > resource["capacity"] * (1 + 1e-9):
                return -np.inf
            if costs := resource["costs"]:
                total -= np.interp(load / resource["unit"], range(len(costs)), costs)
        return total

    def with_best(self, served, i):
        options = [served | {i: a} for a in self.offers[i]]
        return max([served] * (i not in self.forced) + options, key=self.surplus)

    def first_stage(self, served, queue, rank):
        if len(self.resources) == 1:
            heads = [served]
            for i in queue:
                longer = heads[-1] | {i: max(self.offers[i], key=self.offers[i].get)}
                heads += [longer] if self.surplus(longer) > -np.inf else []
            served = max(heads, key=self.surplus)
        for i in queue:
            served = served if i in served else self.with_best(served, i)
        return served

    def act(self, states, t):
        sent = [self.device(i, s, t) for i, s in enumerate(states)]
        self.offers, served = [offers for offers, _ in sent], {}
        self.forced = [i for i, (_, default) in enumerate(sent) if default is None]
        self.forced.sort(key=lambda i: len(self.offers[i]))
        rank = {
            i: np.float32(max(offer / self.agents[i]["sizes"][a] for a, offer in offers.items()))
            for i, offers in enumerate(self.offers)
            if offers and i not in self.forced
        }
        queue = sorted((i for i in rank if rank[i] > 0), key=lambda i: -rank[i])
        for i in self.forced:
            served = self.with_best(served, i)
        served = self.first_stage(served, queue, rank)
        queue = self.forced + queue
        for _ in range(8 * (len(queue) <= 64)):
            for j in queue:
                for i in queue:
                    if j in served and served[j] in self.offers[i] and served.get(i) != served[j]:
                        swapped = {k: a for k, a in served.items() if k != j} | {i: served[j]}
                        if self.surplus(swapped) > -np.inf:
                            swapped = self.with_best(swapped, j)
                            better = self.surplus(swapped) > self.surplus(served) + 1e-9
                            served = swapped if better else served
        return [served.get(i, default) for i, (_, default) in enumerate(sent)]


class Varying(Deployed):
    """The same for version 3."""

    def act(self, states, t):
        self.resources = self.file["resources"][t % len(self.file["resources"])]
        if self.file["graded"]:
            slot, now = t % self.file["slots"], zip(self.file["agents"], states, strict=True)
            self.agents = [
                a | {key: a[key][slot][s] for key in ("loads", "sizes", "held")} for a, s in now
            ]
        return super().act(states, t)

    def first_stage(self, served, queue, rank):
        if not self.file["graded"]:
            return super().first_stage(served, queue, rank)
        waiting = {i: rank[i] for i in queue}
        while waiting:
            i = max(sorted(waiting), key=waiting.get)
            sizes, offers, own = self.agents[i]["sizes"], self.offers[i], served.get(i)
            more = {a: sizes[a] - (0 if own is None else sizes[own]) for a in offers}
            gains = {
                a: (self.surplus(served | {i: a}) - self.surplus(served)) / more[a]
                for a in offers
                if more[a] > 0
            }
            if max(gains.values(), default=0) <= 0:
                del waiting[i]
                continue
            step = max(gains, key=gains.get)
            worth = np.float32((offers[step] - offers.get(own, 0)) / more[step])
            served = served | {i: step} if worth >= waiting[i] else served
            waiting[i] = min(worth, waiting[i])
        for i in queue:
            served = self.with_best({j: a for j, a in served.items() if j != i}, i)
        return served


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
    deployed, rng = Varying(tmp_path / "policy.json"), np.random.default_rng(0)
    assert deployed.file["format_version"] == 3
    controller = result.controller()
    for t in range(100):
        states = [rng.integers(len(agent["states"])) for agent in deployed.agents]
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
def test_the_documented_format_alone_takes_the_controllers_actions(make, slots, tmp_path):
    problem = make()
    settings = {"admission": "bids", "slots": slots, "rounds": 6, "refinements": 0}
    result = dcc.ConstraintCoordinator(problem, "exact", **settings).fit()
    dcc.export(result, tmp_path / "policy.json")
    deployed, rng = Deployed(tmp_path / "policy.json"), np.random.default_rng(0)
    assert deployed.file["format_version"] == 2
    assert not any("probabilities" in agent for agent in deployed.agents)
    controller = result.controller()
    for t in range(150):
        states = [rng.integers(len(agent["states"])) for agent in deployed.agents]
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
        assert set(answer) == {"requests", *["values"] * (admission == "bids")}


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
