"""What the baselines share: their common settings, and a round of learning and measuring."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import numpy as np

from dcc import plugins
from dcc.agents.admitted import AdmittedPolicy, requesting
from dcc.agents.choice import measuring_episodes, suit_problem
from dcc.agents.local_env import LocalEnv
from dcc.agents.measurement import run_episodes
from dcc.agents.policy import Policy, TablePolicy
from dcc.agents.storage import policy_state, restore_policy
from dcc.arrays import Array, State
from dcc.errors import InputError, require_finite
from dcc.exact.load import Load
from dcc.joint.controller import served_by
from dcc.joint.evaluation import evaluate, simulated
from dcc.problem.base import SharedResourceProblem, action_kind, capacities
from dcc.problem.clock import Criterion, Slots
from dcc.problem.memory import require_memory
from dcc.seeding import derive_seed
from dcc.settings import Count, Seed, Whole, configurable, settings_of
from dcc.training.events import Callback, RoundEvent
from dcc.training.result import Result
from dcc.training.trainer import Trainer


@configurable
class BaselineSettings:
    """The keyword arguments that every baseline takes. A baseline subclasses them for its own."""

    _called: ClassVar[str] = "This baseline"  # in messages

    preset: Literal["paper"] | None = None
    """Other defaults: "paper" has the paper's hyperparameters."""

    steps: Whole = 1_600_000
    """Each agent's learning steps in all."""

    rounds: Count = 16
    """Stretches of learning. After each, the policies are measured, logged and saved."""

    seed: Seed = 0
    """Decides every random number of the run."""

    slots: Slots = 1
    """The period of a shared step counter that the agents observe."""

    criterion: Criterion = "discounted"
    """The cost that is minimised: "discounted", or the long-run "average"."""

    keep: Literal["best", "last"] = "best"
    """Which round's policies the run returns. The best is judged from samples alone."""

    episodes: Count = 128
    """Episodes run after each round to measure the policies."""


