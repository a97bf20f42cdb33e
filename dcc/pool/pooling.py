"""The setting `pool`: who learns together, and who moves in step.

Agents of one kind share their samples, and one model or network. Each still has its own price,
budget and policy. But in a large fleet, those that are alike in weight and limits too would differ
only by chance. They form cohorts that draw their chance together, so a leader can answer for each.
"""

from collections.abc import Sequence

import numpy as np

from dcc.agents.learner import LocalLearner
from dcc.agents.pooled import Pooled
from dcc.alike import FEW, Alike
from dcc.arrays import Array

Groups = Sequence[tuple[LocalLearner, Array]]  # each learner, with its agents' positions

# The first cohorts of a sort are small, so that just a few of its agents can change their policy.
_SMALLEST, _GROWTH, _LARGEST_SHARE = 2.0, 3, 1 / 32


def pooled(groups: Groups, kinds: Array, traits: Sequence[Array]) -> Groups:
    """`groups`, with learners that share among `kinds` [N]. `traits` are what sets prices apart."""
    together = []
    for learner, agents in groups:
        ours = type(learner).__module__.startswith("dcc.")  # a subclass may act in its own way
        wrapper = (learner._pooled() if ours else None) or Pooled(learner)
        assert isinstance(wrapper, Pooled)
        wrapper.fleet_kinds = Alike.of(kinds, *([] if wrapper.answers_any_price else traits))
        together.append((wrapper, agents))
    return together


def cohorts_of(groups: Groups, *traits: Array) -> Alike:
    """Of agents that have the same learner and `traits` [N, ...]."""
    group = np.zeros(agents := len(traits[0]), int)
    if agents <= FEW:
        return Alike.none(agents)
    for number, (_, members) in enumerate(groups):
        group[members] = number
    sorts = Alike.of(group, *traits)
    sizes = np.minimum(_SMALLEST * _GROWTH ** np.arange(50.0), np.ceil(_LARGEST_SHARE * agents))
    return Alike.of(sorts.sort, np.searchsorted(sizes.cumsum(), sorts.places(), "right"))
