"""All agents together, under real congestion, as environments for other libraries."""

from typing import TYPE_CHECKING

from dcc.lazy import lazy_exports

if TYPE_CHECKING:
    from dcc.joint.pettingzoo_env import PettingZooEnv
    from dcc.joint.torchrl_env import TorchRLEnv

__all__ = ["PettingZooEnv", "TorchRLEnv"]

__getattr__ = lazy_exports(
    __name__, {"PettingZooEnv": "pettingzoo_env", "TorchRLEnv": "torchrl_env"}
)
