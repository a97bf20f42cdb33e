"""VDN (Sunehag et al., 2018) and QMIX (Rashid et al., 2018), on TorchRL's mixers and loss."""

import functools
from typing import Annotated, Any, Literal

import torch
from pydantic import Field
from tensordict import TensorDict
from tensordict.nn import TensorDictModule
from torch import Tensor, nn
from torchrl.modules import QMixer, VDNMixer
from torchrl.objectives import QMixerLoss

from dcc.arrays import State
from dcc.baselines.base import BaselineSettings
from dcc.baselines.deep import DeepBaseline
from dcc.errors import InputError
from dcc.learners.deep import Metrics
from dcc.learners.deep_settings import DQNSettings
from dcc.learners.dqn import ActionValues, DQNAgents
from dcc.learners.experience import Steps
from dcc.learners.networks import StackedNetworks
from dcc.learners.optimizer import AgentAdam
from dcc.seeding import derive_seed
from dcc.settings import Count, Positive, Share, configurable

_MOST_WEIGHTS = 50_000_000  # in a mixer: with its target and Adam's moments, 1 GB
_LINEAR = 3.0  # a hidden unit's first bias, which keeps its ELU mostly linear
_LOCAL = ("agents", "chosen_action_value")


@configurable
class VDNSettings(DQNSettings, BaselineSettings):
    """The keyword arguments of `VDN`."""

    exploration: Share = 0.05
    """The final chance of a random legal action. It is low, as the others meet it as congestion."""

    exploration_steps: Count = 50_000
    """The steps over which that chance falls."""

    minibatch_steps: Count = 512
    """The fleet's steps in one gradient step."""

    replay_ratio: Positive = 2.0
    """Steps replayed for each step taken."""

    target_rate: Annotated[float, Field(gt=0, le=1)] = 0.05
    """The share by which the targets follow after each gradient step. A fleet's cost is noisy."""


@configurable
class QMIXSettings(VDNSettings):
    """The keyword arguments of `QMIX`."""

    mixer_view: Literal["all", "mean"] = "mean"
    """What the mixer sees: every agent's observation, or their mean."""

    mixer_width: Count = 8
    """The width of the mixer's hidden layer."""

    mixer_rate: Positive = 0.1
    """The mixer's step size, as a multiple of the agents'."""


class _SummedValues(DQNAgents):
    """Agents act on their own Q_i, and learn them together from the fleet's reward r:

        Q_tot(s, a) = r + gamma * Q_tot_target(s', each agent's best action),   Q_tot = sum_i Q_i.

    An agent that has ended adds nothing to either side.
    """

    def _make_loss(self) -> QMixerLoss:
        return QMixerLoss(_LocalValues(self._scores), self._mixer(), action_space="categorical")

    def _mixer(self) -> TensorDictModule:
        mixer = VDNMixer(self.env.n_agents, "cpu")
        return TensorDictModule(mixer, [_LOCAL], ["chosen_action_value"])

    @property
    def _target(self) -> Tensor:
        return self._loss.target_local_value_network_params["weights"].data

    def _td_loss(self, steps: Steps, bias: Tensor) -> Metrics:
        own = self._batch(steps, bias.nan_to_num(0, 0, 0))
        now, then = own.exclude("next", "action"), own["next"].exclude("done")
        now["active"] = steps["active"].to(self._device)
        then["active"] = now["active"] & ~then.pop("terminated")[..., 0]
        unit = self._unit()
        rewards = then.pop("reward") * now["active"][..., None] * (unit / unit.nanmean())
        ended = ~then["active"].any(0)[:, None]
        outcome = {"reward": rewards.nan_to_num(0, 0, 0).sum(0), "done": ended, "terminated": ended}
        batch = {**self._joint(now), "next": self._joint(then) | outcome}
        batch["agents"] = {"action": own["action"].T}
        loss = self._loss(TensorDict(batch, []).unsqueeze(0))["loss"] / len(rewards)
        # A cost that is not a number stays with its agent, so that the error names the right one.
        return {"loss": loss + 0 * rewards.sum((1, 2))}

    def _joint(self, seen: TensorDict) -> dict[str, Any]:
        """What the loss reads of a step, from what the agents' networks do."""
        return dict(seen)