class Baseline(Trainer):
    """A method without budgets. A subclass writes `_learn` and `_policy`, and extends the state."""

    Settings: ClassVar[type[BaselineSettings]] = BaselineSettings

    paper: ClassVar[Mapping[str, Any]] = {}
    """What `preset="paper"` changes in the defaults, beside keeping the last round."""

    supports_average: ClassVar[bool] = False
    """Whether it can minimise the long-run average cost as well as the discounted one."""

    action_kinds: ClassVar[tuple[str, ...]] = ("discrete",)
    """Which actions it can learn: "discrete", "continuous", or both."""

    def __init__(
        self, problem: SharedResourceProblem, *, callbacks: Sequence[Callback] = (), **settings: Any
    ) -> None:
        if settings.get("preset") == "paper":
            settings = {"keep": "last", **self.paper, **settings}
        settings.setdefault("criterion", problem.usual_criterion)
        self.settings = s = self.Settings(**settings)
        if s.criterion == "average" and not self.supports_average:
            raise InputError(
                f"The method {self.method} does not learn for the average criterion on "
                f"{type(problem).__name__}. Use the discounted criterion."
            )
        if (kind := action_kind(problem)) not in self.action_kinds:
            raise InputError(
                f"The method {self.method} cannot learn the {kind} actions of "
                f"{type(problem).__name__}. Use ippo, mappo, or dcc with ppo."
            )
        suit_problem(s, problem)
        self.env = LocalEnv(problem, slots=s.slots, criterion=s.criterion)
        s.slots = self.env.slots
        if "episodes" not in settings:
            s.episodes = measuring_episodes(self.env, s.steps // s.rounds, s.episodes)
        require_memory(problem, self.env.clock)
        super().__init__(problem, self.env.clock, s.steps, s.rounds, s.seed, callbacks)
        self._best: State = {}
        self._setup(derive_seed(self.seed, "setup"))

    @property
    def method(self) -> str:
        """The name under `--method`."""
        return plugins.name_of("method", type(self))

    def _setup(self, seed: int) -> None:
        """Make the untrained agents."""

    @abstractmethod
    def _learn(self, steps: int, seed: int) -> Mapping[str, Any]:
        """Learn from at most `steps` steps of the joint system, with all chance from `seed`.

        Returns metrics to log, such as losses: each [N], or one number for all agents.
        """

    @abstractmethod
    def _policy(self) -> Policy:
        """The present policies, without exploration. Later learning must not change them."""

    def _train_round(self) -> RoundEvent:
        steps = self.steps // self.rounds
        metrics = self._learn(steps, derive_seed(self.seed, "learn", self.round))
        self.learning_steps += steps
        metrics = {name: np.broadcast_to(x, self.env.n_agents) for name, x in metrics.items()}
        self._check(metrics)
        self._tell_learning(self.learning_steps, metrics)
        policy = self._delivered(self._policy())
        estimate, usage = self._estimate(policy)
        if self._improves(estimate):
            self._best = {
                "estimate": estimate,
                "round": self.round + 1,
                "policy": policy_state(policy),
            }

        def exact_cost() -> float:
            return evaluate(self.problem, policy, criterion=self.clock.criterion).cost

        return RoundEvent(
            round=self.round + 1,
            **self._progress(),
            usage=usage,
            estimated_cost=estimate,
            exact_cost=exact_cost if isinstance(policy, TablePolicy) else None,
        )

    def _check(self, metrics: Mapping[str, Array]) -> None:
        for name, values in metrics.items():
            require_finite(values, name, self.problem.names)

    def _estimate(self, policy: Policy) -> tuple[float, Array]:
        admitted = isinstance(policy, AdmittedPolicy)
        return (self._measure_together if admitted else self._measure)(policy, self._measuring_seed)

    @property
    def _measuring_seed(self) -> int:
        """Every round meets the same luck, so that their estimates can be compared."""
        return derive_seed(self.seed, "measure")

    def _improves(self, estimate: float) -> bool:
        """Whether this round's policies, of that estimated cost, are now the ones to return."""
        return self.settings.keep == "last" or not self._best or estimate < self._best["estimate"]

    def _delivered(self, policy: Policy) -> Policy:
        """`policy` in the form that a run returns: a table, where there can be one.

        Under a capacity its actions are requests.
        """
        if isinstance(policy, AdmittedPolicy):
            return policy
        if capacities(self.problem):
            return requesting(self.problem, policy, self.env)
        if not (self.problem.is_finite and policy.independent):
            return policy
        return TablePolicy(policy.tabulate(self.env))

    def _measure(self, policy: Policy, seed: int) -> tuple[float, Array]:
        """The fleet's cost and the usage [N, L, K], estimated from samples as DCC does it."""
        problem, clock, episodes = self.problem, self.clock, self.settings.episodes
        measured = run_episodes(self.env, policy, episodes, seed)
        self.evaluation_steps += episodes * clock.episode_steps
        require_finite(measured.cost, "local cost", problem.names)
        paid = Load.coarse(problem).paid(measured.profile, measured.by_amount, clock.weights)
        return float((measured.cost + paid).mean()), clock.by_slot(measured.profile)

    def _measure_together(self, policy: Policy, seed: int) -> tuple[float, Array]:
        """As `_measure`, for agents that depend on each other, by running the whole fleet."""
        clock, episodes = self.clock, self.settings.episodes
        weights = clock.episode_weights
        costs, usage, _ = simulated(self.problem, policy, clock, weights, episodes, seed)
        self.evaluation_steps += episodes * len(weights)
        return float(costs.mean()), usage

    def _result(self) -> Result:
        policy = restore_policy(self._best["policy"], self.blank_policy)
        policy = served_by(self.problem, policy)
        rounds = {"rounds": self.round, "best_round": self._best["round"]}
        fields = rounds | self._progress() | self._bound_fields(self.bounds)
        return Result.of(self.problem, policy, self.clock, **fields)

    def blank_policy(self, agents: Array | None) -> Policy:
        return self._policy()

    def describe(self) -> dict[str, Any]:
        settings = settings_of(self.settings)
        return {"method": self.method, **settings, "steps": self.steps, "rounds": self.rounds}

    def state_dict(self) -> State:
        return super().state_dict() | {"best": self._best}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._best = state["best"]
