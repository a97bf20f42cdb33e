"""`dcc train`."""

import atexit
import gc
import inspect
import os
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from dcc.cli import assignments
from dcc.cli.flags import AllowPlugins, Json, Whole, printed_as_json
from dcc.errors import InputError
from dcc.runs.layers import CapacityFlag, flag_table


def train(
    config: Path | None = None,
    /,
    *,
    problem: str | None = None,
    fleet: Path | None = None,
    sessions: Path | None = None,
    tariff: Path | None = None,
    building: Path | None = None,
    devices: Whole = None,
    alpha: float | None = None,
    capacity: float | None = None,
    admission: Literal["none", "requests", "bids"] | None = None,
    method: str | None = None,
    learner: str | None = None,
    preset: Literal["paper"] | None = None,
    gradient: Literal["spsa", "multiplier"] | None = None,
    pricing: Literal["expected", "mean-field"] | None = None,
    criterion: Literal["discounted", "average"] | None = None,
    slots: Whole = None,
    steps: Whole = None,
    rounds: Whole = None,
    seed: Whole = None,
    theta: float | None = None,
    cap: float | None = None,
    workers: Whole = None,
    ray_address: str | None = None,
    settings: Annotated[list[str] | None, Parameter(name="--set")] = None,
    assigned: Annotated[list[str] | None, Parameter(name=assignments.FLAG, show=False)] = None,
    start_from: Annotated[Path | None, Parameter(name="--from")] = None,
    out: Path | None = None,
    overwrite: bool = False,
    wandb: Annotated[bool | None, Parameter(negative="--no-wandb")] = None,
    quiet: bool = False,
    json: Json = False,
    allow_plugins: AllowPlugins = False,
) -> None:
    """Train a fleet, and report its true cost beside the lower bound.

    Args:
        config: A TOML file of settings. Flags override it.
        problem: offloading (the default), multi-server, spectrum, ev-charging, charging-site,
            restless-bandit, gymnasium, or module:Class.
        fleet: A file with one row for each device.
        devices: Or this many devices, drawn at random.
        sessions: For charging-site, the log to fit.
        tariff: For charging-site, a table of time and price per kWh.
        building: For charging-site, a table of time and the building's own kw.
        alpha: The exponent of congestion: each of n users pays (n - 1) ^ alpha.
        capacity: The most load on a resource in any one step.
        admission: What agents send to a server in each step. By default none, or with a capacity
            bids.
        method: dcc (the default), or a baseline: one-price, iql, iql-common, mappo, ippo, vdn,
            qmix, a2c-central, whittle, lp-index, never.
        learner: q-learning, model-based, exact, ppo, dqn, or module:Class.
        preset: Use the paper's hyperparameters as the defaults.
        gradient: How the gradient of the budgets is estimated.
        pricing: Price by the distribution of the others' usage, or by its mean.
        criterion: The cost that is minimised.
        slots: The period of a shared step counter, with budgets and prices for each slot.
        steps: Each agent's learning steps in all. Under pool, each kind's.
        rounds: Updates of the budgets.
        seed: Decides every random number, those of a random fleet too.
        theta: Each agent's first budget: from 0 to 1, or an amount.
        cap: The most budgeted load on a resource.
        workers: Ray actors that share the agents.
        ray_address: A Ray cluster to join.
        settings: Any other setting, as key=value: --set learner.exploration=0.2. May be repeated.
            --key=value does the same.
        start_from: A finished run to take settings, budgets and learning from.
        out: The run's folder. By default a new one under runs/.
        overwrite: Replace a run that is already in that folder.
        wandb: Log to Weights & Biases. On by default.
        quiet: Print no progress and no table.
    """
    if fleet is not None and devices is not None:
        raise InputError("Give --fleet or --devices, not both.")
    files = {
        "fleet": fleet,
        "sessions": sessions,
        "tariff_file": tariff,
        "background_file": building,
    }
    flags = {
        "problem.name": problem,
        **{f"problem.{key}": path and str(path) for key, path in files.items()},
        "problem.devices": devices,
        "problem.alpha": alpha,
        "problem.capacity": CapacityFlag.of(capacity),
        "admission": admission,
        "method": method,
        "learner": learner,
        "preset": preset,
        "gradient": gradient,
        "pricing": pricing,
        "criterion": criterion,
        "slots": slots,
        "steps": steps,
        "rounds": rounds,
        "seed": seed,
        "theta": theta,
        "cap": cap,
        "workers": workers,
        "ray_address": ray_address,
        "wandb.enabled": wandb,
        **assignments.values(assigned),
    }

    from dcc.runs.config import load_config
    from dcc.runs.layout import check_free
    from dcc.runs.stored import StoredSettings
    from dcc.tracking.process import started_early

    origin = None if start_from is None else StoredSettings(start_from, allow_plugins)
    parsed = load_config(config, flag_table(flags, settings, example="iterations=4"), origin)

    if out is not None:
        check_free(out, overwrite)
    # A user's own code may count on W&B's run in this process, and on a tidy exit.
    if alone := not (parsed.names_code or {"torch", "wandb"} & sys.modules.keys()):
        atexit.register(gc.freeze)  # which spares the exit a search of torch for garbage
    apart = alone and parsed.wandb is not None and os.environ.get("WANDB_MODE") != "disabled"
    with started_early() if apart else nullcontext(), printed_as_json(json) as figures:
        from dcc.runs import launch

        result = launch.train(
            parsed,
            out,
            overwrite=overwrite,
            quiet=quiet,
            start_from=start_from,
            allow_plugins=allow_plugins,
        )
        figures |= {"folder": result.folder, **result.summary()} if json else {}


FLAGS = {*inspect.signature(train).parameters, "set", "from", "no_wandb", "help"}
