"""Random streams that are derived rather than carried along.

Every use of chance takes its seed from the run's seed and from where in the run it happens.
So a checkpoint holds no generator, and an agent draws the same numbers on any thread or worker.
"""

import hashlib

import numpy as np
from numba import njit

from dcc.arrays import Array
from dcc.compiling import compiled

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def derive_seed(*path: int | str) -> int:
    """A 63-bit seed for the place that `path` names, such as `(seed, "learn", round)`."""
    digest = hashlib.blake2b("/".join(map(str, path)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


@njit(inline="always")
def _scramble(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@njit(inline="always")
def substream(stream: np.uint64, index: int) -> np.uint64:
    """The `index`-th stream below `stream`, for compiled loops."""
    return _scramble(_scramble(stream) + _GOLDEN * np.uint64(index + 1))


@njit(inline="always")
def uniform(stream: np.uint64) -> tuple[np.uint64, float]:
    """One SplitMix64 step: the advanced stream and a number in [0, 1)."""
    stream += _GOLDEN
    return stream, float(np.int64(_scramble(stream) >> np.uint64(11))) * 2.0**-53


@compiled()
def agent_streams(seed: int, agents: Array) -> Array:
    """One stream for each of the fleet positions `agents`."""
    streams = np.empty(len(agents), np.uint64)
    for row, agent in enumerate(agents):
        streams[row] = substream(np.uint64(seed), agent)
    return streams
