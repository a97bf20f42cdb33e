"""What agents do in each state, as a picture."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from dcc.arrays import Array
from dcc.problem.base import usage_of
from dcc.problem.finite import FiniteProblem
from dcc.report.figures import literal
from dcc.report.page import WIDTH

_MOST_MAPS, _COLUMNS = 10, 5
_LOCAL = ("#e4e7eb", "#3d8fc4", "#5fbf9f", "#123f5e", "#a9d3ee", "#7b8794")
_SHARED = ("#d55e00", "#f0b429", "#cc79a7", "#8a1c1c", "#6a3d9a", "#8c6d31")


def representatives(usage: Array) -> Array:
    """All agents of a small fleet. Of a large one, ten that span its `usage` [N, L, K] evenly."""
    if len(usage) <= _MOST_MAPS:
        return np.arange(len(usage))
    # Even ranks would not do: in a large fleet, most agents hardly use the resource at all.
    total = usage.sum((1, 2))
    left, chosen = total.astype(float), []
    for level in np.linspace(total.max(), total.min(), _MOST_MAPS):
        chosen.append(np.abs(left - level).argmin())
        left[chosen[-1]] = np.inf
    return np.array(sorted(chosen, key=lambda agent: -total[agent]))


def policy_figure(
    problem: FiniteProblem, table: Array, usage: Array, agents: Sequence[int]
) -> Figure:
    """Maps of the policies `table` [N, L, S, A], each in the slot where its agent uses most."""
    rows = math.ceil(len(agents) / _COLUMNS)
    columns = math.ceil(len(agents) / rows)
    figure = Figure(figsize=(WIDTH, 0.5 + rows * (2.1 if columns > 3 else 2.7)))
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    colours = _action_colours(problem)
    for axes, agent in zip(grid, agents, strict=False):
        labels, fields = problem.model.of(agent).states, problem.state_fields(agent)
        slot = int(usage[agent].sum(1).argmax())
        chances = table[agent, slot, : len(labels)]
        (_map if labels.shape[1] > 1 else _strip)(axes, labels, fields, chances, colours)
        remark = f"usage {usage[agent, slot].sum():.2f}"
        remark += f" in slot {slot}" * (table.shape[1] > 1)
        axes.set_title(f"{literal(problem.names[agent], 20)}\n{remark}", fontsize=9)
        axes.grid(False)
        axes.set_box_aspect(0.7 if columns < 3 else None)
    for axes in grid[len(agents) :]:
        axes.set_visible(False)
    patches = [Patch(color=colour) for colour in map(tuple, colours)]
    names = [literal(action, 16) for action in problem.actions]
    figure.legend(patches[:24], names[:24], loc="outside lower center", ncols=8)
    return figure


def state_grid(labels: Array, chances: Array) -> tuple[Array, Array, Array]:
    """The values of the first two labels, and the mean of `chances` [S, A] at each pair of them.

    The mean is [rows, columns, A], and all 0 where no state has that pair.
    """
    (ys, row), (xs, column) = (np.unique(labels[:, at], return_inverse=True) for at in (0, 1))
    total = np.zeros((len(ys), len(xs), chances.shape[1]))
    np.add.at(total, (row, column), chances)
    return ys, xs, total / np.maximum(total.sum(-1, keepdims=True), 1e-12)


def _map(axes: Axes, labels: Array, fields: Sequence[str], chances: Array, colours: Array) -> None:
    ys, xs, mean = state_grid(labels, chances)
    image = np.where(mean.any(-1, keepdims=True), mean @ colours, 1.0)
    axes.imshow(image.clip(0, 1), origin="lower", aspect="auto", interpolation="nearest")
    for axis, values, field in ((axes.yaxis, ys, fields[0]), (axes.xaxis, xs, fields[1])):
        _label(axis, values, field)


def _strip(
    axes: Axes, labels: Array, fields: Sequence[str], chances: Array, colours: Array
) -> None:
    """For states with one label: the probabilities of the actions, stacked."""
    order = np.argsort(labels[:, 0])
    edges, top = np.arange(len(order) + 1) - 0.5, chances[order].cumsum(1)
    for action in reversed(range(len(colours))):
        axes.stairs(top[:, action], edges, fill=True, color=tuple(colours[action]))
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, 1), ylabel="probability")
    _label(axes.xaxis, labels[order, 0], fields[0])


def _label(axis: Axis, values: Array, field: str) -> None:
    """Name an axis whose positions 0, 1, ... stand for `values`, with ticks at round ones."""
    wanted = MaxNLocator(5, steps=[1, 2, 5], integer=True).tick_values(values[0], values[-1])
    places = np.flatnonzero(np.isin(values, wanted))
    if len(places) < 2:
        places = np.unique([0, len(values) - 1])
    axis.set_ticks(places, [f"{value:g}" for value in values[places]])
    axis.set_label_text(literal(field, 20))


def _action_colours(problem: FiniteProblem) -> Array:
    """[A, 3]: warm for the actions that use a resource, and cool for the others."""
    palettes = itertools.cycle(_LOCAL), itertools.cycle(_SHARED)
    return np.array(
        [to_rgb(next(palettes[int(used)])) for used in usage_of(problem).using.max((0, 1))]
    )
