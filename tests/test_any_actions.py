"""Continuous and vector actions, usage from functions, histories, and toy text."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiDiscrete, Tuple
from run_tools import command
from small_problems import Countdown, example

import dcc
from dcc import InputError, plugins
from dcc.agents.admitted import admitted
from dcc.agents.local_env import LocalEnv
from dcc.coordination.pricing import expected
from dcc.envs import GymProblem
from dcc.exact import lower_bound
from dcc.joint import PettingZooEnv, TorchRLEnv
from dcc.joint.controller import Controller
from dcc.learners import PPOLearner
from dcc.pool.messages import StepReport
from dcc.problem.base import set_options

slow = pytest.mark.slow


class Pumps(dcc.SharedResourceProblem):
    """Each wants a flow x in [1, 2], its state. It pays (x - flow) ** 2 and 0.1 * load a unit."""

    evaluation_episodes = 200

    def __init__(self, capacity: float | None = None, power: float = 1.0, **more):
        self.power = power
        super().__init__(
            agents=4,
            **{"actions": Box(0, 3, (1,)), "uses": lambda x, flow: flow[..., 0] ** power} | more,
            congestion=lambda load: 0.1 * load,
            capacity=capacity,
            discount=0.5,
        )

    @classmethod
    def create(cls, capacity=None, power=1.0):
        return cls(capacity, power)

    def options(self):
        return {"capacity": getattr(self, "capacity", None), "power": self.power}

    def reset(self, copies, generator):
        return 1 + torch.rand(4, copies, generator=generator)

    def step(self, state, action, generator):
        return self.reset(state.shape[1], generator), (state - action[..., 0]) ** 2


def linear_cost(mean, slope):
    """Of the flow mean + slope * (x - 1.5)."""
    return (1.5 - mean) ** 2 + (1 - slope) ** 2 / 12 + 0.1 * (4 * mean**2 + slope**2 / 12)


OPTIMUM, SELFISH = linear_cost(1.5 / 1.4, 1 / 1.1), linear_cost(1.5 / 1.25, 1 / 1.1)


class Greedy(dcc.ContinuousPolicy):
    def forward(self, batch):
        return batch["observation"][..., :1]


def test_a_continuous_policy_costs_what_it_should():
    found = dcc.simulate(Pumps(), Greedy(), episodes=2000)
    assert found.cost == pytest.approx(linear_cost(1.5, 1), abs=2 * found.interval)
    assert plugins.find("method", "never")(Pumps()).fit().cost == pytest.approx(
        linear_cost(0, 0), 0.02
    )


@slow
@pytest.mark.parametrize(
    ("method", "aim"), [("dcc", OPTIMUM), ("mappo", OPTIMUM), ("ippo", SELFISH)]
)
def test_continuous_learners_reach_their_optimum(method, aim):
    calm = {"annealing_steps": 8000}  # at the default rate, the mean action wanders by 0.07
    settings = {"learner": PPOLearner(**calm)} if method == "dcc" else calm
    result = plugins.find("method", method)(
        Pumps(), steps=100_000, rounds=10, keep="last" if method == "ippo" else "best", **settings
    ).fit()
    assert dcc.simulate(Pumps(), result.policy, episodes=4000).cost == pytest.approx(aim, rel=0.02)
    assert result.usage.mean() == pytest.approx(1.2 if method == "ippo" else 1.5 / 1.4, abs=0.05)


@slow
def test_sac_is_a_learner():
    learner = example("sb3_sac", "SB3SAC")()
    dcc.check_learner(learner, quiet=True)
    settings = {"steps": 1500, "rounds": 3, "gradient": "multiplier", "theta": 1}
    assert dcc.ConstraintCoordinator(Pumps(), learner, **settings).fit().cost < 1.1 * OPTIMUM


def test_ppo_keeps_the_contract_with_continuous_actions_and_has_defaults_for_them():
    learner = PPOLearner(epochs=2)
    settings = dcc.ConstraintCoordinator(Pumps(), learner).describe()["learner"]
    assert (settings["epochs"], settings["batch_steps"]) == (2, 1024)
    learner.action_kinds = ("continuous",)
    dcc.check_learner(learner, Pumps(), quiet=True)


@pytest.mark.parametrize("power", [1, 2, 0.5])
def test_requests_are_cut_back_to_fit_and_no_further(power):
    problem, states = Pumps(capacity=4, power=power), 1 + torch.rand(4, 50, 1).numpy()
    policy = admitted(problem, Greedy())
    taken = Controller(problem, policy, 1).act(states, 0)
    assert ((taken**power).sum(0) > 3.98).all()
    assert ((taken.astype(float) ** power).sum(0) <= 4).all()
    np.testing.assert_allclose(np.ptp((taken / states) ** power, axis=0), 0, atol=0.005)
    roomy = Controller(Pumps(capacity=20, power=power), policy, 1)
    np.testing.assert_array_equal(roomy.act(states[:, 0], 0), states[:, 0])


def test_a_server_never_takes_a_scaled_observation_for_the_state():
    class Scaled(Pumps):
        def observe(self, state):
            return state[..., None] / 4

    problem = Scaled(capacity=4, uses=lambda x, flow: x * flow[..., 0])
    controller = Controller(problem, admitted(problem, Greedy()), 1)
    assert (4 * controller.act(np.ones((4, 1)), 0, raw=[4] * 4)).sum() == pytest.approx(4, 1e-3)
    for raw, message in ((None, "Pass the state too"), ([4, 4], "raw has shape")):
        with pytest.raises(InputError, match=message):
            controller.act(np.ones((4, 1)), 0, raw=raw)


def test_the_views_take_continuous_actions():
    (view := PettingZooEnv(Pumps(capacity=2))).reset(seed=0)
    assert view.action_space("agent-1") == Box(0, 3, (1,))
    wanted = view.state()
    rewards = view.step(dict.fromkeys(view.agents, np.array([9.0])))[1]
    np.testing.assert_allclose(list(rewards.values()), -((wanted - 0.5) ** 2) - 0.1, atol=1e-4)
    assert TorchRLEnv(Pumps(), copies=2).rollout(3)["agents", "action"].shape == (2, 3, 4, 1)
    (alone := dcc.PricedEnv(dcc.LocalEnv(Pumps()), price=2.0)).reset(seed=0)
    assert alone.step(np.array([0.0]))[4]["usage"] == [1.5]


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [None, 3])
def test_a_continuous_run_is_stored_resumed_and_exported(capacity, tmp_path):
    groups = [{"name": "ppo", "agents": [0, 2]}, {"name": "ppo", "greedy": False, "hidden": [8]}]
    config = {
        "problem": Pumps(capacity),
        "learner": groups,
        "steps": 400,
        "rounds": 2,
        "episodes": 4,
    }
    result = dcc.train(config | {"wandb": False, "cap": 2}, tmp_path, quiet=True)
    run, seen = (
        dcc.load_run(tmp_path, problem=Pumps(capacity)),
        1 + np.random.default_rng(0).random((4, 9, 1)),
    )
    np.testing.assert_array_equal(run.controller(3).act(seen, 0), result.controller(3).act(seen, 0))
    assert dcc.resume(tmp_path, rounds=3, quiet=True, problem=Pumps(capacity)).rounds == 3
    dcc.export(result, tmp_path / "policy.pt2")
    batch = dcc.LocalEnv(Pumps()).start(9, 0).batch
    given = torch.export.load(tmp_path / "policy.pt2").module()(
        {k: v for k, v in batch.items() if k != "raw"}
    )
    likeliest = given["actions"][torch.arange(4), :, given["weights"].argmax(1)]
    torch.testing.assert_close(likeliest, getattr(result.policy, "asking", result.policy)(batch))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Pumps(uses=[1]), "uses must be a function"),
        (lambda: Pumps(actions=Box(1, 3, (1,))), "The action 0 lies outside the Box"),
        (lambda: Pumps(actions=Box(0, np.inf, (1,))), "without bounds"),
        (lambda: Pumps(actions=MultiDiscrete([9] * 5)), "59,049 combinations"),
        (lambda: Pumps(idle=[1, 2]), "an action of 1 number"),
        (lambda: dcc.check_problem(Pumps(idle=2)), "The idle action of 'agent-1' uses 2"),
        (lambda: dcc.check_problem(Pumps(uses=lambda x, a: a[..., 0] - 1)), "uses -.*0 or more"),
        (lambda: dcc.check_problem(Pumps(uses=lambda x, a: a.sum(0))), "uses gives the shape"),
        (
            lambda: dcc.check_problem(Pumps(uses=lambda x, a: a * torch.rand(()))),
            "different amounts",
        ),
        (lambda: dcc.check_problem(Pumps(uses=lambda x, a: a * a.mean(0))), "what other agents do"),
        (lambda: dcc.check_problem(Pumps(uses=lambda x, a: 0 * a)), "nothing to share"),
        (lambda: dcc.ConstraintCoordinator(Pumps(), "dqn"), "These can: ppo"),
        (lambda: dcc.ConstraintCoordinator(Pumps(), admission="bids"), "Offer a few levels"),
        (lambda: plugins.find("method", "iql")(Pumps()), "Use ippo, mappo"),
        (lambda: dcc.simulate(Countdown(), Greedy()), "but these are discrete"),
        (lambda: dcc.ConstraintCoordinator(gym.make("CartPole-v1")), "use dcc.envs.GymProblem"),
    ],
)
def test_a_refusal_says_what_would_work(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.slow
def test_usage_far_above_its_scale_gets_a_warning():
    with pytest.warns(UserWarning, match="larger most_usage"):
        dcc.ConstraintCoordinator(Pumps(most_usage=0.2), steps=100, rounds=1, episodes=4).fit()


class Counter(gym.Env):
    """It counts its steps up to 10, and draws that count times its first number."""

    observation_space, action_space = Box(0, 10, (1,)), MultiDiscrete([2, 3], start=[0, 5])

    def reset(self, *, seed=None, options=None):
        self.count = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        info, self.count = {"draw": self.count * action[0]}, self.count + 1
        return np.array([self.count], np.float32), float(action[1]), False, self.count == 4, info


def draw(observation, action):
    return int(observation[0]) * action[0]


@pytest.mark.parametrize("uses", ["draw", draw, "test_any_actions:draw", {"power": draw}])
def test_amounts_come_from_info_or_a_function_of_the_environments_own_values(uses):
    dcc.check_problem(problem := GymProblem(Counter, uses=uses, devices=2))
    assert problem.actions[4] == "[1, 6]"
    steps = dcc.LocalEnv(problem).start(1, 0).rollout(lambda _: torch.full((2, 1), 4), 6)
    assert steps["usage"][0].ravel().tolist() == [0, 1, 2, 3, 0, 1]
    assert (steps["cost"] == -6).all()


@pytest.mark.slow
def test_a_server_reads_a_function_from_observations_and_answers_in_vectors():
    problem = GymProblem(Counter, uses=draw, devices=3, capacity=5, evaluation_episodes=2)
    result = dcc.ConstraintCoordinator(problem, "dqn", steps=200, rounds=2, episodes=2).fit()
    assert (result.admission, result.loads.overload) == ("bids", [0])
    actions = result.controller().act(np.full((3, 1), 3), 0)
    assert actions.shape == (3, 2)
    assert 3 * actions[:, 0].sum() <= 5
    assert (actions[:, 1] >= 5).all()


def test_the_views_pass_on_an_environments_own_truncation():
    problem = GymProblem([Counter, lambda: gym.wrappers.TimeLimit(Counter(), 2)], uses="draw")
    (view := PettingZooEnv(problem)).reset(seed=0)
    steps = [view.step(dict.fromkeys(view.agents, 0)) for _ in range(4)]
    assert [list(step[3].values()) for step in steps] == [[0, 0], [0, 1], [0], [1]]
    assert steps[1][0]["agent-2"]["observation"] == pytest.approx(2 / 5 - 1)
    assert not any(any(step[2].values()) for step in steps)
    assert view.agents == []
    after = TorchRLEnv(problem).rollout(4, break_when_any_done=False, auto_reset=True)[
        "next", "agents"
    ]
    assert after["truncated"][0, :2, :, 0].tolist() == [[0, 0], [0, 1]]
    assert after["observation"][0, 1, 1] == pytest.approx(2 / 5 - 1)
    assert not after["terminated"].any()


def test_an_agent_sees_its_last_observations_and_forgets_them_at_a_restart():
    problem = GymProblem(Counter, uses=draw, devices=1, history=3)
    steps = dcc.LocalEnv(problem).start(1, 0).rollout(lambda _: torch.zeros(1, 1).long(), 6)
    counts = (5 * (steps["observation"][0, 0] + 1)).round().tolist()
    assert counts == [[0, 0, 0], [0, 0, 1], [0, 1, 2], [1, 2, 3], [0, 0, 0], [0, 0, 1]]

    class Rising(dcc.Policy):
        def forward(self, batch):
            return torch.eye(6)[
                (batch["observation"][..., 2] > batch["observation"][..., 0]).long()
            ]

    controller = Controller(problem, Rising(), 1)
    seen = [(0.0, 0), (0.5, 1), (0.2, 2), (0.3, 3), (0.9, 0)]
    assert [controller.act([[x]], step)[0, 1] for x, step in seen] == [5, 6, 6, 5, 5]


@slow
def test_history_reaches_any_problem_without_a_model(tmp_path, capsys):
    flags = (
        "--learner",
        "dqn",
        "--steps",
        100,
        "--rounds",
        1,
        "--no-wandb",
        "--set",
        "problem.history=2",
    )
    assert command("train", "--problem", "small_problems:Countdown", *flags, "--out", tmp_path) == 0
    assert dcc.LocalEnv(dcc.load_run(tmp_path, allow_plugins=True).problem).n_features == 2
    with pytest.raises(InputError, match="see all of theirs"):
        set_options(GymProblem("FrozenLake-v1", [1], finite=True), history=2)


@pytest.mark.parametrize(
    ("name", "usage"),
    [
        ("FrozenLake-v1", {"using": [0, 1, 2, 3]}),
        ("CliffWalking-v1", {"uses": lambda state, action: state % 3 * action / 4}),
        pytest.param("Taxi-v4", {"using": [0, 1]}, marks=slow),
    ],
)
def test_toy_text_as_a_model_costs_what_the_environment_does(name, usage):
    shared = {"devices": 2, "congestion": lambda n: 0.01 * n, "discount": 0.8, **usage}
    dcc.check_problem(problem := GymProblem(name, finite=True, **shared))
    table = dcc.ConstraintCoordinator(problem, "exact", rounds=3).fit().policy.probabilities
    exact = dcc.evaluate(problem, dcc.TablePolicy(table))

    class Real(dcc.Policy):
        def forward(self, batch):
            return table[torch.arange(2)[:, None], 0, batch["observation"].argmax(-1)]

    real = dcc.simulate(GymProblem(name, **shared), Real(), episodes=100)
    assert real.cost == pytest.approx(exact.cost, abs=2 * real.interval + 1e-4)
    assert lower_bound(problem) <= exact.cost


@pytest.mark.slow
def test_a_toy_text_run_reloads_and_its_agents_may_restart(tmp_path):
    lake = {
        "name": "gymnasium",
        "env": "FrozenLake-v1",
        "using": [1, 2],
        "devices": 2,
        "finite": True,
    }
    lake |= {"restart": True, "congestion": {"scale": 0.002}}
    result = dcc.train(
        {"problem": lake, "learner": "model-based", "wandb": False}, tmp_path, quiet=True
    )
    assert result.long_run_cost < 0
    assert result.gap < 0.05
    assert dcc.load_run(tmp_path).problem.model.tables.size == [16]


class Team(Counter):
    action_space, n_agents = Tuple([Discrete(2)] * 2), 2


@pytest.mark.parametrize(
    ("env", "given", "message"),
    [
        (Team, {"using": [1]}, "multi-agent environment.*write one agent"),
        (lambda: PettingZooEnv(Countdown()), {"using": [1]}, "multi-agent environment"),
        (PettingZooEnv(Countdown()), {"using": [1]}, "multi-agent environment"),
        (Counter, {}, "Say what a step uses"),
        (Counter, {"uses": [1, 2]}, "a list of 6 amounts"),
        (Counter, {"uses": "drow"}, "Did you mean 'draw'"),
        (Counter, {"uses": lambda seen, action: action}, "an amount is one number"),
        (Counter, {"uses": "draw", "capacity": 3}, "before it is taken"),
        ([Counter, "Pendulum-v1"], {"uses": draw}, "all Discrete, all a Box"),
        ("CartPole-v1", {"using": [1], "finite": True}, "carries no table"),
        (
            lambda: gym.wrappers.TransformReward(gym.make("CliffWalking-v1"), abs),
            {"using": [1], "finite": True},
            "does not follow its own table",
        ),
    ],
)
def test_a_refused_environment_is_told_what_would_work(env, given, message):
    with pytest.raises(InputError, match=message):
        dcc.check_problem(GymProblem(env, **given))


def test_a_continuous_amount_is_priced_by_its_slope():
    """With f(n) = 0.1 n^2 and every flow at 1.5, one more unit costs the fleet 0.2 * 6."""
    problem, flow = Pumps(), np.full((4, 1, 1), 1.5)
    env = LocalEnv(problem)
    profile = np.full((4, env.clock.steps, 1), 1.5)
    report = StepReport(np.zeros(4), profile, env.usage.amounts.split(profile))
    marginal = expected(problem, env.clock, flow, report).marginal(flow)
    np.testing.assert_allclose(marginal, 1.2, rtol=0.01)
