"""The true cost that the tabular learners reach on the reference cases, as a mean over seeds."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dcc import ConstraintCoordinator
from dcc.envs import Device, TaskOffloading, Uniform

ROOT = Path(__file__).parents[1]

# Each row: its settings, and the reference figure that it is held against.
ROWS: dict[str, tuple[dict[str, Any], str]] = {
    "q-learning": ({}, "expected_cost"),
    "q-learning, multiplier": ({"gradient": "multiplier"}, "expected_cost"),
    "q-learning, no refinement": ({"refinements": 0}, "expected_cost"),
    "q-learning, mean-field": ({"pricing": "mean-field"}, "mean_field_cost"),
    "q-learning, mean-field, multiplier": (
        {"pricing": "mean-field", "gradient": "multiplier"},
        "mean_field_cost",
    ),
    "model-based": ({"learner": "model-based"}, "expected_cost"),
    "model-based, 30% of reports lost": (
        {"learner": "model-based", "missing": 0.3},
        "expected_cost",
    ),
    "model-based, 12 slots": ({"learner": "model-based", "slots": 12}, "slots_12_cost"),
}


def cases() -> dict[str, tuple[TaskOffloading, dict[str, float]]]:
    """The problems, each with its figures. Those of the identical devices come from `exact`."""
    found = {}
    for case in json.loads((ROOT / "tests/data/reference.json").read_text())["fleets"]:
        path, alpha = ROOT / "examples/fleets" / case["fleet"], case["alpha"]
        found[f"{path.stem}:{alpha}"] = (
            TaskOffloading.from_csv(path, alpha=alpha),
            case["best_found"],
        )
    alike = TaskOffloading(
        [Device(f"d{i}", Uniform(0, 2), Uniform(1, 7)) for i in range(16)], alpha=2
    )
    planned = {
        "expected_cost": {},
        "mean_field_cost": {"pricing": "mean-field"},
        "slots_12_cost": {"slots": 12},
    }
    figures = {
        key: ConstraintCoordinator(alike, "exact", **s).fit().cost for key, s in planned.items()
    }
    return found | {"identical-16:2": (alike, figures)}


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rows", nargs="+", default=list(ROWS), choices=ROWS, metavar="ROW")
    arguments = parser.parse_args(argv)
    problems = cases()
    print(f"{'':36}{'case':16}  cost  reference  difference  gap to bound  long run  over budget")
    for row in arguments.rows:
        settings, key = ROWS[row]
        for name, (problem, figures) in problems.items():
            results = [
                ConstraintCoordinator(problem, seed=seed, **settings).fit()
                for seed in range(arguments.seeds)
            ]
            cost, gap, long_run = np.mean([(r.cost, r.gap, r.long_run_cost) for r in results], 0)
            excess = max(r.clock.overall(r.usage - r.theta).max() for r in results)
            # Under expected pricing a policy may get its own usage as its budget, and cannot fail.
            held = f"{excess:13.4f}" if settings.get("pricing") == "mean-field" else ""
            print(
                f"{row:36}{name:16}{cost:6.3f}{figures[key]:11.3f}{cost / figures[key] - 1:+12.1%}"
                f"{gap:14.1%}{long_run:10.3f}{held}",
                flush=True,
            )
