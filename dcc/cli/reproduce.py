"""`dcc reproduce`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from dcc.cli.compare import Words, cores, sizes
from dcc.cli.flags import Whole

Name = Literal[
    "all",
    "cost",
    "frequency",
    "warm-start",
    "alpha",
    "gradient",
    "surrogate-error",
    "long-mappo",
    "estimators",
    "improvements",
]


def reproduce(
    name: Name,
    /,
    *,
    quick: bool = False,
    fleets: Whole = None,
    first_seed: Whole = None,
    devices: Words = None,
    steps: Whole = None,
    deep_seeds: Whole = None,
    deep_steps: Whole = None,
    long_steps: Whole = None,
    skip: Words = None,
    out: Path | None = None,
    jobs: Whole = None,
    ray_address: str | None = None,
    wandb: Annotated[bool | None, Parameter(negative="--no-wandb")] = None,
    quiet: bool = False,
) -> None:
    """Run an experiment of the paper, and save its figure and its numbers.

    Args:
        name: The experiment.
        quick: Tiny fleets and budgets, to see that all of it runs. Its numbers mean nothing.
        fleets: Random fleets of each size. By default 15.
        first_seed: The seed of the first of them. By default 0. From 2000 on, nothing was tuned.
        devices: Their sizes. By default 10 20 50.
        steps: Each agent's learning steps. By default 1,600,000.
        deep_seeds: How many of the fleets MAPPO and A2C train on. By default 1; 0 leaves them out.
        deep_steps: Their learning steps. By default as many as the others'.
        long_steps: MAPPO's learning steps in long-mappo. By default 10,000,000.
        skip: Methods to leave out, by their labels in the figures.
        out: By default runs/paper, or runs/paper-quick. Finished runs there are not repeated.
        jobs: Processes that train side by side. By default one for each core, and 1 with --quick.
        ray_address: A Ray cluster to train on instead.
        wandb: Log to Weights & Biases, a group for each experiment. On, except with --quick.
        quiet: Print no progress and no tables.
    """
    flags: dict[str, Any] = {
        "fleets": fleets,
        "first_seed": first_seed,
        "devices": sizes(devices),
        "steps": steps,
        "deep_seeds": deep_seeds,
        "deep_steps": deep_steps,
        "long_steps": long_steps,
        "skip": skip and ",".join(skip).split(","),
        "out": out,
        "jobs": jobs if quick else cores(jobs),
        "ray_address": ray_address,
        "wandb": wandb,
        "quiet": quiet,
    }

    from dcc.paper.reproduction import EXPERIMENTS, run_experiments
    from dcc.paper.study import QUICK, Study

    given = {key: value for key, value in flags.items() if value is not None}
    study = Study(**(QUICK if quick else {}) | given)
    run_experiments(list(EXPERIMENTS) if name == "all" else [name], study)
