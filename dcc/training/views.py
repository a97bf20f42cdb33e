"""A run as DataFrames, as figures, and as a table in a notebook."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

import dcc
from dcc.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

Row = Mapping[str, Any]

_BY_AGENT = ("usage", "theta", "multipliers")
_BY_ROUND = ("learning_steps", "evaluation_steps", "cost", "estimated_cost", "lower_bound")
_HEADLINE = ("cost", "lower_bound", "gap", "never_cost", "peak_load", "rounds", "learning_steps")


class Viewable:
    """What a `Result` and a stored run both show."""

    @property
    def history(self) -> "DataFrame":
        """A row for each round, with the agents' mean usage, theta and multiplier.

        Unless `exact`, its `cost` is only the estimate from samples. The true one takes time, so
        it is worked out only for a run folder or a callback that asks.
        """
        import pandas as pd

        rows, resources = [], (self._summary() or {}).get("resources")
        for row in (row for row in self._metrics() if row.get("event") == "round"):
            rows.append({key: row.get(key) for key in ("round", *_BY_ROUND)})
            rows[-1]["exact"] = is_exact(row)
            rows[-1] |= {name: x.mean() for name, x in _by_resource(row, resources).items()}
        return pd.DataFrame(rows or {"round": []}).set_index("round")

    @property
    def agents(self) -> "DataFrame":
        """A row for each agent: its true cost, and its usage, theta and multiplier."""
        import pandas as pd

        if (summary := self._summary()) is None:
            raise InputError("The run is not finished, so it has only its history.")
        columns = {"cost": summary["agent_costs"], **_by_resource(summary, summary["resources"])}
        return pd.DataFrame(columns, index=pd.Index(summary["agents"], name="agent"))

    def plot(self, name: str | None = None) -> Any:
        """The report's Matplotlib figures by name, or the one of this `name`, such as "cost"."""
        return dcc.report.plot(self, name)

    def _repr_html_(self) -> str | None:
        import pandas as pd

        if (summary := self._summary()) is None:
            return None
        headline = {key: [summary[key]] for key in _HEADLINE if summary.get(key) is not None}
        findings = (f"<p>{escape(each['message'])}</p>" for each in summary.get("diagnosis", ()))
        tables = pd.DataFrame(headline).to_html(index=False), self.agents.to_html(max_rows=12)
        return as_plain_html(*tables, *findings)

    def _summary(self) -> Row | None:
        raise NotImplementedError

    def _metrics(self) -> Sequence[Row]:
        raise NotImplementedError


def is_exact(row: Row) -> bool:
    """Whether a round's `cost` was worked out. Where it cannot be, the estimate stands in."""
    return row.get("lower_bound") is not None and row.get("cost") != row.get("estimated_cost")


def as_plain_html(*parts: str) -> str:
    """For a notebook, which would otherwise typeset a name between dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _by_resource(figures: Row, resources: Sequence[str] | None) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for key in (key for key in _BY_AGENT if figures.get(key) is not None):
        table = np.array(figures[key], float).reshape(len(figures[key]), -1).T
        names = [f"{key}/{name}" for name in resources or range(1, len(table) + 1)]
        columns |= dict(zip(names if len(table) > 1 else [key], table, strict=True))
    return columns
