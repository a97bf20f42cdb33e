"""An unreliable link from the agents to the coordinator."""

from typing import Any, TypeVar

import numpy as np

from dcc.agents.local_env import LocalEnv
from dcc.alike import Alike
from dcc.pool.messages import SlotReport, StepReport

R = TypeVar("R", SlotReport, StepReport)


class Link:
    """Loses each agent's reports of an exchange by chance. Nothing of a lost one gets through."""

    def __init__(self, env: LocalEnv, cohorts: Alike) -> None:
        self._clock, self._cohorts = env.clock, cohorts
        self.lost = np.zeros(env.n_agents, bool)
        self._chance, self._rng = 0.0, np.random.default_rng(0)

    def lose(self, chance: float, rng: np.random.Generator, stand_in: StepReport) -> None:
        """From now on lose reports with this `chance`, and deliver `stand_in` in their place."""
        self._chance, self._rng, self._stand_in = chance, rng, stand_in
        self.redraw()

    def redraw(self) -> None:
        self.lost = self._cohorts.led(self._rng.random(len(self.lost))) < self._chance

    def mend(self) -> None:
        """From now on, lose nothing."""
        self._chance = 0.0
        self.redraw()

    def delivered(self, report: R) -> R:
        """What arrives of a report by slot or by step."""
        if self.lost.any():
            known: Any = self._stand_in
            if isinstance(report, SlotReport):
                known = known.cost, self._clock.by_slot(known.profile)
            for part, earlier in zip(report, known, strict=True):
                if part is not None:
                    part[self.lost] = earlier[self.lost]
        return report
