"""How a network is computed while it learns. The policies handed back are plain PyTorch."""

from collections.abc import Callable
from functools import cache

import numba
import numpy as np
import torch
from torch import Tensor, nn

from dcc.errors import warn
from dcc.learners.blocks import InBlocks
from dcc.learners.deep_settings import DeepSettings
from dcc.learners.networks import AgentMLP, Networks
from dcc.learners.tiles import Tiled

_MOST_GRAPHS = 64  # for all networks of a process, with and without gradients
_HAS_BFLOAT16 = ("avx512_bf16", "amx_bf16", "bf16")


class Learning(nn.Module):
    """`network`, computed in the fastest way that the `settings` allow."""

    def __init__(self, network: Networks, settings: DeepSettings) -> None:
        super().__init__()
        self.network, self._compiled = network, settings.compile
        self._on_cpu = torch.device(settings.device).type == "cpu"
        self._half = settings.precision == "bfloat16"
        self._spare: list[Tensor] = []
        if self._half and self._on_cpu and not has_bfloat16():
            warn("This processor has no bfloat16 instructions, so the networks use float32.")
            self._half = False

    def forward(self, inputs: Tensor) -> Tensor:
        return self.run(self.network.weights, inputs)

    def run(self, weights: Tensor, inputs: Tensor) -> Tensor:
        if self._compiled:
            try:
                with torch._dynamo.config.patch(recompile_limit=_MOST_GRAPHS):
                    return _compiled()(self.network, weights, inputs, self._half)
            except torch._dynamo.exc.TorchDynamoException as error:
                cause = str(error).strip().splitlines()[0]
                warn(f"torch.compile failed ({cause:.120}), so the networks run without it.")
                self._compiled = False
        if not (self._on_cpu and isinstance(self.network, AgentMLP)):
            return _computed(self.network, weights, inputs, self._half)
        if self._half:
            learning = weights.requires_grad and torch.is_grad_enabled()
            return InBlocks.apply(weights, inputs, self.network, self._spare, learning)
        # The tiles' product exists only as machine code, and for float32.
        if numba.config.DISABLE_JIT or weights.dtype != torch.float32:
            return self.network.run(weights, inputs)
        return Tiled.apply(weights, inputs, np.array(self.network.sizes))


def has_bfloat16() -> bool:
    return any(map(torch.cpu.get_capabilities().get, _HAS_BFLOAT16))


def _computed(network: Networks, weights: Tensor, inputs: Tensor, half: bool) -> Tensor:
    with torch.autocast(inputs.device.type, torch.bfloat16, enabled=half):
        return network.run(weights, inputs).float()


@cache
def _compiled() -> Callable[[Networks, Tensor, Tensor, bool], Tensor]:
    return torch.compile(_computed, dynamic=True)
