"""The figures of the experiments that train. A method looks the same in all of them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import EngFormatter, NullFormatter, PercentFormatter

from dcc.arrays import Array
from dcc.paper.study import Row
from dcc.report.figures import COLOURS, GREY, INK

_COLOURS = {
    "dcc": COLOURS[0],
    "iql": COLOURS[1],
    "dcc-model-based": COLOURS[2],
    "mappo": COLOURS[3],
    "iql-common": COLOURS[4],
    "dcc-multiplier": COLOURS[2],
    "dcc-warm": COLOURS[1],
    "dcc-model-based-12-slots": COLOURS[6],
    "dcc-12-slots": COLOURS[0],
    "dcc-bids": COLOURS[0],
    "iql-12-slots": COLOURS[1],
    "one-price": COLOURS[4],
    "mappo-long": COLOURS[6],
    "a2c-central": COLOURS[7],
    "never": GREY,
}

_HIGHEST = 1.5
"""The largest normalised cost that an axis shows, so that a failed method hides no other."""


def finals(figure: SubFigure, table: Sequence[Row], label: str) -> None:
    """Each method's final normalised cost with its interval, in a panel for each size."""
    methods = _values(table, "method")
    for axes, rows in _panels(figure, table, "devices"):
        axes.axvline(1, color=GREY, linewidth=0.8)
        for row in rows:
            at, mean, look = methods.index(row["method"]), row["normalised"], _look(row["method"])
            if mean > _HIGHEST:
                place = axes.get_yaxis_transform()
                axes.text(1, at, f"{mean:.2f} →", ha="right", va="center", transform=place)
            else:
                axes.errorbar(mean, at, xerr=_spread([row], "normalised"), **look)
        axes.set_yticks(range(len(methods)), methods)
        axes.set(xlabel=label, ylim=(len(methods) - 0.5, -0.5))


def curves(
    figure: Figure | SubFigure,
    rows: Sequence[Row],
    name: str,
    label: str,
    *,
    panel: str = "devices",
    log_steps: bool = False,
) -> None:
    """The column `name` over the learning steps, with its interval as a band."""
    legend = {}
    for axes, shown in _panels(figure, rows, panel):
        for method in _values(shown, "method"):
            own = [row for row in shown if row["method"] == method]
            steps, mean = (np.array([row[key] for row in own]) for key in ("steps", name))
            look, (below, above) = _look(method), _spread(own, name)
            (legend[method],) = axes.plot(steps, mean, **look, markersize=3 * (len(own) <= 5))
            axes.fill_between(
                steps, mean - below, mean + above, color=look["color"], alpha=0.12, lw=0
            )
        axes.set(xlabel="learning steps per device", xscale="log" if log_steps else "linear")
        axes.xaxis.set(major_formatter=EngFormatter(sep=""), minor_formatter=NullFormatter())
    if legend:
        first, least = figure.axes[0], min(row[name] for row in rows)
        first.set_ylabel(label)
        if least < _HIGHEST < first.get_ylim()[1]:
            first.set_ylim(least - 0.04, _HIGHEST)
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=6)


def gaps(figure: Figure, table: Sequence[Row]) -> None:
    """Each method's cost above the lower bound as a bar, in a panel for each size."""
    methods = _values(table, "method")
    widest = max((row["gap_high"] or row["gap"] for row in table), default=1.0)
    for axes, rows in _panels(figure, table, "devices"):
        for row in rows:
            at, look = methods.index(row["method"]), _look(row["method"])
            paint = {"color": look["markerfacecolor"], "edgecolor": look["color"], "ecolor": INK}
            bar = axes.barh(at, row["gap"], 0.65, xerr=_spread([row], "gap"), **paint)
            axes.bar_label(bar, [f"{row['gap']:.1%}"], padding=3)
        axes.set_yticks(range(len(methods)), methods)
        axes.set(xlim=(0, 1.25 * widest), ylim=(len(methods) - 0.5, -0.5))
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.grid(False, axis="y")
    figure.supxlabel("cost above the lower bound, which no policy can beat", fontsize="medium")


def _look(method: str) -> dict[str, Any]:
    """The paper's settings are dashed and hollow, in the colour of the method."""
    colour, paper = _COLOURS[method.replace("-paper", "")], "-paper" in method
    face = "white" if paper else colour
    return {"color": colour, "ls": "--" if paper else "-", "marker": "o", "markerfacecolor": face}


def _panels(
    figure: Figure | SubFigure, rows: Sequence[Row], key: str
) -> Iterator[tuple[Axes, list[Row]]]:
    values = _values(rows, key)
    grid = figure.subplots(1, max(1, len(values)), sharey=True, squeeze=False)
    for axes, value in zip(grid[0], values, strict=False):
        axes.set_title(f"{value} devices" if key == "devices" else f"{key} = {value:g}")
        yield axes, [row for row in rows if row[key] == value]


def _values(rows: Sequence[Row], key: str) -> list[Any]:
    return list(dict.fromkeys(row[key] for row in rows))


def _spread(rows: Sequence[Row], name: str) -> Array:
    """How far each row's interval reaches below and above its mean, [2, rows]."""
    ends = np.array([[row[f"{name}_{end}"] for row in rows] for end in ("low", "high")], float)
    return np.asarray(np.nan_to_num(np.abs(ends - [row[name] for row in rows])))
