"""A run says what went wrong, everywhere that its result is shown. A healthy one says nothing."""

import dataclasses
import json
import warnings

import numpy as np
import pytest
import torch
from reference import fleet
from run_tools import TINY_FLAGS, command
from small_problems import Countdown, small_fleet

import dcc
from dcc.envs import EVCharging, TaskOffloading
from dcc.learners import DQNLearner, ExactLearner, PPOLearner
from dcc.pool.link import Link
from dcc.pool.messages import Role
from dcc.report import write_report

WEAR = np.array([[0.6, 0.4, 0], [0, 0.6, 0.4], [0, 0, 1.0]])
FIX = np.array([[1.0, 0, 0]] * 3)


def workshop(cost=(0, 1, 4), legal=None, count=4, **more):
    model = dcc.LocalModel([WEAR, FIX], cost, legal=legal)
    return dcc.FiniteProblem([model] * count, uses=[0, 1], congestion=lambda n: n - 1, **more)


def diagnosis(*arguments, **settings):
    """The findings by kind, once it is sure that each was raised as a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = dcc.ConstraintCoordinator(*arguments, **settings).fit()
    said = [warning for warning in caught if warning.category is UserWarning]
    assert [str(warning.message) for warning in said] == [f.message for f in result.diagnosis]
    assert all(warning.filename == __file__ for warning in said)
    return dict(result.diagnosis)


@pytest.mark.parametrize(
    ("learner", "settings"),
    [
        ("q-learning", {}),
        ("model-based", {"slots": 4}),
        ("model-based", {"cap": 0.8, "ceiling": 0.15}),
        ("model-based", {"criterion": "average", "missing": 0.3}),
        ("exact", {"pricing": "mean-field", "gradient": "multiplier"}),
        ("exact", {"theta": 0.1, "theta_step": 0}),
    ],
)
@pytest.mark.slow
def test_a_healthy_run_says_nothing(learner, settings):
    assert diagnosis(fleet(), learner, **settings) == {}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_budgets_that_only_wander_are_not_said_to_move(seed):
    assert diagnosis(fleet("fleet-20", 2), seed=seed) == {}


def test_forced_uses_get_a_budget_where_nobody_limits_it():
    assert diagnosis(workshop(legal=[[1, 1], [1, 1], [0, 1]]), "exact") == {}


@pytest.mark.parametrize(
    ("limit", "kind"), [({"cap": 0.2}, "cap-not-met"), ({"ceiling": 0.05}, "budget-not-met")]
)
def test_a_limit_that_forced_uses_break_is_reported(limit, kind):
    found = diagnosis(workshop(legal=[[1, 1], [1, 1], [0, 1]]), "exact", **limit)
    assert "some uses are forced. Raise" in found[kind]


class Stubborn(ExactLearner):
    """Always offloads, if it may."""

    def policy(self):
        return dcc.GreedyPolicy(np.zeros_like(self._values) - [0, 0, 1])


def test_a_policy_that_never_changes_and_does_harm_is_named():
    found = diagnosis(small_fleet(alpha=3), Stubborn(), theta=0.3, theta_step=0, keep="last")
    assert "'roof-1' and 2 more never changed" in found["policy-unchanged"]
    assert "worse than never using the resource" in found["worse-than-never"]


class Careless(PPOLearner):
    """Uses the resource whenever it may."""

    def learn(self, price, steps, seed):
        return None

    def policy(self):
        return Using()


class Using(dcc.Policy):
    def forward(self, batch):
        mask = batch["action_mask"]
        return torch.where(mask[..., 1:], torch.tensor([0.0, 1.0]), torch.tensor([1.0, 0.0]))


def test_worse_than_never_is_estimated_without_a_finite_model(monkeypatch):
    monkeypatch.setattr("dcc.coordination.selection.mixture_weights", lambda *_: np.eye(3)[[0] * 3])
    settings = {"steps": 100, "rounds": 2, "theta": 1, "theta_step": 0, "keep": "last"}
    assert "resource, about " in diagnosis(Countdown(), Careless(), **settings)["worse-than-never"]


def test_a_run_that_ends_too_soon_says_that_theta_was_moving():
    assert list(diagnosis(fleet(), "exact", rounds=2)) == ["theta-moving"]


def test_too_few_samples_are_named_with_enough():
    found = diagnosis(fleet(), "model-based", steps=8000)
    assert "8,000 steps for up to 390 states. Set steps to 39,000" in found["few-samples"]
    assert "few-samples" not in diagnosis(fleet(), "model-based", steps=39_000)


def test_a_wide_gap_after_a_short_run_is_put_down_to_its_samples():
    def found(problem):
        return diagnosis(problem, DQNLearner(hidden=[4]), steps=200, rounds=2).get("few-samples")

    assert "after 200 steps, the cost is" in found(workshop())
    assert "the default is 400,000" in found(workshop())
    assert found(workshop(cost=(100, 101, 104))) is None


def test_a_wide_gap_after_a_whole_run_is_not():
    class Brief(DQNLearner):
        default_steps = 200

    result = dcc.ConstraintCoordinator(workshop(), Brief(hidden=[4]), rounds=2).fit()
    assert result.gap > 0.2
    assert "few-samples" not in dict(result.diagnosis)


def test_the_table_the_summary_and_the_report_give_the_diagnosis(tmp_path, capsys):
    with pytest.warns(UserWarning, match=r"too few samples|still moving|worse than never"):
        assert command("train", *TINY_FLAGS[2:], "--steps", "400", "--out", tmp_path) == 0
    findings = json.loads((tmp_path / "summary.json").read_text())["diagnosis"]
    (message,) = [finding["message"] for finding in findings if finding["kind"] == "few-samples"]
    assert f"warning: {message}" in capsys.readouterr().out
    assert message in write_report(tmp_path).read_text()


def test_a_warning_that_raises_loses_nothing(tmp_path):
    config = {"problem": {"devices": 3}, "learner": "exact", "rounds": 1, "wandb": False}
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        with pytest.raises(UserWarning, match="still moving"):
            dcc.train(config, tmp_path)
    assert dcc.load_run(tmp_path).summary["rounds"] == 1


@pytest.mark.parametrize(("shifts", "meaningful"), [((0, -9), False), ((-9, -20), True)])
def test_fairness_is_null_where_some_pay_and_others_gain(shifts, meaningful):
    models = [dcc.LocalModel([WEAR, FIX], np.array([0, 1, 4]) + shift) for shift in shifts]
    problem = dcc.FiniteProblem(models, uses=[0, 1], congestion=lambda n: n - 1)
    fairness = dcc.ConstraintCoordinator(problem, "exact").fit().summary()["fairness"]
    assert 0.5 <= fairness <= 1 if meaningful else fairness is None


def test_the_report_calls_an_estimate_an_estimate(tmp_path):
    def page(name, **config):
        dcc.train({"rounds": 2, "wandb": False} | config, tmp_path / name, quiet=True)
        (tmp_path / name / "summary.json").unlink()
        return write_report(tmp_path / name).read_text()

    chargers = EVCharging(devices=2, discount=0.5)
    simulated = page("simulated", problem=chargers, method="never", episodes=4)
    exact = page("exact", problem={"devices": 2, "battery": 3, "max_age": 3}, learner="exact")
    assert "an estimate from samples" in simulated
    assert "exact cost" not in simulated
    assert "an estimate from samples" not in exact
    assert "exact cost" in exact


@pytest.mark.parametrize("finite", [True, False])
@pytest.mark.slow
def test_an_agent_that_is_never_heard_keeps_its_first_policy(finite, monkeypatch):
    def redraw(link):
        link.lost = (np.arange(3) == 1) & (link._chance > 0)

    class Watch(dcc.Callback):
        def on_start(self, event):
            self.pool, self.seen = event.trainer._pool, []

        def on_round(self, event):
            self.seen.append(self.pool.policy(Role.LAST)(batch))

    monkeypatch.setattr(Link, "redraw", redraw)
    problem = workshop(count=3) if finite else EVCharging(devices=3, discount=0.9, price=0.01)
    batch, watch = dcc.LocalEnv(problem).start(50, 0).batch, Watch()
    learner = "exact" if finite else PPOLearner(hidden=[8], greedy=False, batch_steps=100)
    settings = {
        "steps": 4000,
        "rounds": 4,
        "episodes": 8,
        "theta": 0.1 if finite else 0.5,
        "missing": 0.5,
    }
    result = dcc.ConstraintCoordinator(problem, learner, callbacks=[watch], **settings).fit()
    for later in (watch.seen[-1], result.policy(batch))[: 1 + finite]:
        torch.testing.assert_close(later[1], watch.seen[0][1])
        assert not torch.allclose(later[0], watch.seen[0][0])


def heir(before, problem, learner, **settings):
    """A coordinator that has started from `before`, and what it said."""
    trainer = dcc.ConstraintCoordinator(problem, learner, **settings)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer.start_from(before)
    return trainer, " ".join(str(warning.message) for warning in caught)


def dearer(problem):
    models = [problem.model.of(agent) for agent in range(problem.n_agents)]
    models = [
        dcc.LocalModel(m.transitions, 1.3 * m.cost + 2, start=m.start, legal=m.legal)
        for m in models
    ]
    curves = dict(zip(problem.resources, problem.curves, strict=True))
    names = {"names": problem.names, "actions": problem.actions}
    return dcc.FiniteProblem(models, uses=problem.uses, congestion=curves, **names)


@pytest.fixture(scope="module", params=["q-learning", "model-based"])
def trained(request):
    trainer = dcc.ConstraintCoordinator(TaskOffloading.random(4, 2), request.param, steps=200_000)
    trainer.fit()
    return trainer, request.param


@pytest.mark.parametrize(
    ("change", "settings", "cause"),
    [
        (None, {"slots": 2}, "slots has changed from 1 to 2"),
        (None, {"criterion": "average"}, "criterion has changed from discounted to average"),
        (lambda p: TaskOffloading(p.devices, discount=0.9), {}, "discount has changed from 0.95"),
        (dearer, {}, "the costs or the start have changed"),
    ],
)
def test_counts_outlive_a_change_of_clock_or_cost(trained, change, settings, cause):
    before, learner = trained
    problem = change(before.problem) if change else before.problem
    settings = settings | {"rounds": 5, "refinements": 0}
    warm, said = heir(before, problem, learner, steps=500, **settings)
    assert f"only budgets and counted transitions, because {cause}" in said
    planned, _ = heir(before, problem, "exact", **settings)
    cold = dcc.ConstraintCoordinator(problem, learner, steps=500, **settings)
    result = warm.fit()
    assert result.cost < 1.04 * planned.fit().cost < cold.fit().cost
    assert "few-samples" not in dict(result.diagnosis)


def test_counts_pass_from_one_tabular_learner_to_the_other(trained):
    before, learner = trained
    (other,) = {"q-learning", "model-based"} - {learner}
    warm, said = heir(before, before.problem, other, steps=500, rounds=5)
    assert "counted transitions, because the learner is another" in said
    assert warm.fit().cost < 1.02 * dcc.ConstraintCoordinator(before.problem, "exact").fit().cost


def test_from_names_the_agents_that_start_afresh_and_is_otherwise_silent(trained):
    before, learner = trained
    assert heir(before, before.problem, learner)[1] == ""
    first, second, *rest = before.problem.devices
    devices = [
        dataclasses.replace(first, name="new"),
        dataclasses.replace(second, battery=3),
        *rest,
    ]
    said = heir(before, TaskOffloading(devices), learner)[1]
    assert "Agent 'new': nothing, because it is new." in said
    assert "Agent 'd02': nothing, because its states or transitions have changed." in said


def test_networks_outlive_a_change_of_discount_but_not_of_shape():
    def chargers(discount):
        return EVCharging(devices=2, discount=discount)

    before = dcc.ConstraintCoordinator(chargers(0.5), PPOLearner(hidden=[4]), steps=500, rounds=1)
    before._train_round()
    warm, said = heir(before, chargers(0.6), PPOLearner(hidden=[4]))
    assert "only budgets and networks, because discount" in said
    assert torch.equal(*(each.learners[0].policy().network.weights for each in (warm, before)))
    assert "only budgets, because the learner's arrays" in heir(before, chargers(0.5), "ppo")[1]


def test_a_learner_whose_first_policy_is_the_best_is_not_taken_to_be_stuck():
    models = [dcc.LocalModel([WEAR, FIX], [0, 1, 4])] * 4 + [
        dcc.LocalModel([WEAR, WEAR], [0, 1, 4])
    ]
    problem = dcc.FiniteProblem(models, uses=[0, 1], congestion=lambda n: n - 1)
    assert diagnosis(problem, [("exact", [4]), ("exact", None)]) == {}
