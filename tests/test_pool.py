"""Agents that learn together, and large fleets whose alike agents are worked out once."""

import json

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from run_tools import command, outcome, train, train_until
from scipy.stats import binom
from small_problems import example
from test_deep_learners import SMALL, Chores, Quitting

import dcc
from dcc import ConstraintCoordinator, InputError, LocalEnv, TablePolicy
from dcc.alike import Alike
from dcc.envs import EVCharging, GymProblem, TaskOffloading
from dcc.exact import cost, load, solve_constrained
from dcc.learners import DQNLearner, PPOLearner
from dcc.problem.kinds import kinds_of

pytestmark = pytest.mark.filterwarnings("ignore:Theta was still")
DEVICE = {"harvest": [0, 1], "cost": [1, 4]}


def twins(count=4, **options):
    return TaskOffloading.create(devices=[DEVICE] * count, battery=3, max_age=5, **options)


def large(**options):
    return TaskOffloading.random(300, battery=3, max_age=5, **options)


@pytest.mark.parametrize("seed", range(5))
def test_alike_agents_add_a_binomial_load(seed):
    rng = np.random.default_rng(seed)
    p, w, count = [0.0, 1.0, 1e-6, *rng.random(2)][seed], 1 + seed % 3, int(rng.integers(2, 400))
    mass = np.r_[0.25, 0.75, np.zeros(w * count)]
    low, high = load.add_agents(mass, 0, 1, p, w, count)
    chances = np.zeros(w * count + 1)
    chances[::w] = binom.pmf(range(count + 1), count, p)
    mass[:low], mass[high + 1 :] = 0, 0
    np.testing.assert_allclose(mass, np.convolve(chances, [0.25, 0.75]), atol=1e-13)


def test_a_large_fleet_costs_the_same_worked_out_by_sort_or_by_agent(monkeypatch):
    models = [twins().model.of(0), large().model.of(0)]
    shared = {"uses": [0, 0, 1], "congestion": dcc.PowerCongestion(2), "capacity": 170}
    problem = dcc.FiniteProblem(models * 150, weights=[1, 2, 2] * 100, **shared)
    legal = (
        problem.model.legal(slice(None), 1)
        * (1 + np.arange(300) % 5 * np.eye(3)[2, :, None]).T[:, None, None]
    )
    policy = TablePolicy(legal / legal.sum(-1, keepdims=True))
    assert len(cost.alike_under(problem, policy.probabilities.numpy()).leaders) == 20
    profile = np.linspace(0, 0.9, 10)[np.arange(300) % 10, None, None].repeat(3, axis=1)

    def figures():
        found, crowding = (
            dcc.evaluate(problem, policy),
            load.Load.coarse(problem).crowding(profile, None),
        )
        return found.agent_costs, found.usage, found.loads.peak, found.loads.overload, *crowding

    by_sort = figures()
    for module in (cost, load):
        monkeypatch.setattr(module, "FEW", 300)
    for one, other in zip(by_sort, figures(), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-7, atol=1e-12)


def test_sorts_are_found_by_all_their_numbers():
    alike = Alike.of(np.array([[1.0, 2], [2, 1], [1, 2], [1, 2]]), np.array([1, 1, 0, 1], bool))
    assert [part.tolist() for part in alike] == [[0, 1, 2], [0, 1, 2, 0], [2, 1, 1]]
    assert (alike.places().tolist(), alike.seats(3)[0].tolist()) == ([0, 0, 0, 1], [0, 3, 0])


def test_kinds_come_from_tables_or_from_the_problem():
    def model(cost):
        return dcc.LocalModel([np.eye(2)] * 2, [cost, 0.0])

    problem = dcc.FiniteProblem([model(1), model(2), model(1)], uses=[0, 1], capacity=1)
    assert kinds_of(problem).tolist() == [0, 1, 0]
    problem.agent_kinds = lambda: ["a", "b", "c"]
    assert kinds_of(problem).tolist() == [0, 1, 2]
    for labels, message in (
        (["a"] * 3, "'agent-1' and 'agent-2' one kind"),
        ([1], "each of the 3"),
    ):
        problem.agent_kinds = labels.copy
        with pytest.raises(InputError, match=message):
            kinds_of(problem)
    with pytest.raises(InputError, match="agent_kinds"):
        ConstraintCoordinator(Chores(), pool=True)


