from .pettingzoo_env import PettingZooEnv as PettingZooEnv
from .torchrl_env import TorchRLEnv as TorchRLEnv
