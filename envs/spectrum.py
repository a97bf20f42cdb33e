"""Radios with packet queues that choose among shared, fading channels."""

import itertools
from dataclasses import dataclass
from functools import reduce
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy import sparse

from dcc.arrays import Array
from dcc.envs.sizes import Devices, check_fleet
from dcc.problem.finite import FiniteProblem
from dcc.problem.model import LocalModel
from dcc.problem.resource import LEAST, shared_fields
from dcc.settings import Count, NonNegative, Positive, Seed, Share, configurable

_DELIVERY = np.array([0.3, 0.95])  # the chance that a packet gets out, in a fade and outside one
_FADING = np.array([[0.8, 0.2], [0.1, 0.9]])  # from and to: in a fade, clear
_FADING_START = np.array([1, 2]) / 3


@dataclass(frozen=True)
class CollisionLoss:
    """d(n) = loss * (1 - (1 - collision) ** (n - 1)): concave, and never above `loss`."""

    loss: float
    collision: float

    def __call__(self, load: Array) -> Array:
        return np.asarray(self.loss * (1 - (1 - self.collision) ** np.maximum(load - 1.0, 0.0)))


@configurable
class Spectrum(FiniteProblem):
    """In each step a radio stays idle, or sends the first packet of its queue on one channel.

    It sees which of its own channels are in a fade. A packet that a fade stops stays in the queue.
    One that collides, or that arrives at a full queue, is lost.
    """

    devices: Devices = 20
    """How many radios there are."""

    seed: Seed = 0
    """Decides which of the `arrivals` each radio has."""

    channels: Annotated[int, Field(ge=1, le=8)] = 3
    """How many channels they share."""

    arrivals: Annotated[tuple[Share, ...], Field(min_length=1)] = (0.1, 0.3, 0.5)
    """The chances of a new packet in a step, of which each radio has one."""

    queue: Annotated[int, Field(ge=1, le=1000)] = 8
    """The packets that a radio can hold."""

    collision: Share = 0.8
    """The chance that one other sender on the channel destroys a packet."""

    loss: Positive = 10.0
    """The cost of a lost packet."""

    delay: NonNegative = 0.2
    """The cost of holding one packet for one step."""

    energy: NonNegative = 0.2
    """The cost of sending."""

    capacity: Any = None
    """The most senders in one step: on every channel, or a table by channel's name."""

    background: Any = None
    """The senders from outside, as a list by slot."""

    tariff: Any = None
    """What a unit of load costs besides congestion, as a list by slot."""

    cost_scale: Positive = 1.0
    """A factor on all costs."""

    discount: float = 0.95
    horizon: Count = 100

    def __post_init__(self) -> None:
        rates = np.random.default_rng(self.seed).choice(self.arrivals, self.devices).tolist()
        check_fleet(len(set(rates)), 3 * (self.queue + 1) * 4**self.channels * (self.channels + 1))
        models = {rate: self._radio(rate) for rate in set(rates)}
        channels = [f"channel-{number}" for number in range(1, self.channels + 1)]
        super().__init__(
            [models[rate] for rate in rates],
            names=[f"radio-{number}" for number in range(1, self.devices + 1)],
            actions=["idle", *channels],
            state_fields=["queue", *channels],
            uses=np.eye(1 + self.channels, self.channels, -1),
            congestion=dict.fromkeys(
                channels, CollisionLoss(self.cost_scale * self.loss, self.collision)
            ),
            discount=self.discount,
            horizon=self.horizon,
            **shared_fields(self, Spectrum),
        )

    def options(self) -> dict[str, Any]:
        return {k: v for k, v in super().options().items() if v is not None or k not in LEAST}

    def _radio(self, rate: float) -> LocalModel:
        """A state is the length of the queue, and for each channel 1 if it is clear."""
        states = np.array(list(itertools.product(range(self.queue + 1), *[(0, 1)] * self.channels)))
        held, fades = states[:, 0], 2**self.channels
        sent = np.column_stack([np.zeros(len(held)), _DELIVERY[states[:, 1:]]])  # [S, A]
        sending = np.arange(1 + self.channels) > 0
        fading = np.tile(reduce(np.kron, [_FADING] * self.channels), (self.queue + 1, 1))
        rows = np.arange(sent.size).repeat(fades)
        changes = {-1: sent * (1 - rate), 1: (1 - sent) * rate}
        changes[0] = 1 - changes[-1] - changes[1]
        transitions = sparse.csr_array((sent.size, len(states)))
        for change, chance in changes.items():
            after = np.clip(held + change, 0, self.queue).repeat(len(sending))
            columns = after[:, None] * fades + np.arange(fades)
            chances = chance[:, :, None] * fading[:, None]
            transitions += sparse.coo_array(
                (chances.ravel(), (rows, columns.ravel())), shape=transitions.shape
            )
        overflow = changes[1] * (held == self.queue)[:, None]
        cost = self.delay * held[:, None] + self.energy * sending + self.loss * overflow
        start = _FADING_START[states[:, 1:]].prod(1)
        return LocalModel(
            transitions,
            self.cost_scale * cost,
            start=start / start.sum(),
            legal=~sending | (held > 0)[:, None],
            states=states,
        )
