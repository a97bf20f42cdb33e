"""The experiments that train methods on random offloading fleets."""

from collections.abc import Callable, Sequence
from statistics import fmean

import numpy as np
from matplotlib.figure import Figure

from dcc.comparison.results import Comparison, Outcome, groups
from dcc.intervals import t_interval
from dcc.paper import plots
from dcc.paper.study import Finding, Row, Study
from dcc.runs.folder import load_run

ALPHAS = (1.0, 2.0, 3.0)

_NORMALISED = "cost / cost of never offloading"
_FREQUENCY = "offloads per device and step"


def cost(study: Study) -> Finding:
    """Final cost and learning curves, against all of the paper's baselines."""
    tabular = ["dcc-paper", "iql-paper", "iql-common-paper", "dcc", "iql", "iql-common"]
    cells = study.cells("cost", [*tabular, "mappo-paper", "mappo"])
    central = ["a2c-central-paper", "a2c-central"]  # as in the paper, on the smaller fleets only
    cells += study.cells("cost", central, devices=study.devices[:2])
    found = study.run("cost", cells)
    return _finals_and_curves(found, _final_costs(found))


def frequency(study: Study) -> Finding:
    """Offload frequency during training."""
    labels = ["dcc-paper", "iql-paper", "mappo-paper", "dcc", "iql", "mappo"]
    found = study.run("frequency", study.cells("frequency", labels))
    curves, figure = _curves(found), Figure(figsize=(10, 3.6))
    plots.curves(figure, curves, "frequency", _FREQUENCY)
    table = [
        {"devices": devices, "method": method, "runs": len(cells)}
        | _estimate("frequency", [_mean_of(cell, "usage") for cell in cells])
        for devices, method, cells in groups(found)
    ]
    return Finding(figure, table, curves)


def warm_start(study: Study) -> Finding:
    """A start from theta = 0, against one from the mean theta that such runs end on."""
    cells = study.cells("warm-start", ["dcc-paper"])
    for devices, _, cold in groups(study.run("warm-start", cells)):
        theta = round(fmean(_mean_of(cell, "theta") for cell in cold), 3)
        cells += study.cells("warm-start", ["dcc-paper-warm"], devices=[devices], theta=theta)
    found = study.run("warm-start", cells)
    return _finals_and_curves(found, _final_costs(found))


def alpha(study: Study) -> Finding:
    """Offload frequency as the exponent of congestion grows, on the fleets of middle size."""
    labels = ["dcc-paper", "iql-paper", "dcc", "iql", "mappo"]
    middle = [study.devices[len(study.devices) // 2]]
    table, curves = [], []
    for value in ALPHAS:
        cells = study.cells("alpha", labels, devices=middle, alpha=value)
        found = study.run(f"alpha-{value:g}", cells)
        curves += [{"alpha": value} | row for row in _curves(found)]
        for row, (_, _, runs) in zip(_final_costs(found), groups(found), strict=True):
            usage = fmean(_mean_of(cell, "usage") for cell in runs)
            table.append({"alpha": value, **row, "frequency": usage})
    figure = Figure(figsize=(10, 3.6))
    plots.curves(figure, curves, "frequency", _FREQUENCY, panel="alpha")
    return Finding(figure, table, curves)


def long_mappo(study: Study) -> Finding:
    """MAPPO with a long budget, against DCC with the usual one on the same fleets."""
    labels, seeds = ["mappo-paper", "mappo"], study.seeds[: max(1, study.deep_seeds)]
    cells = study.cells("long-mappo", ["dcc-paper", "dcc"], seeds=seeds)
    cells += study.cells("long-mappo", labels)
    for cell in study.cells("long-mappo", labels, steps=study.long_steps):
        cells.append(cell._replace(method=f"{cell.method}-long"))
    found = study.run("long-mappo", cells)
    return _finals_and_curves(found, _final_costs(found), log_steps=True)


def estimators(study: Study) -> Finding:
    """The gradient from the multipliers, against SPSA."""
    spsa = {"dcc-paper-multiplier": "dcc-paper", "dcc-multiplier": "dcc"}
    labels = [label for pair in spsa.items() for label in reversed(pair)]
    found = study.run("estimators", study.cells("estimators", labels))
    return _finals_and_curves(found, _final_costs(found, lambda method: spsa.get(method, method)))


def improvements(study: Study) -> Finding:
    """Our methods against the paper's and the tuned baselines, by their gap to the bound."""
    labels = ["dcc-paper", "iql-paper", "never", "iql", "iql-12-slots", "one-price", "dcc"]
    labels += ["dcc-model-based", "dcc-12-slots", "dcc-model-based-12-slots", "dcc-bids"]
    found = study.run("improvements", study.cells("improvements", labels))
    table = [
        row | _estimate("gap", [cell.gap or 0.0 for cell in cells])
        for row, (_, _, cells) in zip(_final_costs(found), groups(found), strict=True)
    ]
    figure = Figure(figsize=(9, 3.6))
    plots.gaps(figure, [row for row in table if row["method"] != "never"])  # it dwarfs the rest
    return Finding(figure, table)


def _final_costs(found: Comparison, rival: Callable[[str], str] | None = None) -> list[Row]:
    """A row for each size and method, with the paired difference from its `rival`, or the first."""
    rows = []
    for devices, method, cells in groups(found):
        reference = found.methods[0] if rival is None else rival(method)
        paired = None if method == reference else found.difference(method, reference, devices)
        rows.append(
            {"devices": devices, "method": method, "runs": len(cells)}
            | {
                name: round(fmean(getattr(cell, name) for cell in cells))
                for name in ("learning_steps", "evaluation_steps")
            }
            | {"cost": fmean(cell.cost or 0.0 for cell in cells)}
            | _estimate("normalised", [_normalised(cell, cell.cost) for cell in cells])
            | {
                "reference": paired and reference,
                "difference": paired and paired.difference,
                "difference_low": paired and paired.low,
                "difference_high": paired and paired.high,
            }
        )
    return rows


def _curves(found: Comparison) -> list[Row]:
    """A row for each size, method and round: means over the fleets."""
    rows = []
    for devices, method, cells in groups(found):
        runs = [[r for r in load_run(c.folder).metrics if r["event"] == "round"] for c in cells]
        for alike in zip(*runs, strict=False):
            costs = [_normalised(c, row["cost"]) for c, row in zip(cells, alike, strict=True)]
            rows.append(
                {"devices": devices, "method": method, "steps": alike[0]["learning_steps"]}
                | _estimate("normalised", costs)
                | _estimate("frequency", [np.mean(row["usage"]) for row in alike])
            )
    return rows


def _finals_and_curves(found: Comparison, table: list[Row], *, log_steps: bool = False) -> Finding:
    curves, height = _curves(found), 0.8 + 0.22 * len(found.methods)
    figure = Figure(figsize=(10, height + 3.6))
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[height, 3.6]).flat
    plots.finals(top, table, f"final {_NORMALISED}")
    plots.curves(bottom, curves, "normalised", _NORMALISED, log_steps=log_steps)
    return Finding(figure, table, curves)


def _estimate(name: str, values: Sequence[float]) -> Row:
    return dict(zip((name, f"{name}_low", f"{name}_high"), t_interval(values), strict=True))


def _normalised(cell: Outcome, cost: float | None) -> float:
    assert cost is not None
    assert cell.never_cost is not None
    return cost / cell.never_cost


def _mean_of(cell: Outcome, key: str) -> float:
    """The mean over the devices of an entry of the run's summary."""
    return float(np.mean((load_run(cell.folder).summary or {})[key]))
