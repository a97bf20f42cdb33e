"""Policies: frozen maps from what agents observe to the probabilities of their actions."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Generator, Tensor, nn

from dcc.agents.local_env import Batch, LocalEnv
from dcc.arrays import Array
from dcc.exact.planning import greedy
from dcc.problem.usage import without_resources


class Policy(nn.Module):
    """The policies of N agents. It needs no learner and no coordinator to act."""

    independent: ClassVar[bool] = True
    """Whether each agent acts on its own observation alone, as exact evaluation assumes."""

    def forward(self, batch: Batch) -> Tensor:
        """Probabilities [N, B, A], with none on an action that `action_mask` forbids."""
        raise NotImplementedError

    @torch.no_grad()
    def predict(self, batch: Batch, generator: Generator | None = None) -> Tensor:
        """Draw one action for each agent and copy, [N, B]."""
        cumulative: Tensor = self(batch).cumsum(-1)
        draw = torch.rand(*cumulative.shape[:-1], 1, generator=generator)
        return (cumulative < (1 - draw) * cumulative[..., -1:]).sum(-1)

    @torch.no_grad()
    def tabulate(self, env: LocalEnv, *, abstain: bool = False) -> Array:
        """Probabilities [N, L, S, A] on a finite problem; with `abstain`, using no resource."""
        policy = Abstaining(self, env.uses) if abstain else self
        slots = [policy(env.every_state(slot)) for slot in range(env.slots)]
        return torch.stack(slots, dim=1).float().numpy()


class TablePolicy(Policy):
    """A table of `probabilities` [N, L, S, A]. What every method returns on a finite problem."""

    probabilities: Tensor

    def __init__(self, probabilities: ArrayLike | Tensor) -> None:
        super().__init__()
        self.register_buffer("probabilities", torch.as_tensor(probabilities).float().contiguous())

    def forward(self, batch: Batch) -> Tensor:
        rows = torch.arange(len(self.probabilities))[:, None]
        mask = batch["action_mask"]
        allowed = self.probabilities[rows, batch["slot"], batch["state"]] * mask
        allowed = torch.where(allowed.sum(-1, keepdim=True) > 0, allowed, mask.float())
        return allowed / allowed.sum(-1, keepdim=True)

    def tabulate(self, env: LocalEnv, *, abstain: bool = False) -> Array:
        return super().tabulate(env, abstain=True) if abstain else self.probabilities.numpy()


class GreedyPolicy(Policy):
    """The legal action of least cost-to-go, from a table of `values` [N, L, S, A]."""

    values: Tensor

    def __init__(self, values: ArrayLike | Tensor) -> None:
        super().__init__()
        # NumPy here and in `tabulate`: PyTorch would wake threads, which then spin for a while on
        # the cores that compiled loops are about to need.
        table = np.array(torch.as_tensor(values).numpy(force=True), np.float32, order="C")
        self.register_buffer("values", torch.from_numpy(table))

    def forward(self, batch: Batch) -> Tensor:
        rows = torch.arange(len(self.values))[:, None]
        values = self.values[rows, batch["slot"], batch["state"]]
        best = values.masked_fill(~batch["action_mask"], torch.inf).argmin(-1)
        return torch.eye(values.shape[-1])[best]

    def tabulate(self, env: LocalEnv, *, abstain: bool = False) -> Array:
        allowed = env.model.tables.legal[env.model.kind[env.agents]]
        if abstain:
            allowed = without_resources(allowed, env.usage.using)
        return np.asarray(greedy(self.values.numpy(), allowed))


class Abstaining(Policy):
    """`policy`, with actions that use a resource masked wherever another action is legal."""

    using: Tensor

    def __init__(self, policy: Policy, uses: Tensor) -> None:
        super().__init__()
        self.policy = policy
        self.register_buffer("using", uses.sum(-1)[:, None] > 0)

    def forward(self, batch: Batch) -> Tensor:
        mask = without_resources(batch["action_mask"], self.using)
        probabilities: Tensor = self.policy({**batch, "action_mask": mask})
        return probabilities


class Blend(Policy):
    """In every step, each agent follows one of `policies`, drawn by its `weights` [N, P]."""

    weights: Tensor

    def __init__(self, policies: Sequence[Policy], weights: ArrayLike) -> None:
        super().__init__()
        self.policies = nn.ModuleList(policies)
        self.register_buffer("weights", torch.tensor(np.asarray(weights), dtype=torch.float32))

    def forward(self, batch: Batch) -> Tensor:
        each = torch.stack([policy(batch) for policy in self.policies], dim=-1)
        return (each * self.weights[:, None, None]).sum(-1)


class Joined(Policy):
    """One fleet's policy, made of `policies` for the groups at the fleet positions `groups`."""

    def __init__(self, policies: Sequence[Policy], groups: Sequence[Array]) -> None:
        super().__init__()
        self.policies = nn.ModuleList(policies)
        self.groups = [group.tolist() for group in groups]
        self._order = np.argsort(np.concatenate(groups)).tolist()

    def forward(self, batch: Batch) -> Tensor:
        parts = [
            policy({key: value[rows] for key, value in batch.items()})
            for policy, rows in zip(self.policies, self.groups, strict=True)
        ]
        return torch.cat(parts)[self._order]
