"""`dcc resume`."""

from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from dcc.cli.flags import AllowPlugins, Whole
from dcc.runs.stored import StoredSettings


def resume(
    folder: Path,
    /,
    *,
    steps: Whole = None,
    rounds: Whole = None,
    workers: Whole = None,
    ray_address: str | None = None,
    wandb: Annotated[bool | None, Parameter(negative="--no-wandb")] = None,
    quiet: bool = False,
    allow_plugins: AllowPlugins = False,
) -> None:
    """Go on with a run from its last finished round, or extend a finished one.

    Args:
        folder: The run's folder.
        steps: Extend the run to this many learning steps in all, by rounds of the same size.
        rounds: Or extend it to this many rounds in all.
        workers: Ray actors that share the agents. By default as many as before.
        ray_address: A Ray cluster to join. The one that the folder names is never joined unasked.
        wandb: Log to Weights & Biases. By default as before.
        quiet: Print no progress and no table.
    """
    StoredSettings(folder)  # a wrong path is refused before torch is imported

    from dcc.runs import launch

    changes: dict[str, Any] = {} if wandb is None else {"wandb": {"enabled": wandb}}
    if workers is not None:
        changes["workers"] = workers
    if ray_address is not None or workers == 0:
        changes["ray_address"] = ray_address
    launch.resume(
        folder, steps=steps, rounds=rounds, quiet=quiet, allow_plugins=allow_plugins, **changes
    )
