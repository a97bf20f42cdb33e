"""Exact tools for finite problems. `dcc.evaluate` gives the exact cost of a set of policies."""

from dcc.exact.bound import lower_bound, step_price_bound
from dcc.exact.never import never_cost
from dcc.exact.program import ConstrainedOptimum, solve_constrained

__all__ = [
    "ConstrainedOptimum",
    "lower_bound",
    "never_cost",
    "solve_constrained",
    "step_price_bound",
]
