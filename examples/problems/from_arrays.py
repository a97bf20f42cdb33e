"""A problem from tables: machines that wear out and share one repair crew.

python from_arrays.py
dcc train --problem from_arrays:Workshop --devices 12
"""

import numpy as np
from scipy import sparse

import dcc

WEAR = np.arange(8)  # the states


def machine(wear_rate: float) -> dcc.LocalModel:
    """One [S, S] matrix for each action. Either may be dense or sparse."""
    run = sparse.diags_array([1 - wear_rate, wear_rate], offsets=[0, 1], shape=(8, 8)).tolil()
    run[-1, -1] = 1.0
    repair = np.zeros((8, 8))
    repair[:, 0] = 1.0
    return dcc.LocalModel(
        [run, repair],
        cost=np.column_stack([0.5 * WEAR, np.full(8, 1.0)]),
        legal=np.column_stack([WEAR >= 0, WEAR > 0]),
        states=WEAR,
    )


class Workshop(dcc.FiniteProblem):
    def __init__(self, devices: int = 12) -> None:
        self.devices = devices  # kept under its own name, so that a run folder can store it
        sturdy, frail = machine(0.2), machine(0.5)
        super().__init__(
            [frail if number % 2 else sturdy for number in range(devices)],
            actions=["run", "repair"],
            state_fields=["wear"],
            uses=[0, 1],
            congestion={"crew": dcc.PowerCongestion(alpha=1.0)},
        )


if __name__ == "__main__":
    problem = Workshop()
    dcc.check_problem(problem)
    result = dcc.ConstraintCoordinator(problem, "model-based").fit()
    print(f"cost {result.cost:.3f}, bound {result.lower_bound:.3f}, never {result.never_cost:.3f}")
