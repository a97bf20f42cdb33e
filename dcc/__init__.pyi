from . import (
    callbacks as callbacks,
    envs as envs,
    exact as exact,
    joint as joint,
    learners as learners,
    report as report,
)
from .agents.continuous import ContinuousPolicy as ContinuousPolicy
from .agents.learner import LocalLearner as LocalLearner
from .agents.local_env import LocalEnv as LocalEnv
from .agents.measurement import Measurement as Measurement
from .agents.policy import (
    GreedyPolicy as GreedyPolicy,
    Policy as Policy,
    TablePolicy as TablePolicy,
)
from .agents.priced_env import PricedEnv as PricedEnv
from .agents.single_agent import SingleAgentLearner as SingleAgentLearner
from .checks.learner import check_learner as check_learner
from .checks.problem import check_problem as check_problem
from .comparison.running import compare as compare
from .coordination.coordinator import ConstraintCoordinator as ConstraintCoordinator
from .coordination.multipliers import MultiplierRule as MultiplierRule, PIDRule as PIDRule
from .coordination.theta import ThetaOptimizer as ThetaOptimizer
from .errors import InputError as InputError, TrainingError as TrainingError
from .joint.evaluation import evaluate as evaluate, simulate as simulate
from .problem.base import SharedResourceProblem as SharedResourceProblem
from .problem.congestion import PowerCongestion as PowerCongestion
from .problem.finite import FiniteProblem as FiniteProblem
from .problem.model import LocalModel as LocalModel
from .problem.simulator import Simulator as Simulator
from .runs.exporting import export as export
from .runs.folder import load_policy as load_policy, load_run as load_run
from .runs.launch import resume as resume, train as train
from .runs.saving import save as save
from .training.events import Callback as Callback
from .training.result import Result as Result
