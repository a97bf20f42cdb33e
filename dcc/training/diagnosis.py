"""What may be wrong with a result, and what to do about it. Of a healthy one it says nothing."""

from collections.abc import Iterator, Sequence

import numpy as np

from dcc.arrays import Array
from dcc.problem.finite import finite
from dcc.training.result import Finding, Result


def worse_than_never(result: Result, never: float | None, noise: float = 0.0) -> Iterator[Finding]:
    """`never` is the cost without the resources, known to within `noise`."""
    if never is None or result.cost - never <= result.evaluation.interval + noise + _margin(result):
        return
    yield Finding(
        "worse-than-never",
        f"The cost, {result.cost:.6g}, is worse than never using the resource, "
        f"{'about ' * (result.never_cost is None)}{never:.6g}. Give more steps and rounds, or use "
        "the method never.",
    )


def is_optimal(result: Result) -> bool:
    """Whether it has provably 99% of all that the resources can save, whatever training did."""
    if result.lower_bound is None or result.never_cost is None:
        return False
    possible = result.never_cost - result.lower_bound
    return result.cost - result.lower_bound <= max(0.01 * possible, _margin(result) / 50)


def some_of(names: Sequence[str], marked: Array) -> str:
    """The first of the agents marked, and how many more there are."""
    more = int(marked.sum()) - 1
    return f"{names[int(marked.argmax())]!r}" + f" and {more:,} more" * (more > 0)


def _margin(result: Result) -> float:
    """A difference in cost too small to mention: 0.5%, of the range if costs have an offset."""
    size = abs(result.cost)
    if result.problem.is_finite:
        tables = finite(result.problem).model.tables
        real = np.arange(tables.legal.shape[1]) < tables.size[:, None]
        size = min(size, np.ptp(tables.cost[tables.legal & real[..., None]]))
    return max(5e-3 * size, 1e-7 * abs(result.cost), 1e-12)
