"""Policies: frozen maps from what agents observe to the probabilities of their actions."""

from collections.abc import Sequence
from typing import ClassVar, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Generator, Tensor, nn

from dcc.agents.chance import rand
from dcc.agents.local_env import Batch, LocalEnv
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.exact.planning import greedy
from dcc.problem.slots import repeated
from dcc.problem.usage import sparing, without_resources


class Policy(nn.Module):
    """The policies of N agents. It needs no learner and no coordinator to act."""

    independent: ClassVar[bool] = True
    """Whether each agent acts on its own observation alone, as exact evaluation assumes."""

    def forward(self, batch: Batch) -> Tensor:
        """Probabilities [N, B, A], with none on an action that `action_mask` forbids."""
        raise NotImplementedError

    def built_for(self) -> dict[str, int]:
        """Its numbers of "agents", "slots", "states", "features" and "actions", where it knows."""
        return {}

    @torch.no_grad()
    def predict(self, batch: Batch, generator: Generator | None = None) -> Tensor:
        """Draw one action for each agent and copy, [N, B]."""
        cumulative = answer(self, batch).cumsum(-1)
        draw = rand(*cumulative.shape[:-1], 1, generator=generator)
        return (cumulative < (1 - draw) * cumulative[..., -1:]).sum(-1)

    @torch.no_grad()
    def tabulate(self, env: LocalEnv, *, abstain: bool = False) -> Array:
        """Probabilities [N, L, S, A] on a finite problem; with `abstain`, using no resource."""
        batches = map(env.every_state, range(env.slots))
        if abstain:
            masks = repeated(_allowed(env, abstain), env.slots, axis=1).swapaxes(0, 1)
            batches = map(_masked, batches, map(torch.from_numpy, masks))
        slots = [self(batch).clone() for batch in batches]
        return torch.stack(slots, dim=1).float().numpy()


class TablePolicy(Policy):
    """A table of `probabilities` [N, L, S, A]. What every method returns on a finite problem."""

    probabilities: Tensor

    def __init__(self, probabilities: ArrayLike | Tensor) -> None:
        super().__init__()
        self.register_buffer("probabilities", _own_table(probabilities))

    @classmethod
    def _keeping(cls, table: Array) -> "TablePolicy":
        """Without a copy of a large `table`, which nobody else has."""
        policy = cls(table[:1])
        policy.probabilities = torch.from_numpy(table.astype(np.float32, copy=False))
        return policy

    def forward(self, batch: Batch) -> Tensor:
        rows = torch.arange(len(self.probabilities))[:, None]
        mask = batch["action_mask"]
        allowed = self.probabilities[rows, batch["slot"], batch["state"]] * mask
        allowed = torch.where(allowed.sum(-1, keepdim=True) > 0, allowed, mask.float())
        return allowed / allowed.sum(-1, keepdim=True)

    def built_for(self) -> dict[str, int]:
        return _table_sizes(self.probabilities)

    def tabulate(self, env: LocalEnv, *, abstain: bool = False) -> Array:
        return super().tabulate(env, abstain=True) if abstain else self.probabilities.numpy()


class GreedyPolicy(Policy):
    """The legal action of least cost-to-go, from a table of `values` [N, L, S, A]."""

    values: Tensor

    def __init__(self, values: ArrayLike | Tensor) -> None:
        super().__init__()
        self.register_buffer("values", _own_table(values))

    def forward(self, batch: Batch) -> Tensor:
        rows = torch.arange(len(self.values))[:, None]
        values = self.values[rows, batch["slot"], batch["state"]]
        best = values.masked_fill(~batch["action_mask"], torch.inf).argmin(-1)
        return torch.eye(values.shape[-1])[best]

    def built_for(self) -> dict[str, int]:
        return _table_sizes(self.values)

    def tabulate(self, env: LocalEnv, *, abstain: bool = False) -> Array:
        return np.asarray(greedy(self.values.numpy(), _allowed(env, abstain)))


