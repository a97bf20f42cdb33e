"""Whether environments still work in forked processes, which lack their parent's threads."""

import multiprocessing
import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch

from dcc.arrays import Array
from dcc.envs.gym_batch import GymBatch, Layout
from dcc.envs.gym_workers import SpreadBatch, Workers
from dcc.errors import TrainingError

_STEPS = 6
_PATIENCE = 10.0  # seconds for an answer, and as many times what making and trying all took here


def fault_of_forks(layout: Layout, workers: Workers) -> str | None:
    """What goes wrong on `workers` in a few steps of each kind that work here, if anything."""
    start = time.perf_counter()
    with _keeping_global_generators():  # since timing decides when the trial comes
        here = _played(layout, partial(GymBatch, layout))
    seconds = time.perf_counter() - start + sum(kind.seconds_to_make for kind in layout.kinds)
    patience = _PATIENCE * (1 + seconds)
    try:
        there = _played(layout, partial(SpreadBatch, workers, patience=patience))
    except multiprocessing.TimeoutError:
        return f"gave no answer in {patience:.0f} s"
    except TrainingError:
        return "ended their process"
    except Exception as error:
        workers.kill()
        return f"raised {error!r:.80}"
    same = np.array_equal(here, there, equal_nan=True)
    return None if same else "gave other results for the same seed, as one does that ignores it"


@contextmanager
def _keeping_global_generators() -> Iterator[None]:
    pythons, numpys = random.getstate(), np.random.get_state()
    with torch.random.fork_rng(devices=[]):
        yield
    random.setstate(pythons)
    np.random.set_state(numpys)


def _played(layout: Layout, start: Callable[[Array], GymBatch | SpreadBatch]) -> Array:
    """All that is seen under random actions, which are the same each time."""
    kinds, rng, seen = np.arange(len(layout.kinds)), np.random.default_rng(0), []
    batch = start(np.column_stack([kinds, kinds]))  # their numbers are their seeds too
    for _ in range(_STEPS):
        mask = batch.seen["action_mask"]
        draws = rng.uniform(-1, 1, mask.shape)
        batch.step(draws if layout.kinds[0].is_continuous else (draws + 2 * mask).argmax(1))
        seen.append(np.hstack([*batch.seen.values()]))
        batch.reset(batch.seen["outcome"][:, 1:].sum(1) > 0)
    return np.stack(seen)
