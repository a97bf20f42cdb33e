"""The report on one run."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dcc.agents.policy_file import table_of
from dcc.arrays import Array
from dcc.envs.charging.problem import ChargingSite
from dcc.errors import InputError
from dcc.files.versions import DamagedError
from dcc.problem.base import SharedResourceProblem
from dcc.problem.finite import FiniteProblem, finite
from dcc.report.charging import describe_site
from dcc.report.loads import describe_loads
from dcc.report.page import Page, counted, number
from dcc.report.policy_maps import policy_figure, representatives
from dcc.report.run_figures import (
    MOST_LINES,
    Row,
    cost_figure,
    load_figure,
    rounds_figure,
)
from dcc.runs.folder import Run
from dcc.runs.layout import SUMMARY
from dcc.training.result import gap
from dcc.training.views import is_exact

_MOST_RESOURCES = 6  # that have panels
_MOST_AGENTS, _EXTREMES = 50, 10  # rows of the whole table, or else of each of its ends
_COLUMNS = {
    "usage": ("usage", ".4f"),
    "theta": ("budget", ".4f"),
    "multipliers": ("multiplier", "#.4g"),
}
_IN_SUMMARY = ("cost", "agents", "resources", "agent_costs", "by_slot", *_COLUMNS)


def describe_run(page: Page, run: Run, sessions: Path | None = None) -> None:
    """Add all that is known of `run`. What it lacks, such as a bound or an end, is left out."""
    summary = run.summary or {}
    if run.summary is not None and (lacking := [key for key in _IN_SUMMARY if key not in summary]):
        raise DamagedError(f"{run.folder / SUMMARY} is damaged: it has no {lacking[0]}.")
    rounds = [row for row in run.metrics if row.get("event") == "round"]
    page.text(_outline(run.config, summary or (rounds[-1] if rounds else {})))
    problem = None
    try:
        problem = run.problem
    except InputError as error:
        page.notice(f"No policy maps, and every load counts as 1. {error}")
    if sessions is not None and not (summary and isinstance(problem, ChargingSite)):
        raise InputError("--sessions is for a finished run of charging-site. Leave it out.")
    if not summary:
        page.notice(f"Not finished: {len(rounds)} of {run.config.get('rounds')} rounds are done.")
    for finding in summary.get("diagnosis", ()):
        page.notice(str(finding["message"]))
    if summary or rounds:
        _headline(page, summary or rounds[-1])
        if summary and isinstance(problem, ChargingSite):
            describe_site(page, problem, run.policy, sessions)
        names, resources = _names(problem, summary, rounds)
        if len(resources) > _MOST_RESOURCES:
            page.notice(f"Figures show the first {_MOST_RESOURCES} of {len(resources)} resources.")
        if rounds:
            _training(page, rounds, summary, names, resources[:_MOST_RESOURCES], run.config)
        if summary:
            usage = np.array(summary["by_slot"]["usage"])
            if problem is not None and (table := table_of(run.policy)) is not None:
                _policies(page, finite(problem), table, usage, silent=run.policy.independent)
            describe_loads(page, summary, _MOST_RESOURCES)
            _load(page, problem, summary, usage, resources[:_MOST_RESOURCES])
            _agents(page, summary)
    page.heading("Settings")
    settings = list(_flattened(run.config))
    page.table(["setting", "value"], settings, words=(0, 1), folded=f"Show all {len(settings)}")


def _outline(config: Mapping[str, Any], latest: Row) -> str:
    method, learners = str(config.get("method")), config.get("learner") or []
    tables = learners if isinstance(learners, list) else [learners]
    if names := dict.fromkeys(str(t["name"] if isinstance(t, dict) else t) for t in tables):
        method += f" with {' and '.join(names)}"
    facts = [f"{method} on {config['problem']['name']}"]
    if latest:
        facts.append(counted(len(latest["usage"]), "agent"))
    if config.get("admission", "none") != "none":
        facts.append(str(config["admission"]))
    if config.get("slots", 1) > 1:
        facts.append(counted(config["slots"], "slot"))
    facts += [f"{config.get('criterion', 'discounted')} cost", f"seed {config.get('seed')}"]
    if latest:
        learning = "learning steps per kind" if config.get("pool") else "learning"
        facts.append(
            f"{latest['learning_steps']:,} {learning} and {latest['evaluation_steps']:,} "
            "evaluation steps per agent"
        )
    return " · ".join(facts)


def _headline(page: Page, figures: Row) -> None:
    """From the summary, or from the last round of a run that has none."""
    cost, bound, never = (figures.get(key) for key in ("cost", "lower_bound", "never_cost"))
    remark = "per step and agent" if "round" not in figures else "in the latest round"
    if "round" in figures and not is_exact(figures):
        remark = "an estimate from samples, in the latest round"
    if interval := figures.get("cost_interval"):
        remark = f"± {interval:.2g} (95%), simulated"
    long_run = figures.get("long_run_cost") if figures.get("criterion") != "average" else None
    above = saving = ""
    if cost is not None and (share := gap(cost, bound)) is not None:
        above = f"the cost is {share:z.1%} above it"
    if cost is not None and never:
        saving = (
            f"the cost is {abs(cost / never - 1):.1%} {'above' if cost > never else 'below'} it"
        )
    page.tiles(
        {
            "Cost": (number(cost), remark),
            "Lower bound": (number(bound), above),
            "Without the resource": (number(never), saving),
            "Long-run cost": (
                number(long_run),
                "without discounting" + ", simulated" * bool(interval),
            ),
            "Fairness": (number(figures.get("fairness"), ".3f"), "Jain's index; 1 is equal"),
        }
    )


def _names(
    problem: SharedResourceProblem | None, summary: Row, rounds: Sequence[Row]
) -> tuple[Sequence[str], Sequence[str]]:
    """Of the agents and of the resources."""
    if summary:
        return summary["agents"], summary["resources"]
    if problem is not None:
        return problem.names, problem.resources
    agents, resources = np.shape(rounds[-1]["usage"])
    return [f"agent {i + 1}" for i in range(agents)], [str(k + 1) for k in range(resources)]


def _training(
    page: Page,
    rounds: Sequence[Row],
    summary: Row,
    names: Sequence[str],
    resources: Sequence[str],
    config: Row,
) -> None:
    page.heading("Cost")
    caption = "The cost of each round's policies under real congestion, estimated from samples."
    if all(map(is_exact, rounds)):
        how = "exact" if config.get("admission", "none") == "none" else "simulated"
        caption = f"The {how} cost of each round's policies under real congestion."
    if rounds[-1].get("lower_bound") is not None:
        caption += (
            " No policy within the run's limits, not even a centralised one, beats the bound."
        )
    page.figure(cost_figure(rounds, summary), "cost", caption)
    budgeted = rounds[-1].get("theta") is not None
    page.heading("Budgets, usage and multipliers" if budgeted else "Usage")
    caption = "Usage is the share of steps in which an agent uses a resource. "
    if budgeted:
        caption += (
            "Its budget caps that share, and its multiplier is what the cap adds to its price. "
        )
    caption += "Each line is an agent." if len(names) <= MOST_LINES else "Bands span the agents."
    page.figure(rounds_figure(rounds, names, resources), "rounds", caption)


def _policies(
    page: Page, problem: FiniteProblem, table: Array, usage: Array, *, silent: bool
) -> None:
    page.heading("Policies")
    agents = representatives(usage).tolist()
    caption = "The action in each state. Where colours mix, the policy randomises."
    if not silent:
        caption += " It is what agents would ask for at their planned price. The server decides."
    if len(agents) < problem.n_agents:
        caption += (
            f" These are {len(agents)} of the {problem.n_agents:,} agents, "
            "from the heaviest user to the lightest."
        )
    if table.shape[1] > 1:
        caption += " Each is shown in the slot in which it uses most."
    if hidden := dict.fromkeys(name for at in agents for name in problem.state_fields(at)[2:]):
        caption += f" A cell is the plain mean over {', '.join(hidden)}."
    page.figure(policy_figure(problem, table, usage, agents), "policies", caption)


def _load(
    page: Page,
    problem: SharedResourceProblem | None,
    summary: Row,
    usage: Array,
    resources: Sequence[str],
) -> None:
    page.heading("Load per slot")
    theta = None if summary["theta"] is None else np.array(summary["by_slot"]["theta"])
    weights = np.ones_like(usage[:, 0]) if problem is None else problem.weights
    caption = "The load on a resource is the summed weight of the agents that use it in a step."
    if usage.shape[1] == 1:
        caption += " This run has one slot, so its agents do not take turns."
    page.figure(load_figure(usage, theta, weights, summary["agents"], resources), "load", caption)


def _agents(page: Page, summary: Row) -> None:
    page.heading("Agents")
    names, resources = summary["agents"], summary["resources"]
    header, columns, forms = ["agent", "cost"], [summary["agent_costs"]], ["#.4g"]
    for key, (label, form) in _COLUMNS.items():
        if summary[key] is not None:
            header += [f"{label}: {name}" if len(resources) > 1 else label for name in resources]
            columns += np.reshape(summary[key], (len(names), -1)).T.tolist()
            forms += [form] * len(resources)
    rows = list(zip(names, *columns, strict=True))
    page.attach("agents.csv", header, rows)
    texts = [[name, *map(number, values, forms)] for name, *values in rows]
    if len(rows) > _MOST_AGENTS:
        page.text(
            f"The {_EXTREMES} highest and {_EXTREMES} lowest costs. All agents are in agents.csv."
        )
        ranked = [texts[at] for at in np.argsort(columns[0])[::-1]]
        between = [f"… {len(rows) - 2 * _EXTREMES:,} more", *[""] * len(columns)]
        texts = [*ranked[:_EXTREMES], between, *ranked[-_EXTREMES:]]
    page.table(header, texts)


def _flattened(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Settings by their dotted keys. A long list, such as the fleet, is only counted."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _flattened(inner, f"{key}.{name}" if key else name)
    elif key == "learner" and isinstance(value, list):
        for group, inner in enumerate(value):
            yield from _flattened(inner, f"learner[{group}]")
    elif value is not None:
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        long = isinstance(value, list) and len(text) > 160
        yield key, f"a list of {len(value):,}, in settings.json" if long else text[:300]
