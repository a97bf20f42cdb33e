"""Index policies for restless bandits. They read the model, and learn nothing."""

import contextlib
import io
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from dcc import plugins
from dcc.admission.rule import Rule
from dcc.agents.admitted import admitted
from dcc.agents.policy import GreedyPolicy, Policy, TablePolicy
from dcc.agents.values import ValueTable
from dcc.arrays import Array
from dcc.baselines.base import Baseline
from dcc.errors import InputError
from dcc.exact.bound import best_price
from dcc.exact.chains import Chains
from dcc.exact.planning import plan
from dcc.joint.evaluation import evaluate
from dcc.problem.base import SharedResourceProblem
from dcc.problem.finite import finite
from dcc.problem.model import padded

_DISCOUNTS = (0.9999, 0.999)  # in place of 1, at which ties or several chains defeat the package


class IndexPolicy(Baseline):
    """Each state has an index. The server serves the highest that are above 0, while they fit."""

    supports_average = True

    def __init__(self, problem: SharedResourceProblem, **settings: Any) -> None:
        settings.setdefault("rounds", 1)
        super().__init__(problem, **settings)
        self.steps = 0
        if (
            not (problem.is_finite and self.env.usage.is_unit and self.env.period == 1)
            or problem.uses.shape[1:] != (2, 1)
            or (problem.uses != [[0], [1]]).any()
        ):
            raise InputError(
                f"The method {self.method} needs a finite problem with one resource and two "
                "actions, of which the second uses one unit, and that does not vary by slot, such "
                "as restless-bandit."
            )
        self._price = best_price(problem, self.clock.criterion)[0]
        self._index = self._indices()

    @abstractmethod
    def _indices(self) -> Array:
        """[N, S]."""

    def _learn(self, steps: int, seed: int) -> Mapping[str, Any]:
        return {}

    def _policy(self) -> Policy:
        values = np.stack([self._index, 0 * self._index], axis=-1)[:, None]
        values = values.repeat(self.clock.slots, axis=1)
        asking = TablePolicy(GreedyPolicy(values).tabulate(self.env))
        return admitted(self.problem, asking, ValueTable(values), Rule(), self._price)

    def _measure_together(self, policy: Policy, seed: int) -> tuple[float, Array]:
        found = evaluate(self.problem, policy, criterion=self.clock.criterion)
        return found.cost, found.usage


class Whittle(IndexPolicy):
    """The index is the price of activity at which an arm does not mind, from markovianbandit."""

    def _indices(self) -> Array:
        model, found = finite(self.problem).model, []
        with np.errstate():  # importing it changes NumPy's handling of errors
            package = plugins.require("markovianbandit.whittle_computation", "bandit", "whittle")
            np.seterr(divide="ignore", invalid="ignore")
            for kind, arm in enumerate(model.kinds):
                name = self.problem.names[int(np.argmax(model.kind == kind))]
                if not arm.legal.all():
                    raise InputError(f"whittle needs both actions in every state of {name!r}.")
                moves = arm.transitions.toarray().reshape(*arm.cost.shape, -1).swapaxes(0, 1)
                for discount in (self.clock.gamma, *_DISCOUNTS * (self.clock.gamma == 1)):
                    with contextlib.redirect_stdout(io.StringIO()):
                        indexable, index = package.compute_whittle_indices(
                            *moves, *-arm.cost.T, discount
                        )
                    if indexable > 0:
                        break
                if indexable <= 0 or np.isnan(index).any():
                    raise InputError(
                        f"The arm {name!r} is not indexable, so it has no Whittle index. Use "
                        "lp-index or dcc."
                    )
                found.append(index.clip(-1e20, 1e20))
        return padded(found, float)[model.kind]


class LPIndex(IndexPolicy):
    """The index is Q(s, idle) - Q(s, active), planned at the linear program's optimal price."""

    def _indices(self) -> Array:
        problem, agents = finite(self.problem), self.env.agents
        chains = Chains.known(problem.model, agents)
        prices = self.env.usage.priced((problem.weights * self._price)[:, None])
        values = np.zeros(chains.cost[chains.row, None].shape)
        plan(chains, prices, self.clock.gamma, 1e-10 * chains.cost_scales(), values, agents >= 0)
        return np.asarray(values[:, 0, :, 0] - values[:, 0, :, 1] + prices[..., 1]).clip(
            -1e20, 1e20
        )
