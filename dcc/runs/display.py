"""The short tables that end a command."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dcc.agents.admitted import AdmittedPolicy
from dcc.agents.policy import Policy
from dcc.joint.evaluation import Evaluation
from dcc.joint.loads import Loads
from dcc.problem.base import SharedResourceProblem, capacities
from dcc.training.result import Result, gap


def show_result(result: Result, folder: Path) -> None:
    """Print what a run achieved, and where it is."""
    simulated = not (result.problem.is_finite and result.policy.independent)
    show(
        {
            "cost": cost_text(result.evaluation, result.clock.criterion),
            "long-run cost": f"{_number(result.long_run_cost)}{' (simulated)' * simulated}",
            "never-offload cost" if "offload" in result.problem.actions else "never-use cost": (
                _number(result.never_cost)
            ),
            **bound_rows(result.cost, result.lower_bound),
            **load_rows(result.problem, result.policy, result.loads),
            "fairness": fairness_text(result.evaluation),
            "files": str(folder),
        }
    )
    for finding in result.diagnosis:
        print(f"warning: {finding.message}")


def show(rows: Mapping[str, str | None]) -> None:
    """Print the rows that have a value. Plain text, so that a path is never wrapped or styled."""
    width = max(map(len, rows))
    print("\n".join(f"{name:{width}}  {text}" for name, text in rows.items() if text is not None))


def show_columns(rows: Sequence[Sequence[str]]) -> None:
    """Print names on the left, and figures aligned on the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        print("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip())


def cost_text(evaluation: Evaluation, criterion: str) -> str:
    """The cost per step and agent, and how sure it is."""
    if not evaluation.interval:
        return f"{_number(evaluation.cost)} ({criterion})"
    return f"{_number(evaluation.cost)} +/- {evaluation.interval:.2g} ({criterion}, 95% interval)"


def bound_rows(cost: float, bound: float | None) -> dict[str, str | None]:
    """The lower bound and the gap to it, where there is one."""
    share = gap(cost, bound)
    above = None if share is None else f"{share:z.1%} above the bound"
    return {"lower bound": _number(bound), "gap": above}


def load_rows(
    problem: SharedResourceProblem, policy: Policy, loads: Loads | None
) -> dict[str, str | None]:
    """How high the load gets and, where there is a capacity or a server, what came of it."""
    if loads is None:
        return {}
    limits, names = capacities(problem), problem.resources

    def by_resource(texts: Iterable[str]) -> str:
        pairs = zip(texts, names, strict=True)
        return ", ".join(f"{text} on {name}" if len(names) > 1 else text for text, name in pairs)

    of = [f" of {limits[name]:g}" if np.isscalar(limits.get(name)) else "" for name in names]
    rows: dict[str, str | None] = {"peak load": by_resource(map("{:g}{}".format, loads.peak, of))}
    if limits:
        rows["overload"] = f"{by_resource(map('{:.2%}'.format, loads.overload))} in the worst step"
    if isinstance(policy, AdmittedPolicy):
        rows["admission"] = policy.rule.name
        rows["refused"] = f"{loads.refused:.1%} of the {policy.rule.name}"
    return rows


def range_text(by_slot: ArrayLike) -> str:
    """One number, or the least and the greatest of a list."""
    low, high = np.min(by_slot), np.max(by_slot)
    return f"{low:g}" if low == high else f"{low:g} to {high:g} by slot"


def fairness_text(evaluation: Evaluation) -> str | None:
    if evaluation.fairness is None:
        return None
    return f"{evaluation.fairness:.3f} (Jain's index of the agents' costs)"


def _number(value: float | None) -> str | None:
    return None if value is None else f"{value:#.6g}"
