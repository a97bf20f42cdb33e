"""The program of sweep.yaml. The values that the sweep chooses override those of the file."""

from pathlib import Path

import wandb

import dcc

if __name__ == "__main__":
    with wandb.init() as run:
        result = dcc.train(Path(__file__).with_name("fleet.toml"))  # joins the open run
        run.log({"cost": result.cost})
