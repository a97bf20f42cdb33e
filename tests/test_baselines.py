"""IQL, never and the central A2C agent."""

import numpy as np
import pytest
import torch
from reference import figures, fleet
from small_problems import Countdown, small_fleet

import dcc
from dcc.agents.storage import policy_state
from dcc.baselines.a2c_central import CentralA2C
from dcc.baselines.iql import IQL, CommonIQL
from dcc.baselines.never import Never
from dcc.exact import lower_bound, never_cost
from dcc.files.state import read_state, write_state


def commons(agents=3, stay=1.5, **settings):
    """One state: pay `stay` at home, or go out and pay 1 for each other agent that does."""
    model = dcc.LocalModel(np.ones((1, 2, 1)), [[stay, 0.0]])
    settings = {"uses": [0, 1], "congestion": dcc.PowerCongestion(), "discount": 0.5} | settings
    return dcc.FiniteProblem([model] * agents, **settings)


class Chores(dcc.SharedResourceProblem):
    """No finite model. The resource is free, and of the two other actions the second is cheaper."""

    evaluation_episodes = 32

    def __init__(self):
        super().__init__(
            agents=2,
            actions=["dear", "cheap", "use"],
            uses=[0, 0, 1],
            congestion=dcc.PowerCongestion(scale=0.01),
            discount=0.5,
            horizon=10,
        )

    def reset(self, copies, generator):
        return torch.rand(2, copies, generator=generator)

    def step(self, state, action, generator):
        return self.reset(state.shape[1], generator), 2.0 - action


@pytest.mark.slow
def test_selfish_agents_overuse_and_a_shared_cost_stops_them():
    # Two users is the equilibrium, at (1.5 + 2) / 3. One user is the optimum, at 3 / 3.
    selfish = IQL(commons(), steps=40_000, rounds=2, keep="last", exploration=0.05).fit()
    common = CommonIQL(commons(), steps=40_000, rounds=2, keep="last", exploration=0.05).fit()
    assert (selfish.usage.sum(), selfish.cost) == pytest.approx((2, 3.5 / 3))
    assert (common.usage.sum(), common.cost) == pytest.approx((1, 1.0))


def test_iql_pays_each_resource_by_weight():
    # Every agent must use both resources, so its value is what it pays there, over 1 - discount.
    model = dcc.LocalModel(np.ones((1, 1, 1)), [[0.5]])
    weights = np.array([[1.0, 0.5], [2.0, 1.5]])
    curves = {"a": lambda load: load, "b": lambda load: load**3}
    problem = dcc.FiniteProblem(
        [model] * 2, uses=[[1, 1]], congestion=curves, weights=weights, discount=0.5
    )
    trainer = IQL(problem, steps=500, rounds=1, learning_rate=0.5, centre=False)
    trainer.fit()
    assert trainer.state_dict()["q"].ravel() == pytest.approx((0.5 + weights @ [3, 8]) / 0.5)


@pytest.mark.parametrize(("criterion", "slots"), [("discounted", 1), ("average", 2)])
def test_a_lone_agent_learns_its_optimum(criterion, slots):
    problem = small_fleet(["only"], congestion=lambda load: load + 1.5)
    result = IQL(problem, steps=300_000, rounds=3, criterion=criterion, slots=slots).fit()
    assert result.cost == pytest.approx(lower_bound(problem, criterion=criterion), rel=0.01)
    assert result.usage.shape == (1, slots, 1)


def test_iql_does_not_depend_on_the_scale_of_costs():
    def solved(scale):
        problem = commons(stay=1.5 * scale, congestion=dcc.PowerCongestion(scale=scale))
        return IQL(problem, steps=4000, rounds=2).fit().cost / scale

    assert solved(128) == pytest.approx(solved(1 / 128))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "alpha", "known"),
    [
        ("fleet-10", 1, 2.239),
        ("fleet-20", 1, 2.436),
        ("fleet-50", 1, 2.609),
        ("fleet-20", 2, 2.558),
    ],
)
def test_iql_is_as_good_as_a_separate_implementation(name, alpha, known):
    assert IQL(fleet(name, alpha), preset="paper").fit().cost < 1.03 * known
    assert IQL(fleet(name, alpha)).fit().cost < known


