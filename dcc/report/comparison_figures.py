"""Figures of a comparison, with a panel for each fleet size."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from dcc.comparison.results import Comparison
from dcc.intervals import t_interval
from dcc.report.figures import COLOURS, INK, legend_below, literal
from dcc.report.page import WIDTH, counted
from dcc.report.run_figures import log_scale

Curve: TypeAlias = Mapping[int, float]
"""One run's cost after so many learning steps."""

_COLUMNS = 3


def costs_figure(comparison: Comparison) -> Figure:
    """Each method's final costs, against the bound."""
    methods = comparison.methods
    figure, panels = _panels(comparison, 0.9 + 0.36 * len(methods), sharey=True)
    for devices, axes in panels.items():
        for row, method in enumerate(methods):
            if costs := [cell.cost or 0.0 for cell in comparison.finished(method, devices)]:
                mean, low, high = t_interval(costs)
                colour = _colour(comparison, method)
                axes.plot(costs, [row + 0.22] * len(costs), ".", color=colour, alpha=0.45, ms=5)
                axes.plot([low or mean, high or mean], [row, row], color=colour, lw=2)
                axes.plot(mean, row, "o", color=colour)
        if (bound := _bound(comparison, devices)) is not None:
            axes.axvline(bound, color=INK, ls="--", lw=1.2, label="mean lower bound")
        low, high = axes.dataLim.intervalx
        if low < high:  # a line across the axes does not widen them by itself
            axes.set_xlim(low - 0.06 * (high - low), high + 0.06 * (high - low))
        axes.set_yticks(range(len(methods)), [literal(method) for method in methods])
        axes.set(xlabel="cost per step and agent", ylim=(len(methods) - 0.4, -0.6))
    legend_below(figure, max(panels.values(), key=lambda axes: len(axes.lines)))
    return figure


def curves_figure(
    comparison: Comparison, curves: Mapping[tuple[int, str], Sequence[Curve]]
) -> Figure:
    """Mean cost over the learning steps, from the `curves` of each size and method."""
    figure, panels = _panels(comparison, 2.9, sharey=False)
    for (devices, method), runs in curves.items():
        look: dict[str, Any] = {"color": _colour(comparison, method), "label": literal(method)}
        steps = sorted({step for run in runs for step in run})
        costs = [np.interp(steps, list(run), list(run.values())) for run in runs]
        if steps == [0]:
            panels[devices].axhline(float(np.mean(costs)), **look)
        else:
            panels[devices].plot(steps, np.mean(costs, 0), marker="." * (len(steps) < 6), **look)
    for devices, axes in panels.items():
        if (bound := _bound(comparison, devices)) is not None:
            axes.axhline(bound, color=INK, ls="--", lw=1.2, label="mean lower bound")
        low, high = axes.dataLim.intervaly
        if low > 0 and high > 5 * low:
            log_scale(axes, "{:g}")
        axes.set_xlabel("learning steps per agent or pooled kind")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    figure.axes[0].set_ylabel("cost per step and agent")
    legend_below(figure, max(panels.values(), key=lambda axes: len(axes.lines)))
    return figure


def _panels(comparison: Comparison, height: float, sharey: bool) -> tuple[Figure, dict[int, Axes]]:
    sizes = comparison.devices
    rows = math.ceil(len(sizes) / _COLUMNS)
    figure = Figure(figsize=(WIDTH, 0.4 + rows * height))
    grid = figure.subplots(rows, math.ceil(len(sizes) / rows), sharey=sharey, squeeze=False).ravel()
    for axes in grid[len(sizes) :]:
        axes.set_visible(False)
    for axes, devices in zip(grid, sizes, strict=False):
        axes.set_title(counted(devices, "device"))
    return figure, dict(zip(sizes, grid, strict=False))


def _colour(comparison: Comparison, method: str) -> str:
    return COLOURS[comparison.methods.index(method) % len(COLOURS)]


def _bound(comparison: Comparison, devices: int) -> float | None:
    bounds = {
        cell.seed: cell.lower_bound
        for cell in comparison.cells
        if cell.devices == devices and cell.lower_bound is not None
    }
    return fmean(bounds.values()) if bounds else None