class _MixedValues(_SummedValues):
    """Q_tot = f(Q_1, ..., Q_N; s) instead, with an f that rises in each Q_i."""

    _settings: QMIXSettings

    def _mixer(self) -> TensorDictModule:
        s, agents = self._settings, self.env.n_agents
        features = self.env.n_features * (agents if s.mixer_view == "all" else 1)
        if features * agents * s.mixer_width > _MOST_WEIGHTS:
            raise InputError(
                f"A mixer that sees all {agents} agents needs over 1 GB. Set mixer_view to 'mean', "
                "or lower mixer_width."
            )
        build = functools.partial(_Hypernetwork, agents, s.mixer_width)
        network = StackedNetworks(build, agents + features, 1, [derive_seed(self._seed, "mixer")])
        self._optimizers.append(AgentAdam(network.weights, s.max_gradient_norm, s.mixer_rate))
        self._parts.update({"mixer": network, "mixer_adam": self._optimizers[-1]})
        return TensorDictModule(_Mixer(network), [_LOCAL, "state"], ["chosen_action_value"])

    def _joint(self, seen: TensorDict) -> dict[str, Any]:
        inputs = seen["inputs"].nan_to_num()
        if (index := seen.get("index", None)) is not None:
            inputs = inputs.gather(1, index[..., None].expand(-1, -1, inputs.shape[2]))
        if self._settings.mixer_view == "all":
            return dict(seen) | {"state": inputs.transpose(0, 1).flatten(1)}
        return dict(seen) | {"state": inputs.sum(0) / len(inputs) ** 0.5}

    def state_dict(self) -> State:
        return super().state_dict() | {"mixer_target": self._mixer_target.cpu()}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._mixer_target.copy_(state["mixer_target"])

    @property
    def _mixer_target(self) -> Tensor:
        return self._loss.target_mixer_network_params["module", "weights"].data


class VDN(DeepBaseline):
    """The fleet's action value is the sum of the agents'. Each then acts alone, on its own."""

    Agents = _SummedValues
    Settings = VDNSettings


class QMIX(VDN):
    """The fleet's action value is a monotone mix of the agents', which depends on its state."""

    Agents = _MixedValues
    Settings = QMIXSettings


class _LocalValues(ActionValues):
    """The agents' values as a mixer reads them: the whole batch is one item, [1, B, N, ...]."""

    in_keys = [*ActionValues.reads, "active"]  # noqa: RUF012
    out_keys: list[Any] = [("agents", "action_value"), _LOCAL]  # noqa: RUF012

    def forward(self, batch: TensorDict) -> TensorDict:
        values = super().forward(batch.select(*self.in_keys, strict=False)[0])["action_value"]
        values = values.where(batch["active"][0, ..., None], 0).transpose(0, 1)[None]
        return batch.set(self.out_keys[0], values).set(_LOCAL, values.amax(-1, keepdim=True))


class _Hypernetwork(nn.Module):
    """TorchRL's mixer as a network of one input: the agents' values, and then the state.

    It starts close to VDN's sum. From random weights it is a steep and erratic function of the
    state, whose errors the targets' maximum compounds.
    """

    def __init__(self, agents: int, width: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self._sizes = [agents, inputs - agents]
        self.mixer = mixer = QMixer((inputs - agents,), width, agents, "cpu")
        starts = {mixer.hyper_w_1: 1.0, mixer.hyper_b_1: _LINEAR}
        starts |= {mixer.hyper_w_final: 1 / width, mixer.V[-1]: -_LINEAR}
        for layer, start in starts.items():
            layer.weight.data *= 0.01
            layer.bias.data.fill_(start)

    def forward(self, inputs: Tensor) -> Tensor:
        values, state = (part.contiguous() for part in inputs.split(self._sizes, -1))
        spread = self._sizes[0] ** 0.5  # of a sum of so many values
        return spread * self.mixer(values[..., None] / spread, state)


class _Mixer(nn.Module):
    """Q_tot [1, B, 1], from the agents' `values` [1, B, N, 1] and the `state` [1, B, F]."""

    def __init__(self, network: StackedNetworks) -> None:
        super().__init__()
        self.weights = network.weights  # all that the loss swaps for the target's
        self._run = network.run

    def forward(self, values: Tensor, state: Tensor) -> Tensor:
        return self._run(self.weights, torch.cat([values[..., 0], state], dim=-1))
