"""DCC: decentralized coordination of agents that share a congestible resource."""

import pkgutil
from typing import TYPE_CHECKING

# Inside a checkout, this folder must not hide the installed dcc.learners and its siblings.
__path__ = pkgutil.extend_path(__path__, __name__)

from dcc.lazy import lazy_exports

if TYPE_CHECKING:
    from dcc.checks.learner import check_learner
    from dcc.checks.problem import check_problem
    from dcc.coordination.coordinator import ConstraintCoordinator
    from dcc.coordination.multipliers import MultiplierRule, PIDRule
    from dcc.coordination.theta import ThetaOptimizer
    from dcc.errors import InputError, TrainingError
    from dcc.experiments.comparison import compare
    from dcc.joint.evaluation import evaluate, simulate
    from dcc.learner.base import LocalLearner
    from dcc.learner.local_env import LocalEnv
    from dcc.learner.policy import GreedyPolicy, Policy, TablePolicy
    from dcc.learner.priced_env import PricedEnv
    from dcc.learner.single_agent import SingleAgentLearner
    from dcc.problem.base import SharedResourceProblem
    from dcc.problem.congestion import PowerCongestion
    from dcc.problem.finite import FiniteProblem
    from dcc.problem.model import LocalModel
    from dcc.problem.simulator import Simulator
    from dcc.runs.exporting import export
    from dcc.runs.folder import load_policy, load_run
    from dcc.runs.training import resume, train
    from dcc.training.events import Callback
    from dcc.training.result import Result

__all__ = [
    "Callback",
    "ConstraintCoordinator",
    "FiniteProblem",
    "GreedyPolicy",
    "InputError",
    "LocalEnv",
    "LocalLearner",
    "LocalModel",
    "MultiplierRule",
    "PIDRule",
    "Policy",
    "PowerCongestion",
    "PricedEnv",
    "Result",
    "SharedResourceProblem",
    "Simulator",
    "SingleAgentLearner",
    "TablePolicy",
    "ThetaOptimizer",
    "TrainingError",
    "check_learner",
    "check_problem",
    "compare",
    "evaluate",
    "export",
    "load_policy",
    "load_run",
    "resume",
    "simulate",
    "train",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "Callback": "training.events",
        "ConstraintCoordinator": "coordination.coordinator",
        "FiniteProblem": "problem.finite",
        "GreedyPolicy": "learner.policy",
        "InputError": "errors",
        "LocalEnv": "learner.local_env",
        "LocalLearner": "learner.base",
        "LocalModel": "problem.model",
        "MultiplierRule": "coordination.multipliers",
        "PIDRule": "coordination.multipliers",
        "Policy": "learner.policy",
        "PowerCongestion": "problem.congestion",
        "PricedEnv": "learner.priced_env",
        "Result": "training.result",
        "SharedResourceProblem": "problem.base",
        "Simulator": "problem.simulator",
        "SingleAgentLearner": "learner.single_agent",
        "TablePolicy": "learner.policy",
        "ThetaOptimizer": "coordination.theta",
        "TrainingError": "errors",
        "check_learner": "checks.learner",
        "check_problem": "checks.problem",
        "compare": "experiments.comparison",
        "evaluate": "joint.evaluation",
        "export": "runs.exporting",
        "load_policy": "runs.folder",
        "load_run": "runs.folder",
        "resume": "runs.training",
        "simulate": "joint.evaluation",
        "train": "runs.training",
    },
)
