"""Which agents are of one kind: the same dynamics, costs, observations and usage."""

import numpy as np

from dcc.alike import Alike
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.actions import Continuous
from dcc.problem.base import SharedResourceProblem, space_of, usage_of
from dcc.problem.finite import finite
from dcc.settings import plain


def kinds_of(problem: SharedResourceProblem) -> Array:
    """A number for each agent's kind, [N]. Tables speak for themselves, unless it says more."""
    labels = problem.agent_kinds()
    if labels is None and not problem.is_finite:
        raise InputError(
            f"pool needs to know which agents of {type(problem).__name__} are alike. Give it the "
            "method agent_kinds(), which returns a label for each agent."
        )
    traits = [usage_of(problem).table]
    if isinstance(box := space_of(problem), Continuous):
        traits += [part.numpy() for part in (box.low, box.high, box.idle)]
    if problem.is_finite:
        traits.append(_equal_models(problem))
    if labels is None:
        return Alike.of(*traits).sort
    declared = Alike.of(_numbered(problem, labels))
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


def _numbered(problem: SharedResourceProblem, labels: object) -> Array:
    listed = labels.tolist() if hasattr(labels, "tolist") else labels
    if not isinstance(listed, list | tuple | range) or len(listed) != problem.n_agents:
        raise InputError(
            f"agent_kinds() gives {labels!r:.60}, but should list a label for each of the "
            f"{problem.n_agents} agents."
        )
    return np.asarray(np.unique(list(map(repr, plain(listed))), return_inverse=True)[1])


def _equal_models(problem: SharedResourceProblem) -> Array:
    """Models that were built one by one may still be equal."""
    model = finite(problem).model
    same = Alike.of(*model.tables, finite(problem).features.numpy()).sort
    return np.asarray(same[model.kinds_of(slice(None), model.period)])
