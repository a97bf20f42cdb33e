"""Figures of one run: its cost, its agents over the rounds, and the load that they make."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from dcc.arrays import Array
from dcc.report.figures import COLOURS, GREY, INK, legend_below, literal
from dcc.report.page import WIDTH
from dcc.training.result import gap
from dcc.training.views import is_exact

Row = Mapping[str, Any]

MOST_LINES = len(COLOURS)
"""A larger fleet is drawn as bands."""

_MOST_NAMES = 20  # beside the map of slots; of a larger fleet, every so many
_OVER_ROUNDS = {"theta": "Budget (theta)", "usage": "Usage", "multipliers": "Multiplier"}


def cost_figure(rounds: Sequence[Row], summary: Row) -> Figure:
    """The cost of each round's policies and, where there is a bound, their distance from it."""
    figure = Figure(figsize=(WIDTH, 3.4))
    bound, at = rounds[-1].get("lower_bound"), _column(rounds, "round")
    cost, estimate = _column(rounds, "cost"), _column(rounds, "estimated_cost")
    has_gap = gap(float(cost[-1]), bound) is not None
    panels = figure.subplots(1, 2 if has_gap else 1, squeeze=False)[0]
    axes, marker = panels[0], "o" if len(rounds) <= 12 else ""
    exact = all(map(is_exact, rounds))
    name = "True cost" if exact else "Estimated cost"
    axes.plot(at, cost, marker=marker, ms=3.5, zorder=3, label=name.lower())
    others = [("surrogate cost", _column(rounds, "surrogate_cost"), COLOURS[4])]
    if exact:
        others.append(("estimate from samples", estimate, COLOURS[5]))
    for label, values, colour in others:
        if np.isfinite(values).any():
            axes.plot(at, values, color=colour, lw=1.1, marker=marker, ms=2.5, label=label)
    if (never := summary.get("never_cost")) is not None:
        axes.axhline(never, color=GREY, ls=":", label="without the resource")
    if bound is not None:
        axes.axhline(bound, color=INK, ls="--", lw=1.2, label="lower bound")
    axes.set_title("Cost per step and agent")
    low, high = axes.dataLim.intervaly
    if low > 0 and high > 5 * low:  # or a bad start would flatten all that follows
        log_scale(axes, "{:g}")
    star: dict[str, Any] = {"marker": "*", "ms": 12, "ls": "", "color": COLOURS[1], "zorder": 4}
    kept = summary.get("best_round") or at[-1]
    if summary:
        axes.plot(kept, summary["cost"], **star, label="returned policy")
    if bound and has_gap:
        above = 100 * (cost - bound) / abs(bound)
        panels[1].plot(at, above, marker=marker, ms=3.5)
        if summary:
            panels[1].plot(kept, 100 * (summary["cost"] - bound) / abs(bound), **star)
        panels[1].set_title(f"{name} above the lower bound")
        if above.min() > 0.01 and above.max() > 8 * above.min():
            log_scale(panels[1], "{:g}%")
        else:
            panels[1].set_ylim(0, max(1.0, 1.08 * panels[1].dataLim.y1))
            panels[1].yaxis.set_major_formatter("{x:g}%")
    for axes in panels:
        _count_along(axes, "round")
    legend_below(figure, panels[0])
    return figure


def rounds_figure(rounds: Sequence[Row], names: Sequence[str], resources: Sequence[str]) -> Figure:
    """Theta, usage and multipliers of the agents, with a row of panels for each resource."""
    shown = [key for key in _OVER_ROUNDS if rounds[-1].get(key) is not None]
    figure = Figure(figsize=(WIDTH, 0.9 + 2.3 * len(resources)))
    grid = figure.subplots(len(resources), len(shown), sharex=True, squeeze=False)
    at = _column(rounds, "round")
    for key, column in zip(shown, grid.T, strict=True):
        values = _column(rounds, key)  # [rounds, N, K]
        for k, (resource, axes) in enumerate(zip(resources, column, strict=True)):
            _agents_over(axes, at, values[..., k], names)
            axes.set_title(_titled(_OVER_ROUNDS[key], resource, resources))
        _count_along(column[-1], "round")
    if shown[:2] == ["theta", "usage"]:
        for theta, usage in grid[:, :2]:
            top = max(theta.get_ylim()[1], usage.get_ylim()[1])
            for axes in (theta, usage):
                axes.set_ylim(-0.03 * top, top)
    legend_below(figure, grid[0, 0])
    return figure


