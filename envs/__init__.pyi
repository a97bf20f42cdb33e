from .charging.problem import ChargingSite as ChargingSite
from .ev_charging import EVCharging as EVCharging
from .gym_problem import GymProblem as GymProblem
from .multi_server import MultiServer as MultiServer
from .offloading.device import Device as Device
from .offloading.energy import MarkovChain as MarkovChain, Uniform as Uniform
from .offloading.problem import TaskOffloading as TaskOffloading
from .restless_bandit import RestlessBandit as RestlessBandit
from .spectrum import Spectrum as Spectrum
