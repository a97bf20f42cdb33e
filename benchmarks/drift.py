"""What it costs when some devices' step counters are one slot early or late."""

import argparse
from collections.abc import Sequence

import numpy as np

from benchmarks.quality import ROOT
from dcc import ConstraintCoordinator, evaluate
from dcc.envs import TaskOffloading
from dcc.joint.drift import with_drift

SHARES = (0.0, 0.1, 0.25, 0.5, 1.0)


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10, help="of the devices that drift")
    draws = range(parser.parse_args(argv).draws)
    print("alpha  criterion   " + "".join(f"{share:8.0%}" for share in SHARES) + "  no slots")
    for alpha in (1, 2):
        problem = TaskOffloading.from_csv(ROOT / "examples/fleets/fleet-20.csv", alpha=alpha)
        slotted, plain = (
            ConstraintCoordinator(problem, "model-based", slots=slots).fit().policy
            for slots in (12, 1)
        )
        for criterion in ("discounted", "average"):
            fleets = [[with_drift(slotted, share, draw) for draw in draws] for share in SHARES]
            costs = [
                np.mean(
                    [evaluate(problem, policy, criterion=criterion).cost for policy in policies]
                )
                for policies in [*fleets, [plain]]
            ]
            print(
                f"{alpha:5}  {criterion:12}" + "".join(f"{cost:8.3f}" for cost in costs), flush=True
            )