def test_rounds_report_samples_and_the_best_estimate_is_returned():
    class Log(dcc.Callback):
        def on_round(self, event):
            rounds.append((event.estimated_cost, event.cost, event.round, event.learning_steps))

    rounds = []
    trainer = CommonIQL(small_fleet(), steps=1200, rounds=6, episodes=500, callbacks=[Log()])
    result = trainer.fit()
    estimates, costs, _, steps = zip(*rounds, strict=True)
    assert steps == (200, 400, 600, 800, 1000, 1200)
    assert estimates == pytest.approx(costs, rel=0.03)
    assert (result.cost, result.best_round) == min(rounds)[1:3]
    assert result.evaluation_steps == 6 * 500 * trainer.clock.steps


def test_never_is_exact_on_a_finite_problem():
    result = Never(fleet(), steps=1000, slots=2).fit()
    assert result.cost == pytest.approx(figures()["never_offload"], abs=1e-5)
    assert (result.usage.max(), result.learning_steps) == (0, 0)


def test_never_learns_the_best_of_the_other_actions(tmp_path):
    config = {"method": "never", "problem": Chores(), "steps": 8000, "rounds": 2, "wandb": False}
    result = dcc.train(config, tmp_path, quiet=True)
    assert (result.cost, result.usage.max()) == pytest.approx((1.0, 0.0), abs=0.02)
    stored = dcc.load_policy(tmp_path, problem=Chores())
    assert dcc.evaluate(Chores(), stored).cost == result.cost


def test_never_takes_no_samples_where_it_has_no_choice():
    result = Never(Countdown()).fit()
    assert (result.learning_steps, result.usage.max()) == (0, 0)


@pytest.mark.parametrize(("cls", "name"), [(IQL, "iql"), (CommonIQL, "iql-common")])
def test_iql_hands_over_where_there_is_no_table(cls, name):
    trainer = cls(Chores(), steps=100)
    assert type(trainer).__name__ == "IndependentDQN"
    assert (trainer.describe()["method"], trainer.common) == (name, cls.common)


@pytest.mark.slow
def test_the_central_agent_finds_the_optimum_and_reloads(tmp_path):
    settings = {"steps": 24_000, "rounds": 2, "copies": 32, "keep": "last", "wandb": False}
    result = dcc.train({"method": "a2c-central", "problem": commons(), **settings}, tmp_path)
    assert result.cost == pytest.approx(1.0)
    stored = dcc.load_policy(tmp_path, problem=commons())
    assert dcc.evaluate(commons(), stored).cost == result.cost
    with pytest.raises(dcc.InputError, match="whole fleet's state"):
        stored.tabulate(dcc.LocalEnv(commons()))


def test_the_central_agent_is_simulated_and_leaves_global_generators_alone():
    problem = small_fleet(discount=0.7, horizon=10)
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    result = CentralA2C(problem, steps=640, rounds=1).fit()
    assert result.evaluation.interval > 0
    assert result.never_cost == never_cost(problem)
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])


@pytest.mark.parametrize(
    ("cls", "problem", "settings"),
    [
        (IQL, small_fleet, {"slots": 2}),
        (CommonIQL, small_fleet, {"preset": "paper"}),
        (Never, Chores, {"steps": 3000}),
        (CentralA2C, small_fleet, {"copies": 8, "episode_steps": 7, "slots": 2}),
        (CentralA2C, small_fleet, {"preset": "paper", "steps": 60}),
        (CentralA2C, Countdown, {"copies": 8}),
    ],
)
def test_a_rebuilt_and_resumed_run_is_identical(cls, problem, settings, tmp_path):
    def trained(trainer, until):
        while trainer.round < until:
            trainer._train_round()
            trainer.round += 1
        path = tmp_path / f"{id(trainer)}.npz"
        write_state(
            path,
            trainer.state_dict() | {"now": policy_state(trainer._delivered(trainer._policy()))},
        )
        return path

    settings = {"steps": 600, "rounds": 3, "episodes": 4, "seed": 7} | settings
    whole, begun = cls(problem(), **settings), cls(problem(), **settings)
    described = begun.describe()
    resumed = dcc.plugins.find("method", described.pop("method"))(problem(), **described)
    resumed.load_state_dict(read_state(trained(begun, 1)))
    assert trained(resumed, 3).read_bytes() == trained(whole, 3).read_bytes()


@pytest.mark.parametrize(
    ("cls", "settings", "message"),
    [
        (IQL, {"exploraton": 0.1}, "Did you mean 'exploration'"),
        (IQL, {"learning_rate": 3}, "learning_rate is 3"),
        (CentralA2C, {"criterion": "average"}, "Use the discounted criterion"),
        (CentralA2C, {"steps": 100}, "Give more steps"),
    ],
)
def test_wrong_settings_are_refused(cls, settings, message):
    with pytest.raises(dcc.InputError, match=message):
        cls(small_fleet(), **settings)
