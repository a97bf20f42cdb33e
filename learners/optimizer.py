"""Adam for networks that are stacked by agent."""

import torch
from torch import Tensor, nn
from torch.optim.adam import adam


class AgentAdam(nn.Module):
    """Fused Adam on `weights` [N, P], after each row's gradient is clipped to `max_norm`."""

    first: Tensor
    second: Tensor
    steps: Tensor

    def __init__(self, weights: nn.Parameter, max_norm: float) -> None:
        super().__init__()
        self._weights = [weights]  # in a list, because the network saves them
        self._max_norm = max_norm
        self.register_buffer("first", torch.zeros_like(weights))
        self.register_buffer("second", torch.zeros_like(weights))
        self.register_buffer("steps", torch.zeros(()))

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Descend along the gradient that `backward` left, and forget it."""
        (weights,) = self._weights
        gradient, weights.grad = weights.grad, None
        assert gradient is not None
        gradient *= (self._max_norm / gradient.norm(dim=1, keepdim=True)).clamp(max=1)
        gradient += 1e-15  # else the averages of idle units decay to denormals, which are slow
        adam(
            [weights],
            [gradient],
            [self.first],
            [self.second],
            [],
            [self.steps],
            fused=True,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999,
            lr=rate,
            weight_decay=0.0,
            eps=1e-6,
            maximize=False,
        )
