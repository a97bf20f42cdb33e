"""An unreliable link from the agents to the coordinator."""

import numpy as np

from dcc.agents.local_env import LocalEnv
from dcc.arrays import Array
from dcc.pool.messages import StepReport


class Link:
    """Loses each agent's reports of an exchange by chance. Nothing of a lost one gets through."""

    def __init__(self, env: LocalEnv) -> None:
        self._clock = env.clock
        self.lost = np.zeros(env.n_agents, bool)
        self._chance, self._rng = 0.0, np.random.default_rng(0)

    def lose(self, chance: float, rng: np.random.Generator, stand_in: StepReport) -> None:
        """From now on lose reports with this `chance`, and deliver `stand_in` in their place."""
        self._chance, self._rng, self._stand_in = chance, rng, stand_in
        self.redraw()

    def redraw(self) -> None:
        self.lost = self._rng.random(len(self.lost)) < self._chance

    def mend(self) -> None:
        """From now on, lose nothing."""
        self._chance = 0.0
        self.redraw()

    def delivered(self, cost: Array, usage: Array) -> tuple[Array, Array]:
        """What arrives of a report by slot or by step."""
        if self.lost.any():
            known, profile = self._stand_in
            profile = profile if profile.shape == usage.shape else self._clock.by_slot(profile)
            cost[self.lost], usage[self.lost] = known[self.lost], profile[self.lost]
        return cost, usage
