"""Time of day: water heaters on a feeder whose other load, tariff and demand go by the hour.

python time_of_day.py
dcc train --problem time_of_day:Heaters
"""

import numpy as np

import dcc

# A day has eight slots of three hours.
DRAWN = [0.05, 0.1, 0.7, 0.3, 0.2, 0.4, 0.7, 0.3]  # the chance that a unit of hot water is used
HOMES = [4, 4, 9, 7, 6, 9, 12, 7]  # kW
PRICE = [0.02, 0.02, 0.06, 0.06, 0.04, 0.06, 0.12, 0.04]  # of a kW for one slot


def heater(drawn: float) -> dcc.LocalModel:
    """One slot's model. The state is the hot water in the tank, and a cold shower costs 2."""
    moves = np.zeros((5, 3, 5))
    for level, added in np.ndindex(5, 3):
        full = min(level + added, 4)
        moves[level, added, full] += 1 - drawn
        moves[level, added, max(full - 1, 0)] += drawn
    cost = 2 * drawn * (np.add.outer(range(5), range(3)) == 0)
    return dcc.LocalModel(moves, cost, states=range(5))


class Heaters(dcc.FiniteProblem):
    def __init__(self, devices: int = 12) -> None:
        self.devices, day = devices, [heater(chance) for chance in DRAWN]
        super().__init__(
            [day] * devices,
            actions=["off", "half", "full"],
            uses=[0, 1.5, 3],  # kW
            capacity=15,
            background=HOMES,
            tariff=PRICE,
        )


if __name__ == "__main__":
    problem = Heaters()
    dcc.check_problem(problem)
    result = dcc.ConstraintCoordinator(problem, "model-based").fit()
    print(f"cost {result.cost:.4f}, bound {result.lower_bound:.4f}")
    print("kW by slot", result.usage.sum((0, 2)).round(1))
