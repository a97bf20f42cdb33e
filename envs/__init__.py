"""The shared-resource problems that come with DCC."""

from dcc.envs.device import Device
from dcc.envs.energy import MarkovChain, Uniform
from dcc.envs.offloading import TaskOffloading

__all__ = ["Device", "MarkovChain", "TaskOffloading", "Uniform"]
