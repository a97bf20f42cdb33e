"""What each part of DCC adds to the one before, on fleets that none was tuned on.

Every row has `q-learning`, the same samples, and keeps the best policies that it has seen.
Refinement includes the reallocation between its passes.
"""

import argparse
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.peers.common import NEW_SEED
from dcc import ConstraintCoordinator
from dcc.coordination import selection
from dcc.envs import TaskOffloading
from dcc.intervals import half_width

# Each row: the row that it builds on, and its settings.
ROWS: dict[str, tuple[str | None, dict[str, Any]]] = {
    "mean-field pricing": (None, {"pricing": "mean-field", "refinements": 0, "mixed": False}),
    "expected pricing": ("mean-field pricing", {"refinements": 0, "mixed": False}),
    "mixtures": ("expected pricing", {"refinements": 0}),
    "refinement": ("mixtures", {}),
    "12 slots": ("refinement", {"slots": 12}),
    "bids": ("refinement", {"admission": "bids"}),
}


def run(problem: TaskOffloading, seed: int, mixed: bool = True, **settings: Any) -> list[float]:
    """The cost and its gap. If not `mixed`, a round offers its last greedy policy as it is."""
    trainer = ConstraintCoordinator(problem, seed=seed, **settings)

    def last_iterate(reports: Sequence[Any], *_: Any) -> Any:
        return np.eye(len(reports))[[trainer.settings.iterations - 1] * problem.n_agents]

    def unenforced(pool: Any, report: Any, *_: Any) -> Any:
        return report

    with ExitStack() as patches:
        if not mixed:
            patches.enter_context(mock.patch.object(selection, "mixture_weights", last_iterate))
            patches.enter_context(mock.patch.object(selection, "enforce_budgets", unenforced))
        result = trainer.fit()
    return [result.cost, result.gap]


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fleets", type=int, default=15)
    parser.add_argument("--devices", type=int, default=20)
    parser.add_argument("--alphas", type=float, nargs="+", default=[1, 2])
    flags = parser.parse_args(argv)
    seeds = range(NEW_SEED, NEW_SEED + flags.fleets)
    for alpha in flags.alphas:
        print(f"alpha = {alpha:<14g}cost     gap   change in cost, with its 95% interval")
        fleets = {seed: TaskOffloading.random(flags.devices, seed, alpha=alpha) for seed in seeds}
        costs = {}
        for name, (before, settings) in ROWS.items():
            runs = [run(problem, seed, **settings) for seed, problem in fleets.items()]
            costs[name], gaps = np.transpose(runs)
            line = f"{name:20}{costs[name].mean():6.3f}{gaps.mean():8.1%}"
            if before is not None:
                change = costs[name] / costs[before] - 1
                line += f"{change.mean():+9.2%} +/- {half_width(change):.2%} from {before}"
            print(line, flush=True)
