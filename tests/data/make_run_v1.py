"""Write tests/data/run-v1: one finished and one unfinished run, for later releases to open.

Once format 1 is released, these files must stay as they are. A new format gets a new folder.
"""

import shutil
from contextlib import suppress
from pathlib import Path

import dcc

HOME = Path(__file__).with_name("run-v1")

CONFIG = {
    "steps": 30_000,
    "rounds": 3,
    "slots": 2,
    "theta": 0.2,
    "wandb": False,
    "early_stopping": True,
    "problem": {
        "devices": [
            {"name": "roof", "harvest": [0, 1], "cost": [1, 2], "battery": 2, "max_age": 3},
            {"name": "cellar", "harvest": [0, 1], "cost": [1, 4], "battery": 2, "max_age": 3},
        ]
    },
}


class BreakOff(dcc.Callback):
    def on_round(self, event):
        if event.round == 3:
            raise KeyboardInterrupt


if __name__ == "__main__":
    shutil.rmtree(HOME, ignore_errors=True)
    dcc.train(CONFIG, HOME / "finished")
    with suppress(KeyboardInterrupt):
        dcc.train(CONFIG, HOME / "unfinished", callbacks=[BreakOff()])
    for run in HOME.iterdir():
        (run / ".lock").unlink(missing_ok=True)
        min((run / "checkpoints").iterdir()).unlink()  # the spare
