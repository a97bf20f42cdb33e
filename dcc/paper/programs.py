"""The experiments that check the paper's theory by linear program, without any learning."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from dcc.agents.policy import TablePolicy
from dcc.arrays import Array
from dcc.envs.offloading.problem import TaskOffloading
from dcc.exact import solve_constrained
from dcc.exact.load import Load
from dcc.joint.evaluation import evaluate
from dcc.paper.study import Finding, Row, Study
from dcc.problem.model import padded
from dcc.report.figures import COLOURS, GREY
from dcc.seeding import derive_seed

ALPHAS = (0.5, 1.0, 2.0, 3.0)
WIDTHS = (0.01, 0.05, 0.1, 0.25)

_TINY = 1e-5  # the paper's width for exact values
_NOISE = 1e-6  # what the solver's tolerance can leave in a slope or an error


def gradient(study: Study) -> Finding:
    """Signs and exact values of the gradient: finite differences against the formulas."""
    details = [row for case in _cases(study) for row in _slopes(*case)]
    table = []
    for alpha in ALPHAS:
        own = [row for row in details if row["alpha"] == alpha]
        wide = _columns([row for row in own if row["width"] > _TINY])
        tiny = _columns([row for row in own if row["width"] <= _TINY])
        table.append(
            {
                "alpha": alpha,
                "slack_budgets": int((tiny["slack"] & (tiny["width"] > 0)).sum()),
                "wrong_signs": int(((wide["own"] > _NOISE) | (wide["others"] < -_NOISE)).sum()),
                "own_error": float(np.abs(tiny["own"] + tiny["multiplier"]).max()),
                "others_error": float(np.abs(tiny["others"] - tiny["by_usage"]).max()),
                "others_error_by_theta": float(np.abs(tiny["others"] - tiny["by_theta"]).max()),
            }
        )
    return Finding(_draw_slopes(_columns(details)), table, details)


def surrogate_error(study: Study) -> Finding:
    """The surrogate's error, against the bound of Lemma 1."""
    details = [_errors(*case) for case in _cases(study)]
    table = []
    for alpha in ALPHAS:
        own = _columns([row for row in details if row["alpha"] == alpha])
        allowed = np.abs(own["bound"]) + _NOISE
        table.append(
            {"alpha": alpha, "fleets": len(allowed)}
            | {name: float(own[name].mean()) for name in ("bound", "error", "steady_error")}
            | {
                "within": int((np.abs(own["error"]) <= allowed).sum()),
                "steady_within": int((np.abs(own["steady_error"]) <= allowed).sum()),
            }
        )
    return Finding(_draw_errors(_columns(details)), table, details)


def _cases(study: Study) -> Iterator[tuple[TaskOffloading, Array, Row]]:
    """Random fleets of the smallest size, with random budgets that sum to about 1.25."""
    size = study.devices[0]
    for alpha, seed in itertools.product(ALPHAS, study.seeds):
        rng = np.random.default_rng(derive_seed(seed, "budgets"))
        theta = rng.uniform(0.1, 2.4, size) / max(size, 4)
        yield TaskOffloading.random(size, seed, alpha=alpha), theta, {"alpha": alpha, "seed": seed}


def _slopes(problem: TaskOffloading, theta: Array, case: Row) -> Iterator[Row]:
    """How the first device's optimum moves with its own budget, and with the others' sum."""
    alpha, own, others = case["alpha"], float(theta[0]), float(theta[1:].sum())

    def optimum(own: float, others: float) -> float:
        return solve_constrained(problem, 0, own, others**alpha).cost

    base = solve_constrained(problem, 0, own, others**alpha)
    usage, steepness = float(base.usage[0]), alpha * others ** (alpha - 1)
    for width in (-_TINY, _TINY, *WIDTHS):
        yield case | {
            "width": width,
            "own": (optimum(own + width, others) - base.cost) / width,
            "others": (optimum(own, others + width) - base.cost) / width,
            "multiplier": float(base.multipliers[0]),
            "by_usage": usage * steepness,
            "by_theta": own * steepness,  # the paper's formula
            "slack": usage < own - _NOISE,
        }


