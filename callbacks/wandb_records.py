"""What W&B is told of a run."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dcc import plugins
from dcc.agents.policy_file import policy_json, table_of
from dcc.agents.storage import policy_state
from dcc.arrays import Array
from dcc.files.state import write_state
from dcc.problem.base import common_options
from dcc.settings import as_json
from dcc.training import figures
from dcc.training.events import LearnEvent, MultiplierEvent, RoundEvent, StartEvent, TrainerView
from dcc.training.result import Result

AXES = {"learn": "learning_steps", "multipliers": "iteration", "round": "round"}
"""The prefix of each timescale's figures, and the step axis that they are drawn on."""

_MOST_CURVES = 20  # agents with a curve of their own; a larger fleet gets histograms
_MOST_LISTED = 100  # entries of a list in the config
_MOST_JSON = 2_000_000  # probabilities in an artifact's policy.json


class Records:
    """Turns the events of one trainer into rows."""

    def __init__(self, trainer: TrainerView) -> None:
        self._problem = trainer.problem
        self._clock = trainer.clock

    def learn(self, event: LearnEvent) -> dict[str, Any]:
        return _row("learn", event.learning_steps, figures.learner_means(event))

    def multipliers(self, event: MultiplierEvent) -> dict[str, Any]:
        row = figures.multiplier_means(event, self._clock)
        for name in ("multipliers", "violation"):
            row |= self._by_agent(name, self._clock.overall(getattr(event, name)))
        return _row("multipliers", event.iteration, row)

    def round(self, event: RoundEvent) -> dict[str, Any]:
        row, arrays = figures.round_numbers(event), figures.round_arrays(event, self._clock)
        if event.theta is not None:
            arrays["violation"] = self._clock.overall(event.usage - event.theta)
        for name, values in arrays.items():
            if values is not None:
                row |= {name: float(values.mean())} | self._by_agent(name, values)
        return _row("round", event.round, row)

    def _by_agent(self, name: str, values: Array) -> dict[str, Any]:
        """`values` [N, K], for each resource as one number an agent or as a histogram's list."""
        row: dict[str, Any] = {}
        for label, column in zip(_labels(name, self._problem.resources), values.T, strict=True):
            if len(column) <= _MOST_CURVES:
                keys = [f"{label}/{agent}" for agent in self._problem.names]
                row |= dict(zip(keys, column.tolist(), strict=True))
            else:
                # Values that differ only by rounding would leave the bins no width.
                known = column[np.isfinite(column)].astype(np.float32).astype(float)
                row[f"{label}/histogram"] = known.tolist()
        return row


def config(event: StartEvent) -> dict[str, Any]:
    """The run's settings. A long list, such as a large fleet, is given by its length."""
    problem = event.trainer.problem
    table = {
        "name": plugins.name_of("problem", type(problem)),
        **common_options(problem),
        **problem.options(),
    }
    return _brief(as_json({**event.settings, "problem": table, "n_agents": problem.n_agents}))


def summary(result: Result) -> dict[str, Any]:
    """The single values of `summary.json`."""
    return {k: v for k, v in result.summary().items() if isinstance(v, int | float | str)}


def agent_table(result: Result) -> dict[str, list[Any]]:
    """By column: each agent's cost, and its usage, budget and multiplier for each resource."""
    columns = {"agent": list(result.problem.names), "cost": result.evaluation.agent_costs.tolist()}
    for name in ("usage", "theta", "multipliers"):
        if (values := getattr(result, name)) is not None:
            labels = _labels(name, result.problem.resources)
            columns |= dict(zip(labels, result.clock.overall(values).T.tolist(), strict=True))
    return columns


@contextmanager
def policy_files(result: Result) -> Iterator[Path]:
    """A folder with `policy.npz`, and with `policy.json` if the policy is finite and small."""
    table = table_of(result.policy)
    with tempfile.TemporaryDirectory() as folder:
        write_state(Path(folder, "policy.npz"), policy_state(result.policy))
        if table is not None and table.size <= _MOST_JSON:
            with Path(folder, "policy.json").open("w", encoding="utf-8") as file:
                file.writelines(policy_json(result.problem, result.policy))
        yield Path(folder)


def _row(prefix: str, step: int, values: dict[str, Any]) -> dict[str, Any]:
    known = {f"{prefix}/{name}": value for name, value in values.items() if value is not None}
    return {AXES[prefix]: step, **known}


def _labels(name: str, resources: tuple[str, ...]) -> list[str]:
    return [name] if len(resources) == 1 else [f"{name}/{resource}" for resource in resources]


def _brief(value: Any) -> Any:
    if isinstance(value, dict | list) and len(value) > _MOST_LISTED:
        return f"{len(value)} entries"
    if isinstance(value, dict):
        return {key: _brief(item) for key, item in value.items()}
    return [_brief(item) for item in value] if isinstance(value, list) else value
