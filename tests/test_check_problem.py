"""`check_problem` passes our problems, and names what is wrong with each broken one."""

import numpy as np
import pytest
import torch

import dcc
from dcc import InputError, plugins


class Tank(dcc.SharedResourceProblem):
    def __init__(self, inflow=1.0):
        self.inflow = inflow
        super().__init__(agents=3, actions=["hold", "drain"], uses=[0, 1], congestion=np.sqrt)

    def reset(self, copies, generator):
        return torch.rand(3, copies, generator=generator)

    def step(self, state, action, generator):
        rain = self.inflow * torch.rand(state.shape, generator=generator)
        return state * (1 - action) + rain, state


def tank(**methods):
    return type("Broken", (Tank,), methods)()


class Coin(dcc.FiniteProblem):
    def __init__(self):
        model = dcc.LocalModel(np.full((2, 2, 2), 0.5), cost=[0.0, 1.0])
        super().__init__([model] * 2, uses=[0, 1], congestion=np.sqrt)


def coin(edit):
    problem = Coin()
    edit(problem.model.kinds[0], problem.model.tables)
    return problem


def put(array, index, value):
    array[index] = value


def edited(problem, **attributes):
    vars(problem).update(attributes)
    return problem


class Forgetful(Tank):
    def __init__(self, rain=1.0):
        super().__init__(inflow=rain)


class Stepping(Coin):
    def step(self, state, action, generator):
        return state, state


def own_generator(self, copies, generator):
    return torch.rand(3, copies, generator=torch.Generator().manual_seed(1))


BROKEN = {
    "not an instance": lambda: Tank,
    r"must call super\(\)": lambda: tank(__init__=lambda self: None),
    "must define step": lambda: tank(step=dcc.SharedResourceProblem.step),
    "must increase with load": lambda: edited(Tank(), curves=(np.negative,)),
    "should be a function of the load": lambda: edited(Tank(), curves=("none",)),
    "no action uses a resource": lambda: edited(Tank(), uses=np.zeros((3, 2, 1))),
    r"reset has shape \[7, 3\]": lambda: tank(reset=lambda _, b, g: torch.zeros(b, 3)),
    "should be a torch tensor, not ndarray": lambda: tank(reset=lambda _, b, g: np.zeros((3, b))),
    "should return two things": lambda: tank(step=lambda _, s, a, g: s),
    "cost that step returns has shape": lambda: tank(step=lambda _, s, a, g: (s, s[..., None])),
    "observe has shape": lambda: tank(observe=lambda _, s: s),
    "legal should be of type torch.bool": lambda: tank(legal=lambda _, s: torch.ones(*s.shape, 2)),
    "no legal action": lambda: tank(legal=lambda _, s: (s < 1.5)[..., None].expand(-1, -1, 2)),
    "cost that is NaN or infinite": lambda: tank(step=lambda _, s, a, g: (s, 1 / a)),
    "observed NaN": lambda: tank(observe=lambda _, s: (s - 0.5).log()[..., None]),
    "raised ZeroDivisionError": lambda: tank(step=lambda _, s, a, g: 1 / 0),
    "depends on what other agents do": lambda: tank(step=lambda _, s, a, g: (s, s + a.sum(0))),
    "one seed gave two": lambda: tank(reset=lambda _, b, g: torch.rand(3, b)),
    "two seeds gave the same": lambda: tank(reset=own_generator, step=lambda _, s, a, g: (s, s)),
    "builds a different problem": lambda: Forgetful(rain=2.0),
    "step, which is never called": Stepping,
    "sum to 1.2, not 1": lambda: coin(lambda model, _: put(model.transitions.data, 0, 0.7)),
    "state 0 leads to state . in .* but its probability is 0.[45]5": lambda: coin(
        lambda model, _: put(model.transitions.data, [0, 1], [0.45, 0.55])
    ),
    "it starts in state": lambda: coin(lambda model, _: put(model.start, [0, 1], [0.3, 0.7])),
    "state 1 cost 2, not 1": lambda: coin(lambda _, tables: put(tables.cost, (0, 1), 2)),
    "other actions are legal": lambda: coin(lambda _, tables: put(tables.legal, (0, 1, 1), 0)),
}


@pytest.mark.parametrize("message", BROKEN)
def test_each_fault_has_its_own_message(message):
    problem = BROKEN[message]()
    with pytest.raises(InputError, match=message):
        dcc.check_problem(problem)


@pytest.mark.parametrize("name", ["offloading", "multi-server", "spectrum", "ev-charging"])
def test_our_problems_pass(name, caplog):
    dcc.check_problem(plugins.find("problem", name).create(devices=4))
    assert not caplog.text


def test_sound_problems_pass_even_if_unusual(caplog):
    def draws_by_action(self, state, action, generator):
        state[action == 1] = torch.rand(int(action.sum()), generator=generator)
        return state, state

    deterministic = tank(
        reset=lambda _, b, g: torch.zeros(3, b), step=lambda _, s, a, g: (s + a, s)
    )
    ending = tank(
        terminated=lambda _, s: s > 1, legal=lambda _, s: (s <= 1)[..., None].repeat(1, 1, 2)
    )
    for problem in (Tank(2.0), Coin(), deterministic, ending, tank(step=draws_by_action)):
        dcc.check_problem(problem)
    assert not caplog.text


def test_a_problem_that_cannot_be_stored_gets_a_warning(caplog):
    given = {"models": Coin().model.kinds, "uses": [0, 1], "congestion": dcc.PowerCongestion()}
    dcc.check_problem(dcc.FiniteProblem(**given))
    assert not caplog.text
    dcc.check_problem(type("Mine", (dcc.FiniteProblem,), {})(**given))
    assert "A run folder cannot store Mine" in caplog.text
