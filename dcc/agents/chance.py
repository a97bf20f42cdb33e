"""Random numbers by agent, so that an agent draws the same ones in any group."""

import math
from typing import Self

import numpy as np
import torch
from torch import Generator, Tensor

from dcc.arrays import Array
from dcc.compiling import compiled
from dcc.seeding import agent_streams, uniform


class AgentGenerator(Generator):
    """A generator with a stream for each of the fleet positions `agents`, besides its own."""

    def __new__(cls, seed: int, agents: Array) -> Self:
        return super().__new__(cls)

    def __init__(self, seed: int, agents: Array) -> None:
        self.manual_seed(seed)
        self.streams = agent_streams(seed, agents)


def rand(*shape: int, generator: Generator | None) -> Tensor:
    """As `torch.rand`, for a `shape` [N, ...]: from the agents' streams, if there are any."""
    if not isinstance(generator, AgentGenerator) or len(generator.streams) != shape[0]:
        return torch.rand(*shape, generator=generator)
    return torch.from_numpy(_draw(generator.streams, math.prod(shape[1:]))).reshape(shape)


def randn(*shape: int, generator: Generator | None) -> Tensor:
    if not isinstance(generator, AgentGenerator):
        return torch.randn(*shape, generator=generator)
    return torch.special.ndtri(rand(*shape, generator=generator).double() + 2**-25).float()


@compiled()
def _draw(streams: Array, count: int) -> Array:
    draws = np.empty((len(streams), count), np.float32)
    for agent in range(len(streams)):
        for at in range(count):
            streams[agent], draw = uniform(streams[agent])
            draws[agent, at] = math.floor(draw * 2**24) / 2**24  # rounding could give 1
    return draws
