"""`dcc compare`."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from dcc.cli.flags import Json, Whole, printed_as_json
from dcc.errors import TrainingError
from dcc.files.toml import parse_value
from dcc.runs.layers import CapacityFlag, as_table, flag_table, layered, read_table

Words = Annotated[list[str] | None, Parameter(consume_multiple=True)]


def compare(
    config: Path | None = None,
    /,
    *,
    methods: Words = None,
    devices: Words = None,
    fleet: Path | None = None,
    seeds: Whole = None,
    steps: Whole = None,
    problem: str | None = None,
    alpha: float | None = None,
    capacity: float | None = None,
    learner: str | None = None,
    preset: Literal["paper"] | None = None,
    settings: Annotated[list[str] | None, Parameter(name="--set")] = None,
    out: Path = Path("runs/comparison"),
    jobs: Whole = None,
    ray_address: str | None = None,
    wandb: Annotated[bool | None, Parameter(negative="--no-wandb")] = None,
    quiet: bool = False,
    json: Json = False,
) -> None:
    """Train methods on the same fleets and budgets, and report their paired differences.

    Args:
        config: A TOML file of a run's settings, with methods, devices and seeds. Flags override it.
        methods: By default dcc iql never. The others are compared with the first. Settings of one
            method follow its name, as in dcc,learner=model-based,slots=12,label=slotted.
        devices: Sizes of random fleets, as in 10 20 50. Each seed draws its own.
        fleet: Or one file with a row for each device.
        seeds: How many seeds, counted from 0. By default 5.
        steps: Each agent's learning steps, the same for every method. Under pool, each kind's.
        problem: offloading (the default), another name, or module:Class.
        alpha: The exponent of congestion: each of n users pays (n - 1) ^ alpha.
        capacity: The most load on a resource in any one step. Baselines then make requests.
        learner: The learner of every dcc or one-price method that names none.
        preset: Use the paper's hyperparameters for every method.
        settings: Any other setting for all methods, as key=value. May be repeated.
        out: The comparison's folder. Cells that are finished there are not trained again.
        jobs: Processes that train side by side. By default one for each core.
        ray_address: A Ray cluster to train on instead.
        wandb: Log to Weights & Biases, as one group. On by default.
        quiet: Print no progress and no table.
    """
    flags = {
        "devices": sizes(devices),
        "seeds": seeds,
        "steps": steps,
        "problem.name": problem,
        "problem.fleet": None if fleet is None else str(fleet),
        "problem.alpha": alpha,
        "problem.capacity": CapacityFlag.of(capacity),
        "learner": learner,
        "preset": preset,
        "wandb.enabled": wandb,
    }
    merged = layered(read_table(config), flag_table(flags, settings, example="rounds=20"))
    if methods:
        merged["methods"] = methods
    # Either flag overrides the file's choice of fleets.
    if fleet is not None and not devices:
        merged.pop("devices", None)
    if devices and fleet is None and isinstance(table := merged.get("problem"), dict):
        merged["problem"] = {k: v for k, v in table.items() if k not in ("fleet", "devices")}

    from dcc.runs.door import check_parts

    own = as_table(merged.get("learner"))  # without a name, it may be for any method's learner
    check_parts(merged if isinstance(own, dict) and "name" in own else merged | {"learner": None})

    from dcc.comparison import running

    with printed_as_json(json) as figures:
        done = running.compare(merged, out, jobs=cores(jobs), ray_address=ray_address, quiet=quiet)
        if json:
            figures["folder"] = out
            figures["cells"] = [cell._asdict() for cell in done.cells]
            figures["differences"] = [each._asdict() for each in done.differences]
    if done.failed:
        first = done.failed[0]
        raise TrainingError(
            f"{len(done.failed)} of {len(done.cells)} cells failed, first {first.method!r} with "
            f"{first.devices} devices and seed {first.seed}: {first.error} "
            "The others are saved. Run the command again to retry."
        )


def sizes(words: list[str] | None) -> list[Any] | None:
    """The fleet sizes in `--devices 10 20` or `--devices 10,20`."""
    if not words:
        return None
    return [parse_value(word) for word in " ".join(words).replace(",", " ").split()]


def cores(jobs: int | None) -> int:
    """`jobs`, or else the cores that this process may use."""
    if jobs is not None:
        return jobs
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
