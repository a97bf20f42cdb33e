"""One agent acts on one observation, just as its environment gives it."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import dcc
from dcc import InputError
from dcc.envs import GymProblem, TaskOffloading
from dcc.joint.controller import Controller

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Room(gym.Env):
    """A temperature, and two actions that are numbered from 5."""

    action_space = gym.spaces.Discrete(2, start=5)
    observation_space = gym.spaces.Dict(
        action_mask=gym.spaces.MultiBinary(2), heat=gym.spaces.Box(15, 35)
    )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return seen(self.np_random.uniform(15, 35)), {}

    def step(self, action):
        return seen(self.np_random.uniform(15, 35)), 0.0, False, False, {}


def seen(heat, mask=(1, 1)):
    return {"action_mask": np.array(mask, np.int8), "heat": np.array([heat], np.float32)}


class Thermostat(dcc.Policy):
    """Heats if the feature in this place is below 0, which the agent sees at 25 degrees."""

    def __init__(self, place):
        super().__init__()
        self.place = place

    def forward(self, batch):
        cold = batch["observation"][..., self.place] < 0
        scores = torch.stack([~cold, cold], dim=-1) + 1.0
        return torch.eye(2)[(scores * batch["action_mask"]).argmax(-1)]


def test_a_gymnasium_agent_takes_and_gives_its_environments_own():
    controller = Controller(GymProblem(Room, [6], devices=3), Thermostat(2), slots=1)
    assert [controller.act_for(1, seen(heat)) for heat in (20, 30)] == [6, 5]
    assert controller.act_for(1, seen(20, mask=(1, 0))) == 5
    assert controller.act_for(1, seen(30), mask=[False, True]) == 6
    with pytest.raises(InputError, match="Room observes Dict"):
        controller.act_for(1, np.array([20.0]))


def test_each_agent_has_a_history_of_its_own():
    problem = GymProblem(Room, [6], devices=2, history=2)
    controller = Controller(problem, Thermostat(2), slots=1)  # which reads the older one
    steps = [(0, 20, 0), (1, 30, 0), (0, 30, 1), (1, 20, 1), (0, 20, 2)]
    assert [controller.act_for(a, seen(heat), step) for a, heat, step in steps] == [6, 5, 6, 5, 5]
    with pytest.raises(InputError, match="Give the step's number"):
        controller.act_for(0, seen(20))


@pytest.fixture(scope="module")
def solved():
    problem = TaskOffloading.random(3, battery=3, max_age=4)
    return dcc.ConstraintCoordinator(problem, "exact", rounds=3).fit()


def test_a_state_is_given_by_its_labels_or_its_position(solved):
    problem, table = solved.problem, solved.policy.probabilities[2, 0]
    controller, fields = solved.controller(), problem.state_fields(2)
    for position, labels in enumerate(problem.model.of(2).states):
        forms = position, tuple(labels), dict(zip(fields, labels, strict=True))
        assert all(table[position, controller.act_for("d03", form)] > 0 for form in forms)
    for agent, state, message in [("d3", 0, "'d03'"), (0, (99, 0), "no states"), (0, {}, "keys")]:
        with pytest.raises(InputError, match=message):
            controller.act_for(agent, state)


def test_a_number_that_could_be_a_label_or_a_position_is_refused():
    model = dcc.LocalModel([np.eye(2)] * 2, [0, 1], states=[[1], [2]])
    problem = dcc.FiniteProblem([model], uses=[0, 1], capacity=1)
    controller = Controller(problem, dcc.TablePolicy(torch.eye(2)[None, None]), slots=1)
    assert controller.act_for(0, (1,)) == 0
    with pytest.raises(InputError, match="label or its position"):
        controller.act_for(0, 1)


def test_toy_text_gives_a_number():
    problem = GymProblem("FrozenLake-v1", [1, 2], devices=2, finite=True)
    table = torch.eye(4)[torch.arange(17) % 4].expand(2, 1, 17, 4)
    controller = Controller(problem, dcc.TablePolicy(table), slots=1)
    assert [controller.act_for(0, np.int64(state)) for state in (0, 1, 6)] == [0, 1, 2]
    with pytest.raises(InputError, match="observes Discrete"):
        controller.act_for(0, -1)


def test_no_agent_acts_alone_under_admission():
    problem = TaskOffloading.random(3, battery=3, max_age=4, capacity=1)
    controller = dcc.ConstraintCoordinator(problem, "exact", rounds=2).fit().controller()
    with pytest.raises(InputError, match="depends on the others"):
        controller.act_for(0, 0)


def test_predict_says_what_it_takes(solved):
    batch = dcc.LocalEnv(solved.problem).start(copies=2, seed=0).batch
    without_slot = {key: value for key, value in batch.items() if key != "slot"}
    for wrong in (torch.zeros(2), without_slot, {key: x[:1] for key, x in batch.items()}):
        with pytest.raises(InputError, match="act_for"):
            solved.policy.predict(wrong)


@pytest.mark.slow
def test_an_exported_program_takes_raw_observations(tmp_path, caplog):
    problem = GymProblem(Room, [6], devices=2, evaluation_episodes=2, horizon=5)
    training = {"rounds": 0, "learning_steps": 0, "evaluation_steps": 0, "lower_bound": None}
    clock = dcc.LocalEnv(problem, slots=2).clock
    result = dcc.Result.of(problem, Thermostat(2), clock, **training)
    dcc.export(result, tmp_path / "raw.pt2", raw=True)
    assert "--raw" not in caplog.text
    dcc.export(result, tmp_path / "scaled.pt2")
    assert "export with --raw" in caplog.text
    rest = {"action_mask": torch.ones(2, 2, 2, dtype=torch.bool), "slot": torch.zeros(2, 2).long()}
    raw = torch.tensor([[1.0, 1, 20], [1, 1, 30]]).repeat(2, 1, 1)
    scaled = torch.tensor([[1.0, 1, -0.5, 1, 0], [1, 1, 0.5, 1, 0]]).repeat(2, 1, 1)
    for name, given in (("raw", {"raw_observation": raw}), ("scaled", {"observation": scaled})):
        program = torch.export.load(tmp_path / f"{name}.pt2").module()
        assert program(given | rest).argmax(-1).tolist() == [[1, 0], [1, 0]]
