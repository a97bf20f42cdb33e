"""The settings that a W&B sweep has chosen for this run."""

import os
from pathlib import Path

from dcc.errors import InputError
from dcc.runs.config import Config, nested


def sweep_config() -> Config:
    """What a sweep's agent has handed to this process, as a config. Empty outside a sweep.

    It is read from the agent's file and not from the open run, whose config also holds
    whatever the program has put there.
    """
    if not (path := os.environ.get("WANDB_SWEEP_PARAM_PATH")):
        return {}
    import yaml

    try:
        entries = yaml.safe_load(Path(path).read_bytes())
        values = {key: entry["value"] for key, entry in entries.items() if key != "wandb_version"}
    except (OSError, yaml.YAMLError, AttributeError, LookupError, TypeError) as error:
        raise InputError(
            f"Cannot read the sweep's settings in {path} ({error!r}). Start the program through "
            "`wandb agent`, or unset WANDB_SWEEP_PARAM_PATH."
        ) from None
    return nested(values)