@pytest.mark.parametrize("learner", ["exact", "model-based", "q-learning"])
def test_each_member_reaches_the_optimum_of_its_own_budget(learner):
    problem, budgets = twins(congestion="none", capacity=4), [0.0, 0.05, 0.15, 0.3]
    settings = {"theta": budgets, "theta_step": 0, "admission": "requests", "rounds": 10}
    result = ConstraintCoordinator(problem, learner, pool=True, **settings).fit()
    best = [solve_constrained(problem, 0, budget, 0.0).cost for budget in budgets]
    np.testing.assert_allclose(result.evaluation.agent_costs, best, rtol=0.025)
    assert (result.usage.ravel() < np.add(budgets, 0.008)).all()
    assert result.pool["kinds"] == 1


def test_the_summary_counts_the_samples_that_were_drawn():
    learner = dcc.learners.ModelBasedLearner()
    result = ConstraintCoordinator(large(), learner, pool=True, steps=4000, rounds=4).fit()
    summary = json.loads(json.dumps(result.summary()))
    assert summary["learning_steps"] == 4000
    assert summary["pool"]["fleet_learning_steps"] == learner._counts.visits.sum() == 18 * 4000
    assert "pool" not in ConstraintCoordinator(twins(), "exact", rounds=1).fit().summary()


@pytest.mark.slow
@pytest.mark.parametrize("admission", ["none", "bids"])
def test_cohorts_do_as_well_as_single_agents(admission):
    pooled, alone = (
        ConstraintCoordinator(large(), learner, pool=pool, admission=admission).fit()
        for learner, pool in (("model-based", True), ("exact", False))
    )
    assert pooled.pool["cohorts"] < 100
    assert pooled.lower_bound - 0.003 < pooled.cost < 1.005 * alone.cost


@pytest.mark.slow
def test_the_risk_holds_though_a_kind_shares_its_errors():
    settings = {"admission": "none", "risk": 0.01, "steps": 20_000, "rounds": 6, "seed": 3}
    problem = twins(100, congestion="none", capacity=15)
    result = ConstraintCoordinator(problem, "model-based", pool=True, **settings).fit()
    assert result.loads.overload <= 0.01
    assert result.cost < result.never_cost


def test_cohorts_keep_to_limits_and_survive_lost_reports():
    ceiling = np.where(np.arange(300) % 2, 0.0, 1.0)
    limits = {"cap": 2.0, "ceiling": ceiling, "missing": 0.3, "rounds": 6}
    result = ConstraintCoordinator(large(), "exact", pool=True, **limits).fit()
    assert result.usage[1::2].max() < 1e-5
    assert 1.0 < result.usage.sum() < 2.001


@pytest.mark.parametrize("cls", [PPOLearner, DQNLearner])
def test_one_network_answers_each_members_price(cls):
    learner, env = cls(**SMALL)._pooled(), LocalEnv(Quitting())
    learner.fleet_kinds = Alike.of(np.zeros(2))
    learner.setup(env, 0)
    learner.learn(torch.tensor([1.0, 9.0])[:, None, None], 3000, 0)
    assert learner.policy().predict(env.start(1, 0).batch).flatten().tolist() == [1, 0]
    assert len(learner.state_dict()["shared"]["parts"]["scores.weights"]) == 1


def test_members_take_turns_to_run_their_kinds_copies():
    problem = EVCharging(devices=9, powers=(5, 20))
    kinds = Alike.of(kinds_of(problem))
    episodes = LocalEnv(problem, kinds.leaders).with_kin(kinds, kinds.leaders).start(12, 0)
    step = episodes.step(torch.ones(2, 12, dtype=torch.long))
    gain = (step["next_observation"] - step["observation"])[..., 0] / 2
    assert torch.allclose(gain, problem._gain[kinds.leaders], atol=1e-6)
    assert len(step["observation"][..., 0].unique()) == 24
    assert episodes._simulator._simulator._state.shape[1] < 5


def test_a_users_learner_is_pooled_as_it_is():
    pooled, best = (
        ConstraintCoordinator(twins(), learner, pool=True, rounds=6, **more).fit()
        for learner, more in (
            (example("my_learner", "BatchedQ")(), {"steps": 120_000}),
            ("exact", {}),
        )
    )
    assert pooled.cost < 1.06 * best.cost
    assert pooled.pool["fleet_learning_steps"] == 120_000


class Chargers(EVCharging):
    """Their cost is only compared with itself, so a few episodes will do."""

    def __post_init__(self):
        super().__post_init__()
        self.evaluation_episodes = 8


