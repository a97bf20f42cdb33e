"""ReLU networks in bfloat16, a block of agents at a time, by the equations of `tiles.py`.

Fresh memory costs more than the products do. So the activations go into buffers that the next
call takes over, and errors replace the activations that they are passed through.
"""

from typing import Any

import torch
from torch import Tensor

from dcc.learners.networks import AgentMLP

_ROWS = 8192  # of all agents in a block, whose activations then stay in the cache


class InBlocks(torch.autograd.Function):
    """`apply(weights, inputs, network, spare, learning)`, with `spare` a list for the buffers."""

    @staticmethod
    def forward(
        context: Any,
        weights: Tensor,
        inputs: Tensor,
        network: AgentMLP,
        spare: list[Tensor],
        learning: bool,
    ) -> Tensor:
        agents, rows, _ = inputs.shape
        at_once, widths = min(agents, max(1, _ROWS // rows)), network.sizes[1:-1]
        kept = agents if learning else at_once
        size = rows * (kept * sum(widths) + at_once * max(widths, default=0))
        if not spare or len(buffer := spare.pop()) < size:
            buffer = torch.empty(size, dtype=torch.bfloat16)
        parts = buffer[: kept * rows * sum(widths)].split([kept * rows * x for x in widths])
        h = [inputs.bfloat16().contiguous(), *(part.view(kept, rows, -1) for part in parts)]
        layers = [[x.bfloat16() for x in layer] for layer in network.layers(weights)]
        outputs = h[0].new_empty(agents, rows, network.sizes[-1])
        for first in range(0, agents, at_once):
            block = slice(first, first + at_once)
            x = h[0][block]
            for (matrix, bias), into in zip(layers, h[1:], strict=False):
                into = into[block] if learning else into[: len(x)]
                x = torch.baddbmm(bias[block], x, matrix[block], out=into).relu_()
            torch.baddbmm(layers[-1][1][block], x, layers[-1][0][block], out=outputs[block])
        context.kept = layers, h, buffer, spare, at_once
        if not learning:
            spare.append(buffer)
        return outputs.float()

    @staticmethod
    def backward(context: Any, errors: Tensor) -> tuple[Tensor | None, ...]:
        layers, h, buffer, spare, at_once = context.kept
        errors = errors.bfloat16().contiguous()
        sums = [[torch.empty_like(part) for part in layer] for layer in layers]
        for first in range(0, len(errors), at_once):
            block = slice(first, first + at_once)
            e = errors[block]
            for depth in reversed(range(len(layers))):
                x = h[depth][block]
                torch.bmm(x.mT, e, out=sums[depth][0][block])
                torch.sum(e, 1, keepdim=True, out=sums[depth][1][block])
                if depth:
                    room = buffer[-x.numel() :].view_as(x)
                    torch.bmm(e, layers[depth][0][block].mT, out=room)
                    e = torch.ops.aten.threshold_backward.grad_input(room, x, 0, grad_input=x)
        spare.append(buffer)
        gradient = torch.cat([part.flatten(1) for layer in sums for part in layer], 1)
        return gradient.float(), None, None, None, None
