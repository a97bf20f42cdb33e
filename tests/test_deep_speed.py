"""The deep learners' fast paths, against plain PyTorch, and what they log and estimate."""

import os
import shutil

import numpy as np
import pytest
import torch
from reference import fleet
from small_problems import Countdown
from test_deep_learners import SMALL, Chores, Quitting, both, prices, trained, weights

from dcc import Callback, ConstraintCoordinator, LocalEnv
from dcc.agents.measurement import run_episodes
from dcc.envs import EVCharging
from dcc.learners import DQNLearner, PPOLearner, arithmetic
from dcc.learners.arithmetic import Learning
from dcc.learners.networks import AgentMLP
from dcc.learners.products import WIDTH, affine


def outputs_and_gradient(run, network, inputs, errors):
    outputs = run(inputs)
    return outputs, torch.autograd.grad((outputs * errors).sum(), network.weights)[0]


def compared(seed, **settings):
    """How far a random network's outputs and gradient are from plain PyTorch's, as shares."""
    rng, generator = np.random.default_rng(seed), torch.Generator().manual_seed(seed)
    sizes, agents, rows = rng.integers(1, 70, 2 + seed % 4).tolist(), 1 + 4 * seed, 1 + 140 * seed
    network = AgentMLP(sizes, range(agents))
    inputs, errors = (torch.randn(agents, rows, sizes[at], generator=generator) for at in (0, -1))
    errors[0, rows // 2 + 1 :] = 0
    fast = Learning(network, PPOLearner(**settings))
    for _ in range(2):  # the second time in used buffers
        found = outputs_and_gradient(fast, network, inputs, errors)
    with torch.no_grad():
        assert torch.allclose(fast(inputs), found[0], atol=1e-5)
    plain = outputs_and_gradient(network, network, inputs, errors)
    return max(((a - b).norm() / b.norm()).item() for a, b in zip(found, plain, strict=True))


@pytest.mark.parametrize("seed", range(6))
def test_tiles_and_blocks_compute_the_plain_network(seed, monkeypatch):
    assert compared(seed) < 1e-3
    monkeypatch.setattr(arithmetic, "has_bfloat16", lambda: True)
    assert 1e-4 < compared(seed, precision="bfloat16") < 0.12


@pytest.mark.parametrize("seed", range(20))
def test_the_product_is_numpys_and_writes_only_its_own_rows(seed):
    rng = np.random.default_rng(seed)
    rows, terms, columns = 1 + seed % 9, rng.integers(1, 80), WIDTH * rng.integers(1, 4)
    a, b, bias, room = (
        rng.standard_normal(shape, np.float32)
        for shape in ((rows, terms), (terms, columns), (1, columns), (rows + 4, columns))
    )
    a[rows // 2, 0] = np.nan if seed % 2 else 0
    out, before = room[:rows], room.copy()
    affine(a, b, out, -np.inf, out)
    np.testing.assert_allclose(out, before[:rows] + a @ b, atol=1e-4)
    affine(a, b, bias, 0.0, out)
    np.testing.assert_allclose(out, np.maximum(bias + a @ b, 0), atol=1e-4)
    np.testing.assert_array_equal(room[rows:], before[rows:])


def test_networks_learn_when_numba_is_turned_off(monkeypatch):
    monkeypatch.setattr(arithmetic.numba.config, "DISABLE_JIT", 1)
    assert compared(1) == 0


@both
def test_networks_learn_where_the_default_type_is_float64(cls):
    torch.set_default_dtype(torch.float64)
    try:
        env = LocalEnv(Quitting())
        policy = trained(cls(**SMALL), env, [1.0, 9.0], 3000).policy()
        assert policy.predict(env.start(1, 0).batch).flatten().tolist() == [1, 0]
    finally:
        torch.set_default_dtype(torch.float32)


def test_only_a_bidding_actor_gets_more_rounds_for_its_price_to_settle():
    ways = ("ppo", "bids"), ("ppo", "none"), ("dqn", "bids")
    runs = [ConstraintCoordinator(fleet(), name, admission=how) for name, how in ways]
    assert [run.rounds for run in runs] == [50, 20, 20]
    assert runs[0].steps == runs[1].steps


def test_without_bfloat16_instructions_it_says_so(monkeypatch):
    monkeypatch.setattr(arithmetic, "has_bfloat16", lambda: False)
    with pytest.warns(UserWarning, match="use float32"):
        assert compared(1, precision="bfloat16") < 1e-3


@pytest.mark.slow
def test_compiling_falls_back_without_a_compiler(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    missing = torch._inductor.config.patch({"cpp.cxx": (str(tmp_path / "g++"),)})
    with missing, pytest.warns(UserWarning, match="run without it"):
        assert compared(1, compile=True) < 1e-3


@both
@pytest.mark.slow
@pytest.mark.filterwarnings("error:torch.compile failed")
@pytest.mark.parametrize("setting", [{"precision": "bfloat16"}, {"compile": True}], ids=str)
def test_the_other_arithmetics_learn_the_optimum(cls, setting, monkeypatch):
    if "compile" in setting and not shutil.which(os.environ.get("CXX", "g++")):
        pytest.skip("there is no C++ compiler")
    monkeypatch.setattr(arithmetic, "has_bfloat16", lambda: True)  # PyTorch can emulate it
    monkeypatch.setattr(arithmetic, "Tiled", None)  # so that neither can fall back to the default
    env = LocalEnv(Quitting())
    learner = trained(cls(**SMALL, **setting), env, [4.0, 6.0], 10_000)
    assert learner.policy().predict(env.start(1, 0).batch).flatten().tolist() == [1, 0]


@both
@pytest.mark.parametrize("problem", [EVCharging(devices=20), fleet("fleet-20"), Countdown(20)])
def test_an_agent_learns_the_same_in_any_group(cls, problem):
    whole, some = (
        weights(trained(cls(**SMALL), LocalEnv(problem, agents), 1.0, 600))
        for agents in (None, [3, 17, 18])
    )
    assert torch.equal(whole[[3, 17, 18]], some)


def test_the_logged_figures_follow_their_definitions():
    env = LocalEnv(Quitting())
    still = trained(PPOLearner(**SMALL, learning_rate=1e-9), env, 0.0, 0)
    figures = still.learn(prices(env, 4.0), 256, 0)
    assert figures["entropy"].tolist() == pytest.approx([np.log(2)] * 2, abs=0.01)
    assert figures["kl"].max() < 1e-6
    assert figures["clip_fraction"].max() == 0
    hasty = trained(PPOLearner(**SMALL, learning_rate=0.2), env, 0.0, 0)
    figures = hasty.learn(prices(env, 0.0), 256, 0)
    assert figures["kl"].min() > 0.02
    assert 0.2 < figures["clip_fraction"].min() <= 1
    env = LocalEnv(Countdown())  # whose values are certain
    for cls in (DQNLearner, PPOLearner):
        learner = trained(cls(**SMALL, learning_rate=0.01), env, 0.0, 0)
        first, _, last = (learner.learn(prices(env, 0.0), n, 0) for n in (256, 8000, 256))
        assert last["td_error"][2] < 0.1 < 0.3 < first["td_error"][2]
    assert first["explained_variance"][2] < 0.1 < 0.95 < last["explained_variance"][2]


@pytest.mark.parametrize(("problem", "slots"), [(Chores(), 1), (Chores(), 3), (Countdown(), 1)])
def test_rollouts_tell_what_running_the_policy_would(problem, slots):
    env = LocalEnv(problem, slots=slots)
    learner = trained(PPOLearner(learning_rate=1e-9, greedy=False), env, 0.0, 20_000)
    found, run = learner.estimate(), run_episodes(env, learner.policy(), 2000, 0)
    np.testing.assert_allclose(found.cost, run.cost, rtol=0.03)
    np.testing.assert_allclose(*(env.clock.by_slot(x.profile) for x in (found, run)), atol=0.03)


def test_exploration_does_not_bias_what_dual_ascent_is_told():
    class Watch(Callback):
        def on_multipliers(self, event):
            self.usage = event.usage

    problem, watch = Chores((0.01,) * 3), Watch()
    learner = DQNLearner(**SMALL, exploration=0.5)  # which cleans in a quarter of its steps
    problem.curves = (lambda load: 0 * load + 5,)
    ConstraintCoordinator(problem, learner, steps=6000, rounds=6, callbacks=[watch]).fit()
    assert learner.estimate().profile.mean() > 0.2
    assert watch.usage.max() < 0.12


def test_measuring_takes_under_a_quarter_of_the_samples_and_all_are_counted():
    class Counted(Chores):
        steps = 0

        def step(self, state, action, generator):
            self.steps += action.shape[1]
            return super().step(state, action, generator)

    problem = Counted()
    problem.evaluation_episodes = 4
    result = ConstraintCoordinator(problem, PPOLearner(hidden=[16]), steps=40_000, rounds=8).fit()
    counted = result.learning_steps + result.evaluation_steps
    assert result.evaluation_steps < counted / 4
    assert 0.95 * counted < problem.steps - 4 * (52 + 1200) <= counted  # less the true cost's
