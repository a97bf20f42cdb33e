"""The shared-resource problems that come with DCC."""

from typing import TYPE_CHECKING

from dcc.lazy import lazy_exports

if TYPE_CHECKING:
    from dcc.envs.device import Device
    from dcc.envs.energy import MarkovChain, Uniform
    from dcc.envs.ev_charging import EVCharging
    from dcc.envs.gym_problem import GymProblem
    from dcc.envs.multi_server import MultiServer
    from dcc.envs.offloading import TaskOffloading
    from dcc.envs.spectrum import Spectrum

__all__ = [
    "Device",
    "EVCharging",
    "GymProblem",
    "MarkovChain",
    "MultiServer",
    "Spectrum",
    "TaskOffloading",
    "Uniform",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "Device": "device",
        "EVCharging": "ev_charging",
        "GymProblem": "gym_problem",
        "MarkovChain": "energy",
        "MultiServer": "multi_server",
        "Spectrum": "spectrum",
        "TaskOffloading": "offloading",
        "Uniform": "energy",
    },
)
