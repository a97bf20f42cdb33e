"""The methods of the paper's experiments, and the scale at which they are run."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from matplotlib.figure import Figure
from pydantic import Field

from dcc.comparison.grid import Cell, plan
from dcc.comparison.running import Comparison, carry_out
from dcc.errors import InputError, suggest
from dcc.runs.layers import Table
from dcc.settings import Count, Whole, configurable

METHODS: dict[str, Table] = {
    "dcc-paper": {"preset": "paper"},
    "dcc-paper-warm": {"preset": "paper"},  # its experiment supplies theta
    "dcc-paper-multiplier": {"preset": "paper", "gradient": "multiplier"},
    "dcc": {"gradient": "spsa"},
    "dcc-multiplier": {"gradient": "multiplier"},
    "dcc-model-based": {"learner": "model-based"},
    "dcc-model-based-12-slots": {"learner": "model-based", "slots": 12},
    "dcc-12-slots": {"slots": 12},
    "dcc-bids": {"admission": "bids"},
    "iql-12-slots": {"method": "iql", "slots": 12},
    **{
        name: {"method": name}
        for name in ("never", "one-price", "iql", "iql-common", "mappo", "a2c-central")
    },
    **{
        f"{name}-paper": {"method": name, "preset": "paper"}
        for name in ("iql", "iql-common", "mappo", "a2c-central")
    },
}
"""Each label's settings. A label that ends in -paper has the paper's; the others have ours."""

QUICK: dict[str, Any] = {
    "out": Path("runs/paper-quick"),
    "fleets": 2,
    "devices": [4, 6],
    "steps": 100_000,
    "deep_steps": 4_000,
    "long_steps": 8_000,
    "rounds": 2,
    "wandb": False,
}

Row = dict[str, Any]


class Finding(NamedTuple):
    """What an experiment gives: a figure, a short `table`, and the `details` that are drawn."""

    figure: Figure
    table: Sequence[Row]
    details: Sequence[Row] = ()


@configurable
class Study:
    """What all experiments share, their runs included. The settings are `dcc reproduce`'s flags."""

    out: Path = Path("runs/paper")
    fleets: Count = 15
    devices: tuple[Annotated[int, Field(ge=2)], ...] = (10, 20, 50)
    steps: Count = 1_600_000
    deep_seeds: Whole = 1
    deep_steps: Count | None = None
    long_steps: Count = 10_000_000
    rounds: Count | None = None
    skip: tuple[str, ...] = ()
    jobs: Count = 1
    ray_address: str | None = None
    wandb: bool = True
    quiet: bool = False
    first_seed: Whole = 0

    def __post_init__(self) -> None:
        self.devices = tuple(sorted(self.devices))
        self.failures: list[str] = []
        for label in set(self.skip) - METHODS.keys():
            raise InputError(f"There is no method {label!r} to skip. {suggest(label, METHODS)}")

    @property
    def seeds(self) -> range:
        """One for each fleet. It decides both the fleet and the training."""
        return range(self.first_seed, self.first_seed + self.fleets)

    def cells(
        self,
        experiment: str,
        labels: Iterable[str],
        *,
        devices: Sequence[int] | None = None,
        alpha: float = 1.0,
        **settings: Any,
    ) -> list[Cell]:
        """The cells of these methods. `settings` overrule both their own and the study's."""
        cells = []
        for label in labels:
            own = {"method": "dcc", **METHODS[label]}
            deep = own["method"] in ("mappo", "a2c-central")
            steps = (self.deep_steps or self.steps) if deep else self.steps
            if own.get("learner") == "model-based":  # it is meant to need a tenth of the samples
                steps //= 10
            if label in self.skip or (deep and not self.deep_seeds):
                continue
            costly_rounds = own["method"] != "dcc" or "preset" in own  # each ends in new episodes
            config = {
                "methods": {label: own},
                "devices": self.devices if devices is None else devices,
                "seeds": self.seeds[: self.deep_seeds] if deep else self.seeds,
                "problem": {"alpha": alpha},
                "steps": steps,
                "wandb": self.wandb,
                **({"rounds": self.rounds} if self.rounds and costly_rounds else {}),
                **settings,
            }
            cells += plan(config, self.out / "cells", f"{self.out.resolve().name}-{experiment}")
        return cells

    def run(self, folder: str, cells: Sequence[Cell]) -> Comparison:
        """Train those of `cells` that no experiment has, and keep their comparison in `folder`."""
        if not cells:
            raise InputError(f"The experiment {folder} has no method left. Skip fewer.")
        comparison = carry_out(
            cells, self.out / folder, jobs=self.jobs, ray_address=self.ray_address, quiet=self.quiet
        )
        self.failures += [f"{cell.folder}: {cell.error}" for cell in comparison.failed]
        return comparison
