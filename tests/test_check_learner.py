import itertools
import re
import sys

import pytest
import torch
from small_problems import Countdown, example, small_fleet

from dcc import GreedyPolicy, InputError, check_learner, plugins
from dcc.cli import main

Sound = example("my_learner", "BatchedQ")
FAULTS = {}


def fails(message):
    def register(learner):
        FAULTS[learner] = message
        return learner

    return register


def altered(change):
    """A learner whose policy's probabilities pass through `change(chances, batch, policy)`."""

    class Altered(GreedyPolicy):
        def forward(self, batch):
            return change(super().forward(batch), batch, self)

    return type("Learner", (Sound,), {"policy": lambda self: Altered(self.q)})


@fails(r"setup raised ZeroDivisionError: .* \(test_check_learner.py, line \d+\)")
class Crashes(Sound):
    def setup(self, env, seed):
        return 1 / 0


@fails("policy returns a Tensor, not a dcc.Policy")
class NoPolicy(Sound):
    def policy(self):
        return self.q


@fails(r"shape \[agents, copies, actions\]")
class ReturnsActions(altered(lambda chances, *_: chances.argmax(-1))):
    pass


@fails("does not return probabilities")
class ReturnsScores(altered(lambda chances, *_: 2 * chances)):
    pass


@fails("gives a chance to an action that .* forbids")
class Unmasked(altered(lambda chances, *_: torch.ones_like(chances) / 3)):
    pass


@fails("different probabilities for the same batch")
class Noisy(altered(lambda _, batch, __: draw(batch["action_mask"]))):
    pass


def draw(mask):
    noise = torch.rand(mask.shape) * mask
    return noise / noise.sum(-1, keepdim=True)


@fails("ignores a narrowed mask")
class OwnMask(Sound):
    def policy(self):
        legal = self.env.every_state(0)["action_mask"]

        class Stubborn(GreedyPolicy):
            def forward(self, batch):
                mask = legal[torch.arange(2)[:, None], batch["state"]]
                return super().forward({**batch, "action_mask": mask})

        return Stubborn(self.q)


@fails("takes a forbidden action while it learns")
class ExploresBlindly(Sound):
    def learn(self, price, steps, seed):
        if steps:
            self.env.start(steps, seed).step(torch.zeros(2, steps, dtype=torch.long))


@fails("takes 14 steps for an agent when it is given 7")
class Overspends(Sound):
    def learn(self, price, steps, seed):
        super().learn(price, 2 * steps, seed)


@fails("dict of figures with one number for each agent")
class WrongFigures(Sound):
    def learn(self, price, steps, seed):
        return {"loss": torch.zeros(5)}


@fails("given 0 steps, reports 'loss' as NaN")
class MeanOfNothing(Sound):
    def learn(self, price, steps, seed):
        return {"loss": torch.zeros(2, steps).mean(1)}


@fails("ignores the seed of learn")
class FixedSeed(Sound):
    def learn(self, price, steps, seed):
        super().learn(price, steps, 0)


@fails(r"same seeds differ, in state\['q'\]")
class GlobalChance(Sound):
    seeds = itertools.count()

    def learn(self, price, steps, seed):
        super().learn(price, steps, next(self.seeds))


@fails("setup does not start afresh")
class Remembers(Sound):
    def setup(self, env, seed):
        if not hasattr(self, "q"):
            super().setup(env, seed)


@fails(r"not plain data. Cannot save state.env, of type LocalEnv")
class KeepsObjects(Sound):
    def state_dict(self):
        return {"q": self.q, "env": self.env}


@fails("does not bring back what was saved")
class Forgets(Sound):
    def load_state_dict(self, state):
        pass


@fails("goes on differently from an unbroken run")
class HiddenCounter(Sound):
    def setup(self, env, seed):
        super().setup(env, seed)
        self.calls = 0

    def learn(self, price, steps, seed):
        self.calls += 1
        super().learn(price, steps, seed + self.calls)


@fails("does not learn")
class Maximises(Sound):
    def policy(self):
        return GreedyPolicy(-self.q)


@fails("does not respond to price")
class IgnoresPrice(Sound):
    def learn(self, price, steps, seed):
        super().learn(0 * price, steps, seed)


@fails("mixes up prices")
class AveragesSlots(Sound):
    def learn(self, price, steps, seed):
        super().learn(price.mean(1, keepdim=True).expand_as(price), steps, seed)


@fails("policy is not frozen")
class SharesItsTable(Sound):
    def policy(self):
        policy = GreedyPolicy(self.q)
        policy.values = self.q
        return policy


@fails("state_dict does not hold everything")
class UnregisteredTable(Sound):
    def policy(self):
        policy = GreedyPolicy(self.q)
        policy.register_buffer("values", policy.values, persistent=False)
        return policy


@fails("sets replans = True")
class Boasts(Sound):
    replans = True


@fails("set needs_model = True")
class SecretlyTabular(Sound):
    needs_model = False


@fails(r"measure should return None, or a cost of shape \[2\]")
class WrongMeasure(Sound):
    def measure(self, table):
        return 1.0


@fails("improve should return None, or a table")
class WrongImprovement(Sound):
    def improve(self, table, price):
        return table[0]


@pytest.mark.parametrize("broken", FAULTS)
def test_each_broken_learner_gets_its_own_message(broken):
    with pytest.raises(InputError, match=f"{broken.__name__} fails") as raised:
        check_learner(broken())
    named = [learner for learner, words in FAULTS.items() if re.search(words, str(raised.value))]
    assert named == [broken], raised.value


@pytest.mark.parametrize("name", sorted(plugins.BUILT_IN["learner"].keys() - {"charging-planner"}))
def test_our_learners_pass(name):
    check_learner(name, small_fleet())


def test_the_users_object_is_left_as_it_was():
    check_learner(learner := Sound())
    assert vars(learner) == vars(Sound())


def test_a_fault_on_the_given_problem_names_it():
    class TwoAgentsOnly(Sound):
        def policy(self):
            return GreedyPolicy(self.q.reshape(2, *self.q.shape[1:]))

    with pytest.raises(InputError, match=r"fails on TaskOffloading\. policy raised"):
        check_learner(TwoAgentsOnly(), small_fleet())


def test_a_learner_that_cannot_serve_the_problem_is_refused():
    with pytest.raises(InputError, match=r"needs a finite model\. These can: ppo, dqn"):
        check_learner("q-learning", Countdown())


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        ("--learner exact", 0, "exact keeps the contract"),
        ("--problem small_problems:Countdown", 0, "Countdown passes"),
        ("--problem offloading --learner exact", 0, "can serve offloading"),
        ("--problem small_problems:Countdown --learner exact", 2, "These can: ppo, dqn"),
        (f"--learner {__name__}:IgnoresPrice", 2, "does not respond to price"),
        ("--learner exakt", 2, "Did you mean 'exact'"),
        ("", 2, "Give a settings file"),
    ],
)
def test_the_command(arguments, status, said, capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    assert main(["check", *arguments.split()]) == status
    assert said in capsys.readouterr()[status > 0]


def test_the_command_checks_every_part_of_a_settings_file(tmp_path, capsys):
    path = tmp_path / "run.toml"
    groups = 'learner = [{name = "exact", agents = [0]}, {name = "q-learning"}]\n'
    path.write_text(groups + "problem.devices = 2")
    assert main(["check", str(path)]) == 0
    assert capsys.readouterr().out.count("can serve offloading") == 2
    path.write_text(groups + "slotz = 2")
    assert main(["check", str(path)]) == 2
    assert "Did you mean 'slots'" in capsys.readouterr().err
