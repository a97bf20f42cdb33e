"""What a run returns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

import dcc
from dcc.agents.admitted import AdmittedPolicy
from dcc.agents.policy import Policy, TablePolicy
from dcc.arrays import Array
from dcc.exact.never import never_table
from dcc.joint.controller import Controller
from dcc.joint.evaluation import Evaluation, evaluate
from dcc.joint.loads import Loads
from dcc.problem.base import SharedResourceProblem, capacities
from dcc.problem.clock import Clock
from dcc.training.views import Row, Viewable

SUMMARY_VERSION = 1


class Finding(NamedTuple):
    """Something that went wrong in a run. The `message` ends with the remedy."""

    kind: str
    message: str


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Viewable):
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
    one_price_bound: float | None = None  # which `lower_bound` beats with a price for each step
    pool: dict[str, int] | None = None  # if agents learned together: the whole fleet's samples
    diagnosis: tuple[Finding, ...] = ()  # empty for a healthy run

    # These are no fields, so that a result still compares, copies and pickles as plain data.
    _rows: ClassVar[Sequence[Row]] = ()  # as in metrics.jsonl
    _trainer: ClassVar[Any] = None
    _fit: ClassVar[int] = 0  # which of its fits gave this
    _folder: ClassVar[Path | None] = None

    @classmethod
    def of(
        cls, problem: SharedResourceProblem, policy: Policy, clock: Clock, **training: Any
    ) -> "Result":
        """Evaluate `policy`, and add the fields in `training`, which only the method knows."""
        evaluation = evaluate(problem, policy, slots=clock.slots, criterion=clock.criterion)
        long_run = evaluation
        if clock.criterion != "average":
            long_run = evaluate(problem, policy, slots=clock.slots, criterion="average")
        if evaluation.loads and long_run.loads and problem.is_finite and policy.independent:
            evaluation = replace(evaluation, loads=evaluation.loads.or_worse(long_run.loads))
        never = None
        if problem.is_finite:
            idle = TablePolicy(never_table(problem, clock.criterion))
            found = evaluate(problem, idle, criterion=clock.criterion)
            # Forced uses that all pick the same resource are no policy within its capacity.
            never = None if found.loads and found.loads.overload.any() else found.cost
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
        """How much each agent uses of each resource in a step of each slot, [N, L, K]."""
        return self.evaluation.usage

    @property
    def gap(self) -> float | None:
        """How far the cost is above the lower bound, as a share of the bound."""
        return gap(self.cost, self.lower_bound)

    @property
    def admission(self) -> str:
        """What agents send while they run: "none", "requests" or "bids"."""
        return self.policy.rule.name if isinstance(self.policy, AdmittedPolicy) else "none"

    @property
    def loads(self) -> Loads:
        """The peak load and the chance of overload, and under admission what the server did."""
        assert self.evaluation.loads is not None
        return self.evaluation.loads

    def controller(
        self, seed: int = 0, *, lost_bids: float = 0.0, lost_answers: float = 0.0
    ) -> Controller:
        """The policies and their admission, ready to `act`, over a link that loses so much."""
        lost = {"lost_bids": lost_bids, "lost_answers": lost_answers}
        return Controller(self.problem, self.policy, self.clock.slots, seed=seed, **lost)

    @property
    def folder(self) -> Path | None:
        """The run folder that it was trained into, if any."""
        return self._folder

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write a run folder that every command takes."""
        return dcc.save(self, folder, overwrite=overwrite)

    def _summary(self) -> Row:
        return self.summary()

    def _metrics(self) -> Sequence[Row]:
        return self._rows

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_trainer"}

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
            "one_price_bound": self.one_price_bound,
            "gap": self.gap,
            **self._load_summary(),
            "fairness": self.evaluation.fairness,
            "diagnosis": [finding._asdict() for finding in self.diagnosis],
            "rounds": self.rounds,
            "best_round": self.best_round,
            "learning_steps": self.learning_steps,
            "evaluation_steps": self.evaluation_steps,
            **({"pool": self.pool} if self.pool else {}),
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

    def _load_summary(self) -> dict[str, Any]:
        """A figure of each resource is a number, or a list if there are several."""
        loads, limits, policy = self.evaluation.loads, capacities(self.problem), self.policy
        if loads is None:
            return {}

        def listed(values: Any) -> Any:
            values = np.asarray(values)
            return (values[..., 0] if values.shape[-1] == 1 else values).tolist()

        capacity = [_finite_or_none(limits.get(name)) for name in self.problem.resources]
        figures = {
            "admission": self.admission,
            "capacity": capacity[0] if len(capacity) == 1 else capacity,
            "peak_load": listed(loads.peak),
            "overload_chance": listed(loads.overload),
        }
        if not isinstance(policy, AdmittedPolicy):
            return figures
        return figures | {
            "refused_share": loads.refused,
            "clearing_price": listed(loads.clearing_price) if policy.rule.trust else None,
            "numbers_sent_per_step": policy.numbers_sent,
            "numbers_received_per_step": 1,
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


def _finite_or_none(capacity: Any) -> Any:
    """For JSON: a slot without a limit has None."""
    if isinstance(capacity, list):
        return [each if each < np.inf else None for each in capacity]
    return capacity


def gap(cost: float, bound: float | None) -> float | None:
    """`cost` above `bound`, as a share of it. None if that is unknown, or 0 but for rounding."""
    if bound is None or abs(bound) <= max(1e-9 * abs(cost), 1e-12):
        return None
    return (cost - bound) / abs(bound)
