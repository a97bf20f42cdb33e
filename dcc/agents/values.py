"""Action values, from which agents bid. A module of them maps a batch to costs-to-go [N, B, A]."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import Batch, LocalEnv
from dcc.agents.policy import copied
from dcc.arrays import Array
from dcc.errors import InputError, require_finite
from dcc.exact.planning import UNKNOWN
from dcc.problem.slots import repeated


class ValueTable(nn.Module):
    """A table of `values` [N, L, S, A]."""

    values: Tensor

    def __init__(self, values: ArrayLike | Tensor) -> None:
        super().__init__()
        self.register_buffer("values", torch.as_tensor(values, dtype=torch.float32).contiguous())

    def forward(self, batch: Batch) -> Tensor:
        return self.values[torch.arange(len(self.values))[:, None], batch["slot"], batch["state"]]


@torch.no_grad()
def checked_values(learner: LocalLearner, env: LocalEnv, price: Array) -> nn.Module:
    """What the learner bids from at `price` [N, L, K]: on a finite problem, a `ValueTable`."""
    given: Any = learner.bid_values(torch.tensor(price, dtype=torch.float32))
    subject = f"{type(learner).__name__}.bid_values"
    if not env.is_finite:
        if not isinstance(given, nn.Module):
            raise InputError(f"{subject} must return an nn.Module on a problem that is not finite.")
        batch = env.with_uses(env.start(copies=5, seed=0).batch)
        _legal_values(subject, env, given(copied(batch)), batch["action_mask"].numpy())
        return given
    legal = repeated(env.model.legal(env.agents, env.slots), env.slots, axis=1)
    if isinstance(given, nn.Module):
        slots = (given(env.with_uses(env.every_state(slot))) for slot in range(env.slots))
        pairs = zip(slots, legal.swapaxes(0, 1), strict=True)
        given = np.stack([_legal_values(subject, env, *pair) for pair in pairs], axis=1)
    values = _legal_values(subject, env, given, legal)
    # Only differences within a state count, and single precision keeps those.
    least = values.min(-1, keepdims=True)
    return ValueTable(np.where(values < UNKNOWN / 2, values - least, UNKNOWN))


def _legal_values(subject: str, env: LocalEnv, given: Any, legal: Array) -> Array:
    values = given.double().numpy(force=True) if isinstance(given, Tensor) else np.asarray(given)
    if values.shape != legal.shape or values.dtype.kind not in "fiu":
        axes = "slots, states" if legal.ndim == 4 else "copies"
        raise InputError(
            f"{subject} gives {list(values.shape) if values.ndim else repr(given)[:40]}, but "
            f"should give costs of shape [agents, {axes}, actions] = {list(legal.shape)}."
        )
    values = np.where(legal, np.minimum(values.astype(float), UNKNOWN), UNKNOWN)
    require_finite(values, "value of an action", env.names)
    return values
