"""All agents' networks as one module, and the policy that they make."""

import copy
import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from dcc.agents.fit import MEMORY, keeps_memory
from dcc.agents.local_env import Batch, paid
from dcc.agents.policy import Policy
from dcc.errors import InputError

NetworkFactory = Callable[[int, int], nn.Module]
"""Makes one agent's network from the number of its inputs and of its outputs."""

_CODE = 8  # inputs by which a shared network tells agents apart


class Networks(nn.Module):
    """A network for each agent: inputs [N, B, F] to outputs [N, B, O].

    Row i of the one parameter, `weights` [N, P], is all that agent i learns. So a single fused
    step updates every agent, and the norm of a row is the norm of that agent's gradient.
    """

    weights: nn.Parameter

    def forward(self, inputs: Tensor) -> Tensor:
        return self.run(self.weights, inputs)

    def run(self, weights: Tensor, inputs: Tensor) -> Tensor:
        """The outputs under the given `weights`, which may be those of a target network."""
        raise NotImplementedError


class AgentMLP(Networks):
    """ReLU networks with layers of the given `sizes`, one for each seed, as batched products."""

    def __init__(self, sizes: Sequence[int], seeds: Sequence[int]) -> None:
        super().__init__()
        self.sizes = tuple(sizes)
        self._layers = list(itertools.pairwise(sizes))
        self._pieces = [n for into, out in self._layers for n in (into * out, out)]
        # The first biases spread the kinks over the inputs' range. Outputs start near 0.
        spreads = [x for into, _ in self._layers for x in (math.sqrt(2 / into), 0.0)]
        spreads[1] = 1.0
        spreads[-2:] = 0.01 * spreads[-2], 0.0
        spread = torch.tensor(spreads).repeat_interleave(torch.tensor(self._pieces))
        generators = (torch.Generator().manual_seed(seed) for seed in seeds)
        rows = [spread * torch.randn(len(spread), generator=each) for each in generators]
        self.weights = nn.Parameter(torch.stack(rows))

    def layers(self, weights: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each layer's matrices [N, inputs, outputs] and biases [N, 1, outputs], as views."""
        pieces = weights.split(self._pieces, dim=1)
        parts = zip(pieces[::2], pieces[1::2], self._layers, strict=True)
        return [(matrix.unflatten(1, shape), bias[:, None]) for matrix, bias, shape in parts]

    def run(self, weights: Tensor, inputs: Tensor) -> Tensor:
        for depth, (matrix, bias) in enumerate(self.layers(weights)):
            inputs = torch.baddbmm(bias, inputs.relu_() if depth else inputs, matrix)
        return inputs


class StackedNetworks(Networks):
    """A user's network, made once for each seed and run for all agents at once by `vmap`."""

    def __init__(
        self, factory: NetworkFactory, inputs: int, outputs: int, seeds: Sequence[int]
    ) -> None:
        super().__init__()
        networks = [_made(factory, inputs, outputs, seed) for seed in seeds]
        tensors = [dict([*net.named_parameters(), *net.named_buffers()]) for net in networks]
        self._shapes = {name: x.shape for name, x in tensors[0].items() if x.requires_grad}
        self._constants = [name for name in tensors[0] if name not in self._shapes]
        rows = [torch.cat([own[name].flatten() for name in self._shapes]) for own in tensors]
        self.weights = nn.Parameter(torch.stack(rows).detach())
        for number, name in enumerate(self._constants):
            self.register_buffer(f"constant_{number}", torch.stack([own[name] for own in tensors]))
        self._template = (networks[0],)  # in a tuple, to keep its own weights out of the state

    def run(self, weights: Tensor, inputs: Tensor) -> Tensor:
        pieces = weights.split([shape.numel() for shape in self._shapes.values()], dim=1)
        tensors = dict(zip(self._constants, self.buffers(), strict=True))
        for (name, shape), piece in zip(self._shapes.items(), pieces, strict=True):
            tensors[name] = piece.reshape(len(piece), *shape)

        def one(own: dict[str, Tensor], seen: Tensor) -> Tensor:
            return torch.func.functional_call(self._template[0], own, seen)

        if not torch.compiler.is_exporting():
            return torch.vmap(one)(tensors, inputs)
        each = [{name: x[row] for name, x in tensors.items()} for row in range(len(weights))]
        return torch.stack([one(own, inputs[row]) for row, own in enumerate(each)])


class SharedNetwork(Networks):
    """One network for all. Agents differ in dynamics and prices, so each shows a fixed code."""

    codes: Tensor

    def __init__(self, build: Callable[[int], Networks], inputs: int, seeds: Sequence[int]) -> None:
        super().__init__()
        self.network = build(inputs + _CODE)
        generators = (torch.Generator().manual_seed(seed + 1) for seed in seeds)
        codes = [torch.randn(1, _CODE, generator=each) for each in generators]
        self.register_buffer("codes", torch.stack(codes) / 2)

    @property
    def weights(self) -> nn.Parameter:  # type: ignore[override]
        return self.network.weights

    def run(self, weights: Tensor, inputs: Tensor) -> Tensor:
        coded = torch.cat([inputs, self.codes.expand(-1, inputs.shape[1], -1)], dim=-1)
        outputs = self.network.run(weights, coded.flatten(0, 1)[None])
        return outputs[0].unflatten(0, inputs.shape[:2])


class RunningMeanStd(nn.Module):
    """Each agent's running mean and deviation of F numbers. Calling it standardises them."""

    count: Tensor
    mean: Tensor
    deviation: Tensor

    def __init__(self, agents: int, features: int) -> None:
        super().__init__()
        self.register_buffer("count", torch.zeros(agents, 1, 1))
        self.register_buffer("mean", torch.zeros(agents, 1, features))
        self.register_buffer("deviation", torch.zeros(agents, 1, features))

    @property
    def scale(self) -> Tensor:
        """The deviation, [N, 1, F], or for a constant something of its own size."""
        scale = torch.maximum(self.deviation, 1e-4 * self.mean.abs())
        return torch.where(scale == 0, 1.0, scale)

    def forward(self, values: Tensor) -> Tensor:
        return ((values - self.mean) / self.scale).clamp(-10, 10)

    def update(self, values: Tensor) -> None:
        """Take in `values` [N, B, F]."""
        across = values.to(self.mean).mT.contiguous()  # sums along the last axis are far faster
        mean = across.mean(2, keepdim=True)
        variance = (across - mean).square().mean(2)[:, None]
        self.count += values.shape[1]
        share, shift = values.shape[1] / self.count, mean.mT - self.mean
        before = self.deviation**2 + share * shift**2
        self.deviation.copy_(torch.lerp(before, variance, share).sqrt())
        self.mean += share * shift


class NetworkPolicy(Policy):
    """Scores each action by `network`, less its price `bias` [N, L, A] in the present slot.

    It takes the best legal action if `greedy`, and otherwise draws from the scores' softmax.
    """

    toll: Tensor  # the price bias, under the name that stored policies have

    def __init__(
        self, moments: RunningMeanStd, network: Networks, bias: Tensor, greedy: bool
    ) -> None:
        super().__init__()
        self.moments = copy.deepcopy(moments)
        self.network = copy.deepcopy(network)
        self.register_buffer("toll", bias.clone())
        self.greedy = greedy
        self.requires_grad_(False).cpu().zero_grad()

    def forward(self, batch: Batch) -> Tensor:
        scores = self.network(self.moments(batch["observation"]))
        scores = scores + logit_offset(self.toll, batch["slot"], batch["action_mask"])
        return best(scores) if self.greedy else scores.mT.softmax(1).mT

    def built_for(self) -> dict[str, int]:
        sizes = dict(zip(("agents", "slots", "actions"), self.toll.shape, strict=True))
        return sizes | {"features": self.moments.mean.shape[2]}


class NetworkValues(nn.Module):
    """Each action's cost-to-go, from a `network` that scores it in a `unit` of reward.

    The network has learned what `price` made an action pay beyond its usual `uses` [N, A, K].
    """

    unit: Tensor
    price: Tensor

    def __init__(
        self, moments: RunningMeanStd, network: Networks, unit: Tensor, uses: Tensor, price: Tensor
    ) -> None:
        super().__init__()
        self.moments = copy.deepcopy(moments)
        self.network = copy.deepcopy(network)
        self.register_buffer("unit", unit.clone())
        self.register_buffer("price", price.clone())
        self._uses = uses
        self.requires_grad_(False).cpu().zero_grad()

    def forward(self, batch: Batch) -> Tensor:
        values: Tensor = -self.unit * self.network(self.moments(batch["observation"]))
        if "uses" not in batch:
            return values
        beyond = {"slot": batch["slot"], "uses": batch["uses"] - self._uses[:, None]}
        return values - paid(beyond, self._uses, self.price)


def logit_offset(bias: Tensor, slot: Tensor, mask: Tensor) -> Tensor:
    """What to add to scores [N, B, A]: minus the slot's price `bias`, or -inf if illegal."""
    if bias.shape[1] > 1:
        bias = bias.gather(1, slot[..., None].expand(mask.shape))
    return torch.where(mask, -bias, -torch.inf)


def best(scores: Tensor) -> Tensor:
    """Probabilities [N, B, A] that put everything on the highest score."""
    return torch.zeros_like(scores).scatter(-1, scores.max(-1, keepdim=True).indices, 1.0)


def _made(factory: NetworkFactory, inputs: int, outputs: int, seed: int) -> nn.Module:
    """One agent's network, tried once. It runs in `eval` mode, so it draws no random numbers."""
    rule = (
        f"network({inputs}, {outputs}) must make a torch.nn.Module with parameters that maps "
        f"[batch, {inputs}] to [batch, {outputs}]"
    )
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        try:
            network = factory(inputs, outputs).eval()
            shape = list(network(torch.zeros(2, inputs)).shape)
        except Exception as error:
            raise InputError(f"{rule}, but it raised {type(error).__name__}: {error}") from error
    if shape != [2, outputs]:
        raise InputError(f"{rule}, but for a batch of 2 it gave {shape}.")
    if keeps_memory(copy.deepcopy(network), torch.linspace(-1, 1, 4 * inputs).reshape(4, inputs)):
        raise InputError(f"{rule}, but {MEMORY}")
    if not any(parameter.requires_grad for parameter in network.parameters()):
        raise InputError(f"{rule}, but it has nothing to learn.")
    return network