class Abstaining(Policy):
    """`policy`, with actions that use a resource masked wherever another action is legal."""

    using: Tensor

    def __init__(self, policy: Policy, uses: Tensor) -> None:
        super().__init__()
        self.policy = policy
        self.register_buffer("using", uses.sum(-1)[:, None] > 0)

    def forward(self, batch: Batch) -> Tensor:
        mask = without_resources(batch["action_mask"], self.using)
        probabilities: Tensor = self.policy(_masked(batch, mask))
        return probabilities

    def built_for(self) -> dict[str, int]:
        return self.policy.built_for()


class Sparing(Policy):
    """As `Abstaining`, for amounts: it takes the legal actions of least `uses` [N, A, K]."""

    uses: Tensor

    def __init__(self, policy: Policy, uses: Tensor) -> None:
        super().__init__()
        self.policy = policy
        self.register_buffer("uses", uses.clone())

    def forward(self, batch: Batch) -> Tensor:
        mask = sparing(batch["action_mask"], self.uses[:, None])
        probabilities: Tensor = self.policy(_masked(batch, mask))
        return probabilities

    def built_for(self) -> dict[str, int]:
        return self.policy.built_for()


class Blend(Policy):
    """In every step, each agent follows one of `policies`, drawn by its `weights` [N, P]."""

    weights: Tensor

    def __init__(self, policies: Sequence[Policy], weights: ArrayLike) -> None:
        super().__init__()
        self.policies = nn.ModuleList(policies)
        self.register_buffer("weights", torch.tensor(np.asarray(weights), dtype=torch.float32))

    def forward(self, batch: Batch) -> Tensor:
        each = torch.stack([policy(copied(batch)).clone() for policy in self.policies], dim=-1)
        return (each * self.weights[:, None, None]).sum(-1)

    def built_for(self) -> dict[str, int]:
        return cast(Policy, self.policies[0]).built_for()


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

    def built_for(self) -> dict[str, int]:
        return cast(Policy, self.policies[0]).built_for() | {"agents": len(self._order)}


def answer(policy: Policy, batch: Batch) -> Tensor:
    """What `policy` makes of a user's `batch`."""
    try:
        return cast(Tensor, policy(copied(checked(policy, batch))))
    except KeyError as error:
        if error.args[:1] not in (("observation",), ("action_mask",), ("slot",), ("state",)):
            raise
        raise _no_batch(f"this has no {error}") from None


def checked(policy: Policy, batch: Batch) -> Batch:
    """`batch`, unless it is a bare observation, or one agent's that would pass for all."""
    sizes = policy.built_for()
    if not hasattr(batch, "keys"):
        fault = f"this is a {type(batch).__name__}"
    elif "agents" in sizes and any(np.shape(x)[:1] != (sizes["agents"],) for x in batch.values()):
        fault = f"not all of this has the {sizes['agents']} agents on its first axis"
    else:
        return batch
    raise _no_batch(fault)


def _no_batch(fault: str) -> InputError:
    return InputError(
        f"predict takes a batch of all agents, as LocalEnv gives it, but {fault}. For one agent, "
        "use result.controller().act_for(agent, observation)."
    )


def copied(batch: Batch) -> dict[str, Tensor]:
    """`batch`, for a policy that may work on it in place."""
    return {key: value.clone() for key, value in batch.items()}


def _masked(batch: Batch, mask: Tensor) -> dict[str, Tensor]:
    return {**batch, "action_mask": mask}


def _allowed(env: LocalEnv, abstain: bool) -> Array:
    """The masks of a finite problem, [N, L or 1, S, A]."""
    legal = env.model.legal(env.agents, env.slots)
    return np.ascontiguousarray(env.usage.sparing(legal)) if abstain else legal


def _own_table(table: ArrayLike | Tensor) -> Tensor:
    # NumPy here and in `tabulate`: PyTorch would wake threads, which then spin for a while on the
    # cores that compiled loops are about to need.
    array = table.numpy(force=True) if isinstance(table, Tensor) else table
    return torch.from_numpy(np.array(array, np.float32, order="C"))


def _table_sizes(table: Tensor) -> dict[str, int]:
    if table.ndim != 4:
        raise InputError(
            f"The policy has shape {list(table.shape)}, not [agents, slots, states, actions]."
        )
    return dict(zip(("agents", "slots", "states", "actions"), table.shape, strict=True))