def load_figure(
    usage: Array,
    theta: Array | None,
    weights: Array,
    names: Sequence[str],
    resources: Sequence[str],
) -> Figure:
    """Each resource's load by slot, and who makes it. Arrays are [N, L, K]; `weights` [N, K]."""
    figure = Figure(figsize=(WIDTH, 0.7 + 2.6 * len(resources)))
    slots = np.arange(usage.shape[1])
    ratios = [1, 1] if len(slots) > 1 else [1, 3]
    grid = figure.subplots(len(resources), 2, squeeze=False, width_ratios=ratios)
    for k, (resource, (total, each)) in enumerate(zip(resources, grid, strict=True)):
        total.bar(slots, weights[:, k] @ usage[..., k], 0.7, label="used")
        if theta is not None:
            budget = weights[:, k] @ theta[..., k]
            total.hlines(budget, slots - 0.42, slots + 0.42, COLOURS[1], lw=2, label="budgeted")
        total.set(title=_titled("Mean load", resource, resources), xlim=(-0.8, len(slots) - 0.2))
        total.set_xticks(slots[:: 1 + len(slots) // 17])
        total.set_xlabel("slot")
        total.grid(False, axis="x")
        if len(slots) > 1:
            _usage_by_slot(figure, each, usage[..., k], names)
        else:
            _usage_in_order(each, usage[:, 0, k], None if theta is None else theta[:, 0, k], names)
    legend_below(figure, grid[0, 0])
    return figure


def log_scale(axes: Axes, form: str) -> None:
    """A logarithmic y axis with plain numbers on it."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set(
        major_locator=LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)),
        major_formatter=FuncFormatter(lambda value, _: form.format(value)),
        minor_formatter=NullFormatter(),
    )


def _agents_over(axes: Axes, at: Array, values: Array, names: Sequence[str]) -> None:
    """`values` [rounds, N] as a line for each agent, or as bands if there are many."""
    marker = "o" if len(at) == 1 else ""
    if len(names) <= MOST_LINES:
        for name, line in zip(names, values.T, strict=True):
            axes.plot(at, line, lw=1.2, marker=marker, label=literal(name))
        return
    for share, shade, label in ((0, 0.1, "all agents"), (5, 0.18, "90%"), (25, 0.3, "half")):
        low, high = np.percentile(values, [share, 100 - share], axis=1)
        label = f"middle {label}" if share else label
        axes.fill_between(at, low, high, color=COLOURS[0], alpha=shade, lw=0, label=label)
    axes.plot(at, np.median(values, axis=1), color=COLOURS[0], marker=marker, label="median")
    axes.plot(at, values.mean(1), color=COLOURS[1], marker=marker, ls="--", lw=1.2, label="mean")


def _usage_by_slot(figure: Figure, axes: Axes, usage: Array, names: Sequence[str]) -> None:
    total = usage.sum(1)
    order = np.lexsort((-total, usage.argmax(1), total < 0.15 * total.max()))
    image = axes.imshow(usage[order], "Blues", aspect="auto", vmin=0, interpolation="nearest")
    figure.colorbar(image, ax=axes).outline.set_visible(False)
    axes.set(title="Usage of each agent", ylabel="agents, by their busiest slot")
    rows = range(0, len(order), math.ceil(len(order) / _MOST_NAMES))
    axes.set_yticks(rows, [literal(names[order[row]], 16) for row in rows], fontsize=6.5)
    axes.tick_params(axis="y", length=0)
    axes.set_xticks(np.arange(0, usage.shape[1], 1 + usage.shape[1] // 17))
    axes.set_xlabel("slot")
    axes.grid(False)


def _usage_in_order(axes: Axes, usage: Array, theta: Array | None, names: Sequence[str]) -> None:
    order, edges = np.argsort(-usage, kind="stable"), np.arange(len(usage) + 1) + 0.5
    if few := len(usage) <= 60:
        axes.bar(edges[1:] - 0.5, usage[order], 0.7)
    else:
        axes.stairs(usage[order], edges, fill=True)
    if theta is not None and few:
        axes.hlines(theta[order], edges[:-1] + 0.08, edges[1:] - 0.08, COLOURS[1], lw=2)
    elif theta is not None:
        axes.plot(edges[1:] - 0.5, theta[order], ".", color=COLOURS[1], ms=2, mew=0)
    axes.set(title="Usage of each agent", xlim=(edges[0], edges[-1]))
    axes.grid(False, axis="x")
    _count_along(axes, "agents, from the heaviest user to the lightest")
    if len(names) <= MOST_LINES:
        labels = [literal(names[agent], 16) for agent in order]
        slanted = sum(map(len, labels)) > 70
        axes.set_xticks(edges[1:] - 0.5, labels, rotation=25 * slanted)


def _count_along(axes: Axes, label: str) -> None:
    axes.set_xlabel(label)
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5], integer=True, min_n_ticks=1))


def _titled(title: str, resource: str, resources: Sequence[str]) -> str:
    return f"{title}: {literal(resource, 20)}" if len(resources) > 1 else title


def _column(rounds: Sequence[Row], key: str) -> Array:
    return np.array([row.get(key) for row in rounds], dtype=float)
