"""The baseline of one common price, and its search."""

import numpy as np
import pytest
from reference import CASES, fleet
from small_problems import small_fleet
from test_baselines import Chores

import dcc
from dcc.baselines.one_price import OnePrice
from dcc.baselines.price_search import PriceSearch
from dcc.cli import main
from dcc.exact import lower_bound

SMALL = {"hidden": [16], "batch_steps": 128, "minibatch_steps": 64}
SAVINGS = [9, 6, 3.5, 3]


def rungs(savings):
    """Agents of one state, who each save so much by a use."""
    return [dcc.LocalModel(np.ones((1, 2, 1)), [[saving, 0.0]]) for saving in savings]


def ladder(scale=1.0, **settings):
    """Uses add 0, 2, 4 and 6 to the congestion, so only the first two agents should have one.

    That takes a price above 3.5, and the search starts at 2.
    """
    settings = {"congestion": dcc.PowerCongestion(scale=scale), "discount": 0.5} | settings
    return dcc.FiniteProblem(rungs(scale * np.array(SAVINGS)), uses=[0, 1], **settings)


@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_the_bottom_of_a_bowl(seed):
    best = np.exp(np.random.default_rng(seed).uniform(-4, 4, 1 + seed % 2))
    search = PriceSearch(np.ones_like(best))
    for _ in range(60):
        search.move([np.square(np.log(price / best)).sum() for price in search.candidates()])
    assert search.price == pytest.approx(best, rel=0.05)


@pytest.mark.parametrize("scale", [0.01, 1, 100])
@pytest.mark.parametrize("learner", ["exact", "model-based", "q-learning"])
def test_the_price_parts_those_who_should_use_from_the_rest(learner, scale):
    trainer = OnePrice(ladder(scale), learner=learner, steps=20_000, rounds=10)
    result = trainer.fit()
    assert result.usage.ravel().tolist() == pytest.approx([1, 1, 0, 0])
    assert result.cost == pytest.approx(scale * (2 + 3.5 + 3) / 4)
    assert result.evaluation_steps == 0


@pytest.mark.parametrize(
    ("case", "known"), list(zip(CASES, [2.082, 2.283, 2.498, 2.566], strict=True))
)
def test_planned_exactly_it_is_as_good_as_a_separate_search(case, known):
    assert 0.98 * known < OnePrice(fleet(*case), learner="exact").fit().cost < known + 0.001


def test_each_resource_gets_its_own_price():
    # The first price must rise from 2 to above 3.5, and the second stay between 30 and 50.
    models = rungs(SAVINGS) + rungs([90, 50, 30, 10])
    curves = {"cheap": dcc.PowerCongestion(), "dear": dcc.PowerCongestion(scale=20)}
    uses = [[[0, 0], [1, 0]]] * 4 + [[[0, 0], [0, 1]]] * 4
    problem = dcc.FiniteProblem(models, uses=uses, congestion=curves, discount=0.5)
    assert OnePrice(problem, learner="exact").fit().cost == pytest.approx((8.5 + 80) / 8)


@pytest.mark.parametrize("tariff", [[0, 20], [-20, 20]])
def test_agents_see_the_tariff(tariff):
    problem = dcc.FiniteProblem(rungs([2] * 3), uses=[0, 1], tariff=tariff, discount=0.5)
    result = OnePrice(problem, learner="exact").fit()
    assert result.cost == pytest.approx(lower_bound(problem), abs=1e-3)


def test_the_papers_preset_gives_it_the_learner_that_it_gives_dcc():
    ours, dccs = (cls(ladder(), preset="paper") for cls in (OnePrice, dcc.ConstraintCoordinator))
    assert ours.describe()["learner"] == dccs.describe()["learner"]
    assert ours.describe()["learner"]["learning_rate"] == 0.5


def test_a_lone_agent_reaches_its_long_run_optimum():
    problem = small_fleet(["only"], congestion=lambda load: load + 1.5)
    result = OnePrice(problem, learner="exact", criterion="average").fit()
    assert result.cost == pytest.approx(lower_bound(problem, criterion="average"), rel=1e-3)


def test_under_a_capacity_the_price_rations_requests():
    result = OnePrice(ladder(congestion=None, capacity=1), learner="exact", rounds=8).fit()
    assert result.loads.peak == 1
    assert result.cost == pytest.approx((6 + 3.5 + 3) / 4, rel=0.01)


def test_every_sample_is_counted_with_mixed_learners():
    groups = [({"name": "dqn", **SMALL}, ["cellar"]), ("q-learning", None)]
    trainer = OnePrice(small_fleet(), learner=groups, steps=2000, rounds=2, episodes=4)
    result = trainer.fit()
    assert result.learning_steps == trainer._pool.samples()[0] == 2000
    assert result.evaluation_steps >= 2 * 3 * 4 * trainer.clock.episode_steps


@pytest.mark.parametrize(
    ("problem", "learner"), [(small_fleet, "q-learning"), (Chores, {"name": "ppo", **SMALL})]
)
@pytest.mark.slow
def test_an_extended_run_equals_an_unbroken_one(problem, learner, tmp_path):
    config = {"method": "one-price", "learner": learner, "episodes": 4, "wandb": False}
    for name, rounds in (("whole", 4), ("half", 2)):
        size = {"problem": problem(), "steps": 400 * rounds, "rounds": rounds}
        dcc.train(config | size, tmp_path / name, quiet=True)
    dcc.resume(tmp_path / "half", rounds=4, problem=problem(), quiet=True)
    for file in ("policy.npz", "metrics.jsonl"):
        assert (tmp_path / "half" / file).read_bytes() == (tmp_path / "whole" / file).read_bytes()


def test_a_comparison_gives_it_the_common_learner(tmp_path):
    flags = "--methods one-price never --learner exact --devices 2 --seeds 1 --jobs 1 --no-wandb"
    assert main(["compare", *flags.split(), "--out", str(tmp_path)]) == 0
    (folder,) = (tmp_path / "cells").glob("one-price-*")
    run = dcc.load_run(folder)
    assert run.config["learner"]["name"] == "exact"
    assert dcc.evaluate(run.problem, run.policy).cost == run.summary["cost"]


def test_too_few_steps_are_refused():
    with pytest.raises(dcc.InputError, match="Raise steps or lower rounds"):
        OnePrice(small_fleet(), steps=100)
