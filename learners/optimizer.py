"""Adam for networks that are stacked by agent."""

import torch
from torch import Tensor, nn

_FIRST_DECAY, _SECOND_DECAY, _EPSILON = 0.9, 0.999, 1e-6


class AgentAdam(nn.Module):
    """Adam on `weights` [N, P], after each row's gradient g is clipped to `max_norm`:

        weights -= rate * mean(g) / (sqrt(mean(g ** 2)) + epsilon),

    with running means. PyTorch's own rounds an entry by where it lies in the tensor, which would
    make an agent's result depend on its group.
    """

    first: Tensor
    second: Tensor
    steps: Tensor

    def __init__(self, weights: nn.Parameter, max_norm: float, pace: float = 1.0) -> None:
        super().__init__()
        self._weights = [weights]  # in a list, because the network saves them
        self._max_norm, self._pace = max_norm, pace  # a factor on every rate
        self.register_buffer("first", torch.zeros_like(weights))
        self.register_buffer("second", torch.zeros_like(weights))
        self.register_buffer("steps", torch.zeros(()))

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Descend along the gradient that `backward` left, and forget it."""
        (weights,), rate = self._weights, rate * self._pace
        gradient, weights.grad = weights.grad, None
        assert gradient is not None
        gradient *= (self._max_norm / gradient.norm(dim=1, keepdim=True)).clamp(max=1)
        gradient += 1e-15  # else the averages of idle units decay to denormals, which are slow
        self.steps += 1
        first, second = (1 - decay ** float(self.steps) for decay in (_FIRST_DECAY, _SECOND_DECAY))
        self.first.mul_(_FIRST_DECAY).add_(gradient * (1 - _FIRST_DECAY))
        self.second.mul_(_SECOND_DECAY).add_(gradient.square_().mul_(1 - _SECOND_DECAY))
        spread = torch.sqrt(self.second, out=gradient).add_(_EPSILON * second**0.5)
        weights.sub_(torch.div(self.first, spread, out=spread).mul_(rate * second**0.5 / first))
