"""Write tests/data/release-1: small runs of every learner, baseline and problem.

Release b580ec4 wrote these files, and they must stay as they are. A later release that stores
something new gets a script and a folder of its own.
"""

import shutil
import sys
from contextlib import suppress
from pathlib import Path

import dcc

DEVICES = {"devices": 3, "battery": 2, "max_age": 3}
CHARGERS = {"name": "ev-charging", "devices": 2, "discount": 0.7, "horizon": 10}
PLAYERS = {
    "name": "gymnasium",
    "env": "Blackjack-v1",
    "using": [1],
    "devices": 2,
    "congestion": {"scale": 0.02},
    "discount": 0.5,
    "evaluation_episodes": 4,
}
NETWORK = {"hidden": [4], "batch_steps": 128, "minibatch_steps": 64}
PPO, DQN = {"name": "ppo", **NETWORK}, {"name": "dqn", "replay_steps": 100, **NETWORK}
BRIEF = {"steps": 1500, "episodes": 8}

CONFIGS = {
    "q-learning": {"learner": "q-learning", "multiplier_rule": "pid", "missing": 0.3},
    "q-learning-paper": {"preset": "paper", "episodes": 8},
    "model-based": {"learner": "model-based", "slots": 2, "criterion": "average"},
    "exact": {"learner": "exact", "cap": 0.3, "floor": {"d01": 0.05}, "early_stopping": True},
    "ppo": {"learner": PPO, **BRIEF},
    "dqn": {"learner": DQN, "slots": 2, **BRIEF},
    "mixed": {"learner": [{"name": "model-based", "agents": ["d02"]}, {"name": "q-learning"}]},
    "multi-server": {"problem": {"name": "multi-server", **DEVICES}, "learner": "model-based"},
    "spectrum": {"problem": {"name": "spectrum", "devices": 3, "channels": 2, "queue": 2}},
    "ev-charging-ppo": {"problem": CHARGERS, "learner": PPO, **BRIEF},
    "ev-charging-mixed": {"problem": CHARGERS, "learner": [DQN | {"agents": [0]}, PPO], **BRIEF},
    "gymnasium": {"problem": PLAYERS, "learner": DQN, "steps": 600, "episodes": 4},
    "iql": {"method": "iql"},
    "iql-common": {"method": "iql-common", "slots": 2},
    "iql-deep": {"method": "iql", "problem": CHARGERS, "replay_steps": 100, **NETWORK, **BRIEF},
    "ippo": {"method": "ippo", **NETWORK, **BRIEF},
    "mappo": {"method": "mappo", "problem": CHARGERS, **NETWORK, **BRIEF},
    "a2c-central": {"method": "a2c-central", "hidden": [4], "copies": 8, **BRIEF},
    "never": {"method": "never"},
    "never-deep": {"method": "never", "problem": CHARGERS, "episodes": 8},
}
COMMON = {"problem": DEVICES, "steps": 9000, "rounds": 3, "seed": 1, "wandb": False}
COMPARISON = {"problem": DEVICES, "steps": 9000, "rounds": 2, "seeds": 2, "wandb": False}


class BreakOff(dcc.Callback):
    def on_round(self, event):
        if event.round == 3:
            raise KeyboardInterrupt


def write(home):
    for name, own in CONFIGS.items():
        finished = home / name / "finished"
        result = dcc.train(COMMON | own, finished, quiet=True)
        if isinstance(result.policy, dcc.TablePolicy):
            dcc.export(result, finished / "policy.json")
        with suppress(KeyboardInterrupt):
            dcc.train(COMMON | own, home / name / "unfinished", quiet=True, callbacks=[BreakOff()])
    dcc.compare(COMPARISON | {"methods": ["dcc", "iql"]}, home / "comparison", quiet=True)
    for lock in home.rglob(".lock"):
        lock.unlink()
    for checkpoints in home.rglob("checkpoints"):
        min(checkpoints.iterdir()).unlink()  # the spare


if __name__ == "__main__":
    (folder,) = sys.argv[1:]
    shutil.rmtree(folder, ignore_errors=True)
    write(Path(folder))
