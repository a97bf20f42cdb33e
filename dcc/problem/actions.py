"""Actions that are not a list of names: vectors of whole numbers, and continuous ones."""

import itertools
import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Generator, Tensor

from dcc.errors import InputError
from dcc.settings import plain

MOST_COMBINATIONS = 4096


class Combinations(NamedTuple):
    """A `MultiDiscrete` space, each of whose vectors is one of the problem's actions."""

    vectors: Tensor  # [A, ...]


class Continuous(NamedTuple):
    """A `Box` of D numbers for each agent, with the action that uses nothing. All are [N, 1, D]."""

    low: Tensor
    high: Tensor
    idle: Tensor

    def of(self, agents: Any) -> "Continuous":
        return Continuous(*(each[agents] for each in self))

    def clipped(self, action: Tensor) -> Tensor:
        return action.float().clamp(self.low, self.high)

    def scaled(self, action: Tensor) -> Tensor:
        """The action [N, B, D] that stands where `action` does in [-1, 1]."""
        return self.clipped(torch.lerp(self.low, self.high, (action + 1) / 2))


Space: TypeAlias = Combinations | Continuous | None


def read_actions(actions: Any, idle: Any, agents: int) -> tuple[tuple[str, ...], Space]:
    """The names and the space of `actions`: names, a Gymnasium space, or a `Box` for each agent."""
    boxes = list(actions) if isinstance(actions, list | tuple) else [actions]
    if boxes and all(hasattr(box, "low") and hasattr(box, "high") for box in boxes):
        space = _continuous(boxes, idle, agents)
        return tuple(f"action-{index}" for index in range(space.low.shape[2])), space
    if idle is not None:
        raise InputError("idle is for continuous actions. Among these, uses tells which are free.")
    if hasattr(actions, "nvec") or type(actions).__name__ == "MultiBinary":
        vectors = combinations(actions)
        return tuple(str(each.tolist()) for each in vectors), Combinations(torch.tensor(vectors))
    if type(actions).__name__ == "Discrete":
        return tuple(f"action-{index}" for index in range(actions.n)), None
    if hasattr(actions, "sample"):
        raise InputError(
            f"actions is {actions!r:.60}, but it should be a list of names, or a Discrete, "
            "MultiDiscrete, MultiBinary or Box space."
        )
    return tuple(plain(actions)), None


def combinations(space: Any) -> Any:
    """All vectors of a `MultiDiscrete` or `MultiBinary` space, the last number changing fastest."""
    counts = np.asarray(getattr(space, "nvec", np.full(space.shape, 2)))
    if (size := math.prod(counts.ravel().tolist())) > MOST_COMBINATIONS:
        raise InputError(
            f"{space!r:.60} has {size:,} combinations, and the limit is {MOST_COMBINATIONS:,}. "
            "Split it among several agents, or make it a Box and round in the environment."
        )
    vectors = np.array(list(itertools.product(*map(range, counts.ravel())))).reshape(
        size, *counts.shape
    )
    return vectors + getattr(space, "start", 0)


def as_given(space: Space, action: Tensor) -> Tensor:
    """`action` [N, B] as the problem's own code takes it."""
    return space.vectors[action] if isinstance(space, Combinations) else action


def random_action(
    space: Space, mask: Tensor, generator: Generator, *, alike: bool = False
) -> Tensor:
    """A legal action for each agent and copy. With `alike`, copies have the same luck."""
    agents, copies, actions = mask.shape
    luck = torch.rand(agents, 1 if alike else copies, actions, generator=generator)
    if isinstance(space, Continuous):  # a third of the numbers lie at a bound
        return space.scaled(3 * luck.expand(mask.shape) - 1.5)
    return ((1 + luck) * mask).argmax(2)


def _continuous(boxes: list[Any], idle: Any, agents: int) -> Continuous:
    if len(boxes) not in (1, agents) or len({np.size(box.low) for box in boxes}) > 1:
        raise InputError(
            f"Give one Box for all, or one of the same size for each of {agents} agents."
        )
    if any(np.asarray(box.low).dtype.kind != "f" for box in boxes):
        raise InputError("The actions are a Box of whole numbers. Make them MultiDiscrete.")
    low, high = (
        np.array([np.ravel(getattr(box, end)) for box in boxes]) for end in ("low", "high")
    )
    if not np.isfinite([low, high]).all():
        raise InputError("The actions are a Box without bounds. Give it a finite low and high.")
    shape = agents, low.shape[1]
    try:
        rest = np.broadcast_to(np.array(0.0 if idle is None else idle, np.float32), shape)
    except (TypeError, ValueError):
        raise InputError(
            f"idle is {idle!r:.60}, but it should be an action of {shape[1]} number(s), or one for "
            "each agent."
        ) from None
    space = Continuous(
        *(torch.tensor(np.broadcast_to(x, shape))[:, None].float() for x in (low, high, rest))
    )
    if not space.clipped(space.idle).equal(space.idle):
        raise InputError(
            f"{'The action 0' if idle is None else f'idle, {idle!r:.60},'} lies outside the Box. "
            "Give the action that uses nothing as idle."
        )
    return space
