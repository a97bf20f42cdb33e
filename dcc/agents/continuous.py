"""Policies for continuous actions, and the choice between those and their discrete twins."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from dcc.agents.chance import rand
from dcc.agents.local_env import Batch, LocalEnv
from dcc.agents.policy import Abstaining, Blend, Joined, Policy, Sparing, answer, copied
from dcc.arrays import Array


class ContinuousPolicy(Policy):
    """The policies of N agents whose action is A numbers in a `Box`."""

    def forward(self, batch: Batch) -> Tensor:
        """The actions themselves, [N, B, A]: the likeliest, if `predict` draws them."""
        raise NotImplementedError

    @torch.no_grad()
    def predict(self, batch: Batch, generator: Generator | None = None) -> Tensor:
        return answer(self, batch)


class Idle(ContinuousPolicy):
    """Always the `action` [N, 1, A] that uses nothing."""

    action: Tensor

    def __init__(self, action: Tensor) -> None:
        super().__init__()
        self.register_buffer("action", action.clone())

    def forward(self, batch: Batch) -> Tensor:
        return self.action * torch.ones_like(batch["slot"])[..., None]

    def built_for(self) -> dict[str, int]:
        return {"agents": len(self.action), "actions": self.action.shape[2]}


class ContinuousBlend(Blend, ContinuousPolicy):
    """A `Blend` draws one part's action. Their mean would be none of theirs."""

    def forward(self, batch: Batch) -> Tensor:
        return _of_parts(candidates(self, batch)[0], self.weights.argmax(1, keepdim=True))

    @torch.no_grad()
    def predict(self, batch: Batch, generator: Generator | None = None) -> Tensor:
        each = [cast(Policy, policy).predict(batch, generator) for policy in self.policies]
        cumulative, draw = self.weights.cumsum(1), rand(*each[0].shape[:2], generator=generator)
        drawn = torch.searchsorted(cumulative, (1 - draw) * cumulative[:, -1:])
        return _of_parts(torch.stack(each, dim=2), drawn)

    def built_for(self) -> dict[str, int]:
        return max((cast(Policy, policy).built_for() for policy in self.policies), key=len)


class ContinuousJoined(Joined, ContinuousPolicy):
    def predict(self, batch: Batch, generator: Generator | None = None) -> Tensor:
        parts = [
            cast(Policy, policy).predict({key: x[rows] for key, x in batch.items()}, generator)
            for policy, rows in zip(self.policies, self.groups, strict=True)
        ]
        return torch.cat(parts)[self._order]


def candidates(policy: Any, batch: Batch) -> tuple[Tensor, Tensor]:
    """The actions [N, B, P, A] among which each agent draws, and its weights [N, P] for them."""
    if isinstance(policy, Blend):
        return torch.stack([part(copied(batch)) for part in policy.policies], dim=2), policy.weights
    if not isinstance(policy, Joined):
        return policy(batch)[:, :, None], torch.ones(len(batch["slot"]), 1)
    pairs = zip(policy.policies, policy.groups, strict=True)
    parts = [candidates(part, {key: x[rows] for key, x in batch.items()}) for part, rows in pairs]
    most = max(weights.shape[1] for _, weights in parts)
    actions = torch.cat([pad(a, (0, 0, 0, most - a.shape[2])) for a, _ in parts])
    weights = torch.cat([pad(w, (0, most - w.shape[1])) for _, w in parts])
    return actions[policy._order], weights[policy._order]


def blended(policies: Sequence[Policy], weights: Any) -> Blend:
    return (ContinuousBlend if isinstance(policies[0], ContinuousPolicy) else Blend)(
        policies, weights
    )


def joined(policies: Sequence[Policy], groups: Sequence[Array]) -> Joined:
    continuous = isinstance(policies[0], ContinuousPolicy)
    return (ContinuousJoined if continuous else Joined)(policies, groups)


def abstaining(policy: Policy, env: LocalEnv, but_for: int | None = None) -> Policy:
    """`policy`, using as little as it can. It may still use the resource `but_for`."""
    if env.box is not None:
        return Idle(env.box.idle) if but_for is None else policy
    if env.usage.is_unit:
        allowed = False if but_for is None else env.uses[..., but_for, None] > 0
        return Abstaining(policy, env.uses * (allowed == 0))
    return Sparing(policy, env.uses * torch.tensor([k != but_for for k in range(env.n_resources)]))


def _of_parts(actions: Tensor, part: Tensor) -> Tensor:
    """From `actions` [N, B, P, A], those of each `part` [N, B or 1]."""
    index = part[..., None, None].expand(*actions.shape[:2], 1, actions.shape[3])
    return actions.gather(2, index)[:, :, 0]
