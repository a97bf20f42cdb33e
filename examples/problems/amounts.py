"""Amounts that depend on the state: uploads that hold a shared link until they are done.

python amounts.py
dcc train --problem amounts:Uploads --capacity 6
"""

import numpy as np

import dcc

RATES = np.array([0.0, 1.0, 2.5])  # the bandwidth of waiting, and of a slow and a fast upload


def camera(events: float) -> dcc.LocalModel:
    """It is idle, has a clip, or uploads one slowly or fast. An upload cannot be stopped."""
    moves, legal = np.zeros((4, 3, 4)), np.zeros((4, 3), bool)
    legal[:, 0] = legal[1] = True
    moves[0, 0, :2] = 1 - events, events
    moves[1] = np.eye(4)[1:]
    moves[2, 0, [0, 2]], moves[3, 0, [0, 3]] = (0.3, 0.7), (0.6, 0.4)
    uses = np.zeros((4, 3))  # by state and action
    uses[1], uses[2:, 0] = RATES, RATES[1:]
    return dcc.LocalModel(moves, [0, 1, 1, 1], start=[0.5, 0.5, 0, 0], legal=legal, uses=uses)


class Uploads(dcc.FiniteProblem):
    def __init__(self, devices: int = 10, capacity: float | None = None) -> None:
        self.devices, kinds = devices, [camera(0.1), camera(0.3)]
        super().__init__(
            [kinds[number % 2] for number in range(devices)],
            actions=["wait", "slow", "fast"],
            congestion={"link": lambda load: 0.002 * load**2},
            capacity=capacity,
        )


if __name__ == "__main__":
    problem = Uploads(capacity=6)
    dcc.check_problem(problem)
    result = dcc.ConstraintCoordinator(problem, "model-based").fit()
    print(f"cost {result.cost:.4f}, bound {result.lower_bound:.4f}, peak {result.loads.peak}")
