"""What a run returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from dcc.agents.policy import Policy
from dcc.arrays import Array
from dcc.exact.never import never_cost
from dcc.joint.evaluation import Evaluation, evaluate
from dcc.problem.base import SharedResourceProblem
from dcc.problem.clock import Clock

SUMMARY_VERSION = 1


class Finding(NamedTuple):
    """Something that went wrong in a run. The `message` ends with the remedy."""

    kind: str
    message: str


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """A policy for each agent, with its true cost. Costs are per step and agent."""

    problem: SharedResourceProblem
    policy: Policy
    clock: Clock
    evaluation: Evaluation  # under the run's criterion
    long_run_cost: float
    lower_bound: float | None
    never_cost: float | None  # the best that can be done without any resource, if finite
    rounds: int
    learning_steps: int
    evaluation_steps: int
    surrogate_cost: float | None = None
    theta: Array | None = None  # [N, L, K]
    multipliers: Array | None = None  # [N, L, K]
    best_round: int | None = None
    numbers_sent: int | None = None  # by each agent, in all of training
    numbers_received: int | None = None
    diagnosis: tuple[Finding, ...] = ()  # empty for a healthy run

    @classmethod
    def of(
        cls, problem: SharedResourceProblem, policy: Policy, clock: Clock, **training: Any
    ) -> "Result":
        """Evaluate `policy`, and add the fields in `training`, which only the method knows."""
        evaluation = evaluate(problem, policy, slots=clock.slots, criterion=clock.criterion)
        long_run = evaluation
        if clock.criterion != "average":
            long_run = evaluate(problem, policy, slots=clock.slots, criterion="average")
        never = never_cost(problem, criterion=clock.criterion) if problem.is_finite else None
        return cls(
            problem=problem,
            policy=policy,
            clock=clock,
            evaluation=evaluation,
            long_run_cost=long_run.cost,
            never_cost=never,
            **training,
        )

    @property
    def cost(self) -> float:
        """The true cost, under the real count of users in each step."""
        return self.evaluation.cost

    @property
    def usage(self) -> Array:
        """How often each agent uses each resource in each slot, [N, L, K]."""
        return self.evaluation.usage

    @property
    def gap(self) -> float | None:
        """How far the cost is above the lower bound, as a share of the bound."""
        return gap(self.cost, self.lower_bound)

    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`."""
        arrays = {"theta": self.theta, "usage": self.usage, "multipliers": self.multipliers}
        return {
            "format_version": SUMMARY_VERSION,
            "criterion": self.clock.criterion,
            "slots": self.clock.slots,
            "cost": self.cost,
            "cost_interval": self.evaluation.interval,
            "long_run_cost": self.long_run_cost,
            "surrogate_cost": self.surrogate_cost,
            "never_cost": self.never_cost,
            "lower_bound": self.lower_bound,
            "gap": self.gap,
            "fairness": self.evaluation.fairness,
            "diagnosis": [finding._asdict() for finding in self.diagnosis],
            "rounds": self.rounds,
            "best_round": self.best_round,
            "learning_steps": self.learning_steps,
            "evaluation_steps": self.evaluation_steps,
            "numbers_sent": self.numbers_sent,
            "numbers_received": self.numbers_received,
            "agents": list(self.problem.names),
            "resources": list(self.problem.resources),
            "agent_costs": self.evaluation.agent_costs.tolist(),
            **{name: self._per_agent(values) for name, values in arrays.items()},
            "by_slot": {
                name: None if values is None else values.tolist() for name, values in arrays.items()
            },
        }

    def _per_agent(self, values: Array | None) -> Any:
        """Over all slots: a number for each agent, or a list if there are several resources."""
        if values is None:
            return None
        overall = self.clock.overall(values)
        return (overall[:, 0] if overall.shape[1] == 1 else overall).tolist()

    def __repr__(self) -> str:
        bound = "None" if self.lower_bound is None else f"{self.lower_bound:.4f}"
        return f"Result(cost={self.cost:.4f}, lower_bound={bound}, agents={self.problem.n_agents})"


def gap(cost: float, bound: float | None) -> float | None:
    """`cost` above `bound`, as a share of it. None if that is unknown, or 0 but for rounding."""
    if bound is None or abs(bound) <= max(1e-9 * abs(cost), 1e-12):
        return None
    return (cost - bound) / abs(bound)
