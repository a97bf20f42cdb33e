"""The settings of the deep learners, which the deep baselines have too."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

import torch
from pydantic import AfterValidator, Field

from dcc.errors import InputError
from dcc.settings import Count, NonNegative, Positive, Share, configurable


def _device(name: str | torch.device) -> str:
    try:
        return str(torch.device(name))
    except RuntimeError:
        raise InputError(f"device is {name!r}, but it should be like 'cpu' or 'cuda:0'.") from None


def _network(network: Any) -> Any:
    makes_one = callable(network) and not isinstance(network, torch.nn.Module)
    if not (network is None or isinstance(network, str) or makes_one):
        raise InputError(
            f"network is of type {type(network).__name__}, but each agent needs a network of its "
            "own. Give a class or function that takes (inputs, outputs), or its module:Name."
        )
    return network


@configurable
class DeepSettings:
    """What PPO and DQN have in common."""

    hidden: tuple[Count, ...] = (64, 64)
    """The widths of the hidden layers."""

    network: Annotated[Any, AfterValidator(_network)] = None
    """Your own network instead: a class or function of (inputs, outputs), or its module:Name."""

    share_parameters: bool = False
    """Whether one network serves all agents. They are then no longer independent."""

    device: Annotated[str | torch.device, AfterValidator(_device)] = "cpu"
    """Where the networks learn. Simulation, replay and the policies handed back stay on the CPU."""

    precision: Literal["float32", "bfloat16"] = "float32"
    """Of the networks' products while they learn. Weights and policies stay in float32."""

    compile: bool = False
    """Whether the networks learn under `torch.compile`, if there is a compiler."""

    learning_rate: Positive = 0.003
    """Adam's first step size."""

    annealing_steps: Count | None = 100_000
    """The steps after which the rate is half the first. It ends at a twentieth; None holds it."""

    max_gradient_norm: Positive = 1.0
    """Where each agent's gradient is clipped."""

    batch_steps: Count = 4096
    """Each agent's steps in one rollout."""

    minibatch_steps: Count = 1024
    """Each agent's steps in one gradient step."""

    episode_steps: Count | None = None
    """Steps before a restart. By default 1, 2 or 4 times 1 / (1 - discount), up to the horizon."""


@configurable
class PPOSettings(DeepSettings):
    """The settings of PPO."""

    continuous_defaults: ClassVar[Mapping[str, Any]] = {
        "batch_steps": 1024,
        "minibatch_steps": 256,
        "epochs": 6,
        "gae_lambda": 0.9,
    }
    """Other defaults, for continuous actions: their slow simulators repay more updates."""

    simulated_defaults: ClassVar[Mapping[str, Any]] = {"learning_rate": 0.006}
    """And for discrete actions without a finite model. On tables, it can settle too soon."""

    epochs: Count = 2
    """Passes over each rollout."""

    clip: Annotated[float, Field(gt=0, lt=1)] = 0.2
    """How far a probability may move, as a share, before its gradient stops."""

    gae_lambda: Share = 0.6
    """The weight of later steps in an advantage. Lower trusts the critic more."""

    entropy: NonNegative = 0.05
    """The weight of the entropy bonus, against advantages of deviation 1."""

    critic_weight: Positive = 0.5
    """The weight of the critic's loss."""

    greedy: bool = True
    """Whether the policy handed back takes its likeliest action, rather than drawing one."""


@configurable
class DQNSettings(DeepSettings):
    """The settings of DQN."""

    learning_rate: Positive = 0.005
    """Adam's first step size."""

    annealing_steps: Count | None = 80_000
    """The steps after which the rate is half the first. It ends at a twentieth; None holds it."""

    minibatch_steps: Count = 2048
    """Each agent's steps in one gradient step."""

    replay_steps: Count = 32_768
    """The steps that each agent remembers."""

    replay_ratio: Positive = 4.0
    """Steps replayed for each step taken."""

    target_rate: Annotated[float, Field(gt=0, le=1)] = 0.25
    """The share by which the target network follows after each gradient step."""

    exploration: Share = 0.1
    """The chance of a random legal action, once it has fallen from 1."""

    exploration_steps: Count = 10_000
    """The steps over which that chance falls."""