def _errors(problem: TaskOffloading, theta: Array, case: Row) -> Row:
    """The true cost minus the surrogate, and its bound, as shares of the true cost."""
    alpha, n = case["alpha"], problem.n_agents
    prices = (theta.sum() - theta) ** alpha
    optima = [solve_constrained(problem, i, theta[i], prices[i]) for i in range(n)]
    policy = TablePolicy(padded([each.probabilities for each in optima], float)[:, None])
    cost = evaluate(problem, policy).cost
    # The lemma's theta is what the policies really use, which a slack budget is not.
    usage = np.array([each.usage[0] for each in optima])
    local = np.array([each.cost for each in optima]) - prices * usage
    others = (usage.sum() - usage).clip(0)
    assumed = usage * others**alpha
    # The lemma also takes that usage to be the same in every step.
    steady = Load.fine(problem).paid(usage[:, None, None], None, np.ones(1))
    bound = usage * others / (n - 1) * (n - 1) ** alpha - assumed
    return case | {
        "cost": cost,
        "bound": float(bound.mean() / cost),
        "error": float(1 - (local + assumed).mean() / cost),
        "steady_error": float((steady - assumed).mean() / cost),
    }


def _columns(rows: Sequence[Row]) -> dict[str, Array]:
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def _draw_slopes(data: dict[str, Array]) -> Figure:
    figure = Figure(figsize=(8, 6))
    (own, others), (by_multiplier, by_usage) = figure.subplots(2, 2)
    tiny = data["width"] <= _TINY
    for index, (alpha, colour) in enumerate(zip(ALPHAS, COLOURS, strict=False)):
        wide, exact = (data["alpha"] == alpha) & ~tiny, (data["alpha"] == alpha) & tiny
        place = np.searchsorted(WIDTHS, data["width"][wide]) + 0.15 * (index - 1.5)
        look = {"color": colour, "s": 12}
        own.scatter(place, data["own"][wide], **look, label=f"alpha = {alpha:g}")
        others.scatter(place, data["others"][wide], **look)
        by_multiplier.scatter(-data["multiplier"][exact], data["own"][exact], **look)
        by_usage.scatter(data["by_usage"][exact], data["others"][exact], **look)
    slack = tiny & data["slack"]
    paper = {"color": GREY, "marker": "x", "s": 16, "label": "theta for usage, on a slack budget"}
    by_usage.scatter(data["by_theta"][slack], data["others"][slack], **paper)
    for axes, title in ((own, "Slope in the own budget"), (others, "Slope in the others' budgets")):
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set_xticks(range(len(WIDTHS)), map(str, WIDTHS))
        axes.set(title=title, xlabel="width of the step", ylabel="finite difference")
    for axes, formula in ((by_multiplier, "-multiplier"), (by_usage, "usage * slope of d")):
        axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8, zorder=0)
        axes.set(xlabel=formula, ylabel=f"finite difference, width {_TINY:g}")
    figure.legend(loc="outside lower center", ncols=5)
    return figure


def _draw_errors(data: dict[str, Array]) -> Figure:
    figure = Figure(figsize=(10, 3.2))
    kinds = {"error": "true cost", "steady_error": "if usage were the same in every step"}
    for axes, alpha in zip(figure.subplots(1, len(ALPHAS)), ALPHAS, strict=True):
        own = data["alpha"] == alpha
        fleets = data["seed"][own]
        axes.bar(fleets, np.abs(data["bound"][own]), color="#d9dee3", label="bound of Lemma 1")
        for (name, label), colour in zip(kinds.items(), COLOURS[1::-1], strict=True):
            axes.scatter(fleets, np.abs(data[name][own]), 14, colour, label=label, clip_on=False)
        axes.set(title=f"alpha = {alpha:g}", xlabel="fleet", xticks=[], ylim=(0, None))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.axes[0].set_ylabel("surrogate's error / true cost")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