NETWORKS = {"learner": {"name": "ppo", "hidden": [8]}, "steps": 900, "episodes": 4}
CHARGERS = {"name": "test_pool:Chargers", "discount": 0.7}
SWINGS = {"name": "gymnasium", "env": "Pendulum-v1", "uses": "test_pool:torque", "devices": 3}
SWINGS |= {"discount": 0.7, "evaluation_episodes": 2}


def torque(observation, action):
    return abs(action[0])


@pytest.mark.parametrize(
    "way",
    [
        {"problem": {"devices": [DEVICE] * 3, "battery": 3, "max_age": 5}},
        *(
            pytest.param(way, marks=pytest.mark.slow)
            for way in (
                {"problem": {"devices": 300, "battery": 3, "max_age": 5, "capacity": 5}},
                {"problem": CHARGERS | {"devices": 260}} | NETWORKS,
                {"problem": CHARGERS | {"devices": 260, "capacity": 900}} | NETWORKS,
                {"problem": SWINGS} | NETWORKS,
            )
        ),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_pooled_run_resumes_loads_exports_and_is_started_from(way, tmp_path):
    way, trust = way | {"pool": True, "rounds": 3}, "--allow-plugins"
    result = train(tmp_path / "whole", **way)
    train_until(2, tmp_path / "cut", **way)
    dcc.resume(tmp_path / "cut", quiet=True, allow_plugins=True)
    assert outcome(tmp_path / "cut") == outcome(tmp_path / "whole")
    run = dcc.load_run(tmp_path / "cut", allow_plugins=True)
    assert dcc.evaluate(run.problem, run.policy).cost == result.cost
    assert command("export", run.folder, "--out", tmp_path / "policy.pt2", trust) == 0
    flags = "--from", run.folder, "--rounds", 1, "--no-wandb", "--out", tmp_path / "more", trust
    assert command("train", *flags) == 0


@pytest.mark.parametrize(("before", "after"), [(True, True), (True, False), (False, True)])
def test_what_a_kind_learned_is_inherited(before, after):
    learners = dcc.learners.ModelBasedLearner(), dcc.learners.ModelBasedLearner()
    first = ConstraintCoordinator(twins(), learners[0], pool=before, steps=5000, rounds=2)
    first.fit()
    ConstraintCoordinator(twins(), learners[1], pool=after).start_from(first)
    assert learners[1]._counts.visits.sum((1, 2, 3)).tolist() == [5000] * (1 if after else 4)


def test_a_kind_inherits_though_its_first_member_is_new():
    def fleet(names):
        devices = [DEVICE | {"name": name} for name in names]
        return TaskOffloading.create(devices=devices, battery=3, max_age=5)

    first = ConstraintCoordinator(fleet("abc"), "model-based", pool=True, steps=5000, rounds=2)
    first.fit()
    learner = dcc.learners.ModelBasedLearner()
    with pytest.warns(UserWarning, match="'x': nothing"):
        ConstraintCoordinator(fleet("xabc"), learner, pool=True).start_from(first)
    assert learner._counts.visits.sum() == 5000


def test_fixed_budgets_are_inherited_or_refused_but_never_merged(tmp_path):
    budgets = [0, 0.1] * 150
    settings = {"pool": True, "theta_step": 0, "rounds": 1}
    config = {"problem": twins(300), "learner": "exact", "wandb": False, **settings}
    dcc.train(config | {"theta": budgets}, tmp_path / "a", quiet=True)
    again = dcc.train({"wandb": False}, tmp_path / "b", start_from=tmp_path / "a", quiet=True)
    assert again.theta.ravel().tolist() == budgets
    first = ConstraintCoordinator(twins(300), "exact", theta=budgets, **settings)
    with pytest.raises(InputError, match="Give the earlier run's budgets as theta"):
        ConstraintCoordinator(twins(300), "exact", **settings).start_from(first)


def test_fewer_episodes_are_run_only_where_estimates_will_do():
    def episodes(**settings):
        trainer = ConstraintCoordinator(EVCharging(devices=3), "ppo", **settings)
        return trainer.describe().get("episodes")

    assert episodes() is None  # so that a run which starts from it chooses again
    assert episodes(cap=2) == episodes(gradient="spsa") == episodes(theta_step=0) == 128


@pytest.mark.parametrize("pool", [False, True])
def test_an_estimate_of_the_wrong_shape_is_refused(pool):
    class Hasty(DQNLearner):
        def estimate(self):
            return dcc.Measurement(np.zeros(2), np.zeros((2, 1)))

    with pytest.raises(InputError, match=r"Hasty.estimate\(\) should give"):
        ConstraintCoordinator(EVCharging(devices=2), Hasty(), pool=pool, steps=500, rounds=1).fit()


class Tanks(dcc.SharedResourceProblem):
    """Alike tanks, which count the steps that they are asked for."""

    evaluation_episodes, stepped = 2, 0

    def __init__(self, agents, **options):
        shared = {"actions": ["hold", "flush"], "uses": [0, 1], "discount": 0.7, "horizon": 20}
        super().__init__(agents=agents, congestion=dcc.PowerCongestion(1), **shared | options)

    def agent_kinds(self):
        return [0] * self.n_agents

    def reset(self, copies, generator):
        return torch.rand(self.n_agents, copies, generator=generator)

    def step(self, state, action, generator):
        self.stepped += state.numel()
        kept = 1 - action.reshape(state.shape)
        return state * kept + 0.3 * torch.rand(state.shape, generator=generator), state


@pytest.mark.parametrize(
    "usage",
    [
        {"uses": lambda level, flush: level * flush},
        {"uses": lambda level, flush: (1.0 + (level > 1.4)) * flush},
        {"uses": lambda level, share: level * share[..., 0], "actions": Box(0, 1, (1,))},
    ],
    ids=["any amount", "a rare amount", "continuous"],
)
def test_luck_does_not_split_a_kind_whose_usage_depends_on_the_state(usage):
    learner = PPOLearner(hidden=[4])
    trainer = ConstraintCoordinator(Tanks(40, **usage), learner, pool=True)
    assert trainer._pool.pooled_samples()["kinds"] == 1


def test_a_kind_runs_its_cohorts_copies_and_no_two_share_one():
    problem, cohorts = Tanks(10), np.array([0, 2, 3])
    view = LocalEnv(problem, cohorts).with_kin(Alike.of(np.zeros(10)), cohorts)
    step = view.start(7, 0).step(torch.zeros(3, 7, dtype=torch.long))
    assert len(step["observation"].unique()) == 21
    assert problem.stepped == 30


def test_cohorts_are_run_alike_in_any_group():
    kinds, cohorts = Alike.of(np.arange(10) % 2), np.arange(5)

    def seen(agents):
        view = LocalEnv(Tanks(10), agents).with_kin(kinds, cohorts)
        return view.start(7, 0).rollout(lambda batch: 0 * batch["slot"], 3)["observation"]

    assert torch.equal(seen(cohorts)[1::2], seen(cohorts[1::2]))


@pytest.mark.slow
def test_the_summary_is_near_what_a_fleet_in_cohorts_simulates():
    problem, settings = Tanks(300), {"steps": 4000, "rounds": 2, "episodes": 32}
    result = ConstraintCoordinator(problem, DQNLearner(hidden=[4]), pool=True, **settings).fit()
    counted = result.pool["fleet_learning_steps"] + result.pool["fleet_evaluation_steps"]
    whole, problem.stepped = problem.stepped, 0
    for criterion in ("discounted", "average"):  # as the run did for its result, after training
        dcc.evaluate(problem, result.policy, criterion=criterion)
    assert result.pool["cohorts"] < 40
    assert counted <= whole - problem.stepped < 1.5 * counted


def test_a_kind_whose_members_use_different_amounts_is_refused():
    sizes = torch.tensor([1, 1, 10.0])[:, None]
    problem = Tanks(3, uses=lambda level, flush: sizes * level * flush)
    with pytest.raises(InputError, match="'agent-1' and 'agent-3' one kind"):
        kinds_of(problem)
    assert np.ptp(LocalEnv(problem).usage.most[:2]) == 0  # and the small ones keep their own scale
    assert LocalEnv(problem).usage.most[2] > 4 * LocalEnv(problem).usage.most[0]
    problem.agent_kinds = ["small", "small", "large"]
    assert kinds_of(problem).tolist() == [0, 0, 1]


def test_gymnasium_agents_are_of_their_environments_kind():
    problem = GymProblem(["CartPole-v1", "Acrobot-v1"], [1], devices=5)
    assert kinds_of(problem).tolist() == [0, 1, 0, 1, 0]
    metered = GymProblem("CartPole-v1", uses=lambda x, a: abs(x[0]), devices=2, most_usage=[1, 2])
    assert kinds_of(metered).tolist() == [0, 0]
    assert kinds_of(GymProblem(["CartPole-v1"] * 3, [[1], [0], [1]])).tolist() == [0, 1, 0]
