"""The reference fleets, and their values from a separate exact implementation."""

import json
from pathlib import Path

from dcc.envs import TaskOffloading

ROOT = Path(__file__).parent.parent
FLEETS = ROOT / "examples" / "fleets"
REFERENCE = json.loads((ROOT / "tests" / "data" / "reference.json").read_text())
CASES = [(case["fleet"].removesuffix(".csv"), case["alpha"]) for case in REFERENCE["fleets"]]


def fleet(name="fleet-10", alpha=1, **settings):
    return TaskOffloading.from_csv(FLEETS / f"{name}.csv", alpha=alpha, **settings)


def figures(name="fleet-10", alpha=1):
    case = REFERENCE["fleets"][CASES.index((name, alpha))]
    return case["exact"] | case["best_found"]
