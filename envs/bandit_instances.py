"""Published restless bandits. An arm's actions are 0, idle, and 1, active."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcc.arrays import Array


class Instance(NamedTuple):
    """One arm, and the share of all arms that may be active in a step."""

    transitions: Array  # [S, 2, S]
    rewards: Array  # [S, 2]
    active: float
    states: Array | None = None


def three_state() -> Instance:
    """Gast, Gaujal and Yan's arm, on which index policies cycle."""
    idle = [
        [0.02232142, 0.10229283, 0.87538575],
        [0.03426605, 0.17175704, 0.79397691],
        [0.52324756, 0.45523298, 0.02151947],
    ]
    active = [
        [0.14874601, 0.30435809, 0.54689589],
        [0.56845754, 0.41117331, 0.02036915],
        [0.25265570, 0.27310439, 0.47423990],
    ]
    transitions = np.stack([idle, active], axis=1)
    rewards = np.column_stack([np.zeros(3), [0.37401552, 0.11740814, 0.07866135]])
    return Instance(transitions / transitions.sum(2, keepdims=True), rewards, 0.4)


def conveyor() -> Instance:
    """Hong, Xie, Chen and Wang's ring. The right action may move an arm on, the wrong one back."""
    s, stay = np.arange(8), np.eye(8)
    back = np.array([0, 1, 0.48, 0.47, 0.46, 0.45, 0.44, 0.43])[:, None]
    right, wrong = 0.9 * stay + 0.1 * stay[(s + 1) % 8], (1 - back) * stay + back * stay[s - 1]
    rewards = np.zeros((8, 2))
    rewards[7, 0], rewards[0, 1] = 0.1, 1 / 300
    return Instance(_by_action(s < 4, right, wrong), rewards, 0.5)


def non_sa() -> Instance:
    """Their arm without synchronisation. One wrong action sends it back to the start."""
    s, to = np.arange(8), np.eye(8)
    right = np.vstack([to[1:7], (to[7] + to[4]) / 2, to[6]])
    is_right = np.column_stack([s == 6, s != 6])
    return Instance(_by_action(s != 6, right, to[0 * s]), 1.0 * is_right * (s >= 4)[:, None], 0.6)


def circular() -> Instance:
    """Four states in a ring. An active arm may move up, and an idle one down."""
    stay = np.eye(4)
    transitions = np.stack([stay + np.roll(stay, step, axis=1) for step in (-1, 1)], axis=1) / 2
    return Instance(transitions, np.array([[-1.0], [0], [0], [1]]).repeat(2, axis=1), 0.2)


def deadline() -> Instance:
    """Yu, Xu and Tong's charging spot. A state is the steps and the work left, or (0, 0)."""
    states = np.array([(0, 0), *((steps, work) for steps in range(1, 13) for work in range(10))])
    (steps, work), size = states.T, len(states)
    arrival = np.where(steps == 0, 0.3, 0.7 / (12 * 9) * (work > 0))
    transitions, rewards = np.zeros((size, 2, size)), np.zeros((size, 2))
    for action in (0, 1):
        left = np.maximum(work - action, 0)
        rewards[:, action] = 0.5 * (work - left) - 0.2 * left**2 * (steps == 1)
        following = np.eye(size)[(1 + 10 * (steps - 2) + left).clip(0)]
        transitions[:, action] = np.where(steps[:, None] > 1, following, arrival)
    return Instance(transitions, rewards, 0.25, states)


INSTANCES: dict[str, Callable[[], Instance]] = {
    "three-state": three_state,
    "conveyor": conveyor,
    "non-sa": non_sa,
    "circular": circular,
    "deadline": deadline,
}


def _by_action(active_is_right: Array, right: Array, wrong: Array) -> Array:
    rows = [np.where(active_is_right[:, None] == action, right, wrong) for action in (0, 1)]
    return np.stack(rows, axis=1)
