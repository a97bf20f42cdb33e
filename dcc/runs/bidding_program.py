"""The devices' side of a policy under admission, as a module that `torch.export` can trace."""

import torch
from torch import Tensor, nn

from dcc.agents.admitted import AdmittedPolicy
from dcc.agents.local_env import Batch, LocalEnv
from dcc.problem.usage import beyond_need, without_resources


class Bidders(nn.Module):
    """Works out for any observation what `policy.json` lists for each state, under the same keys.

    These are the bids of `bids_from`, in tensors. Where the file has null, a bid is NaN and a
    default is -1.
    """

    uses: Tensor
    weights: Tensor
    mean_weight: Tensor

    def __init__(self, policy: AdmittedPolicy, env: LocalEnv) -> None:
        super().__init__()
        self.asking, self.values, server = policy.asking, policy.values, policy.server
        self._graded, self._trust = server.graded, policy.rule.trust
        self.register_buffer("uses", torch.tensor(env.usage.by_action[:, None]).double())
        self.register_buffer("weights", torch.tensor(server.weights[:, None]))
        self.register_buffer("mean_weight", torch.tensor(server.mean_weight))

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        mask = batch["action_mask"]
        uses = batch.get("uses", self.uses) * torch.ones_like(mask)[..., None]
        held, more = beyond_need(mask, uses) if self._graded else (0 * uses[:, :, 0], uses)
        using, loads = (more > 0).any(-1), more * self.weights[:, :, None]
        seen = {key: x.float() if key == "uses" else x for key, x in batch.items()}
        sparing = without_resources(mask, using)
        if self.values is None:
            costs = -self.asking(seen | {"action_mask": sparing}).double()
        else:
            costs = self.values(dict(seen)).double().clamp(max=1e35)
        without, default = costs.where(sparing, torch.inf).min(-1)
        bids = self._trust * (without[..., None] - costs).clamp(-1e20, 1e20)
        return {
            "bids": bids.where(mask & using, torch.nan),
            "default": default.where((mask & ~using).any(-1), -1),
            "requests": self.asking(seen),
            "loads": loads,
            "sizes": (loads / self.mean_weight).sum(-1),
            "held": held * self.weights,
        }
