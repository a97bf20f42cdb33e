"""The figures of each event, under the names that the metrics file and W&B share."""

import math
from typing import Any

import numpy as np

from dcc.arrays import Array
from dcc.problem.clock import Clock
from dcc.training.events import LearnEvent, MultiplierEvent, RoundEvent

Row = dict[str, Any]


def learn_row(event: LearnEvent) -> Row:
    figures = {"learning_steps": int(event.learning_steps), "metrics": learner_means(event)}
    return {"event": "learn", "round": event.round, **figures}


def multiplier_row(event: MultiplierEvent, clock: Clock) -> Row:
    figures = {"iteration": event.iteration, **multiplier_means(event, clock)}
    return {"event": "multipliers", "round": event.round, **figures}


def round_row(event: RoundEvent, clock: Clock) -> Row:
    figures = {**round_numbers(event), **round_arrays(event, clock)}
    return {"event": "round", "round": event.round, **figures}


def learner_means(event: LearnEvent) -> dict[str, float | None]:
    """Each of the learners' figures, as a mean over the agents whose learner has it."""
    known = {name: values[np.isfinite(values)] for name, values in event.metrics.items()}
    return {name: float(values.mean()) if values.size else None for name, values in known.items()}


def multiplier_means(event: MultiplierEvent, clock: Clock) -> dict[str, float | None]:
    """Means over agents, slots and resources, and the worst violation of any budget."""
    names = "price", "usage", "violation", "multipliers"
    means = {name: finite(clock.overall(getattr(event, name)).mean()) for name in names}
    return means | {"max_violation": finite(event.violation.max())}


def round_numbers(event: RoundEvent) -> dict[str, float | None]:
    """What a round says of the whole fleet."""
    costs = "cost", "estimated_cost", "surrogate_cost", "lower_bound"
    return {
        "learning_steps": int(event.learning_steps),
        "evaluation_steps": int(event.evaluation_steps),
        **{name: finite(getattr(event, name)) for name in costs},
    }


def round_arrays(event: RoundEvent, clock: Clock) -> dict[str, Array | None]:
    """What a round says of each agent, over all slots, [N, K]."""
    arrays = {name: getattr(event, name) for name in ("theta", "usage", "multipliers", "gradient")}
    return {name: None if each is None else clock.overall(each) for name, each in arrays.items()}


def finite(number: float | None) -> float | None:
    """`number`, or None where JSON has no way to write it."""
    return float(number) if number is not None and math.isfinite(number) else None
