"""Which agents are of one kind: the same dynamics, costs, observations and usage."""

import numpy as np

from dcc.alike import Alike
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.actions import Continuous
from dcc.problem.base import SharedResourceProblem, declared_kinds, space_of, usage_of
from dcc.problem.finite import finite
from dcc.problem.metered import MeteredUsage


def kinds_of(problem: SharedResourceProblem) -> Array:
    """A number for each agent's kind, [N]. Tables speak for themselves, unless it says more."""
    declared, usage = declared_kinds(problem), usage_of(problem)
    if declared is None and not problem.is_finite:
        raise InputError(
            f"pool needs to know which agents of {type(problem).__name__} are alike. Give it the "
            "method agent_kinds(), which returns a label for each agent."
        )
    traits = [usage.unlike if isinstance(usage, MeteredUsage) else usage.table]
    if isinstance(box := space_of(problem), Continuous):
        traits += [part.numpy() for part in (box.low, box.high, box.idle)]
    if problem.is_finite:
        traits.append(_equal_models(problem))
    if declared is None:
        return Alike.of(*traits).sort
    if (differs := declared.led(known := Alike.of(*traits).sort) != known).any():
        agent = int(differs.argmax())
        first, second = (
            problem.names[at] for at in (declared.leaders[declared.sort[agent]], agent)
        )
        raise InputError(
            f"agent_kinds() gives {first!r} and {second!r} one kind, but their models, actions or "
            "usage differ. Give them different labels."
        )
    return declared.sort


def _equal_models(problem: SharedResourceProblem) -> Array:
    """Models that were built one by one may still be equal."""
    model = finite(problem).model
    same = Alike.of(*model.tables, finite(problem).features.numpy()).sort
    return np.asarray(same[model.kinds_of(slice(None), model.period)])
