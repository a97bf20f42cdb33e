"""Policies together with the server that admits them."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Generator, Tensor, nn

from dcc.admission.clearing import DEFAULT
from dcc.admission.rule import REQUESTS, Rule, bids_from, make_offers
from dcc.admission.server import Server
from dcc.agents.local_env import Batch, LocalEnv
from dcc.agents.policy import Abstaining, Policy, TablePolicy, copied
from dcc.agents.values import ValueTable
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.base import SharedResourceProblem
from dcc.settings import number


class Losses(NamedTuple):
    """The chances that a message is lost. Its agent then acts as if refused.

    A lost answer also wastes the place that was given. A forced use is always heard.
    """

    bids: float = 0.0
    answers: float = 0.0

    @classmethod
    def of(cls, bids: float, answers: float) -> Self:
        chances = {"lost_bids": bids, "lost_answers": answers}
        for name, chance in chances.items():
            if not 0 <= number(name, chance) <= 1:
                raise InputError(f"{name} is {chance}, but it should be a chance from 0 to 1.")
        return cls(float(bids), float(answers))


class Decision(NamedTuple):
    """One step of B copies of a fleet."""

    action: Tensor  # [N, B] as really taken
    asked: Array  # [N, B] who offered more than 0
    refused: Array  # [N, B] who of those was not served
    prices: Array  # [B, K] clearing prices


class AdmittedPolicy(Policy):
    """Agents that make offers by `rule`, and the server that answers them in every step.

    Args:
        asking: The policies from which agents draw their requests.
        values: Their costs-to-go, which also decide what a refused agent does. Without them it
            takes the likeliest free action of `asking`.
        price: What a unit of load [K] cost when the values were planned.
    """

    independent = False

    def __init__(
        self,
        asking: Policy,
        values: nn.Module | None,
        rule: Rule,
        server: Server,
        names: tuple[str, ...],
        price: Array,
        losses: Losses = Losses(),  # noqa: B008 (it is immutable)
    ) -> None:
        super().__init__()
        self.asking, self.values, self.rule = asking, values, rule
        self.server = server if rule.trust else server.without_congestion()
        self.names, self.price, self.losses = names, price, losses

    @classmethod
    def requesting(cls, problem: SharedResourceProblem, policy: Policy, env: LocalEnv) -> Self:
        """`policy`, behind a server that refuses what does not fit."""
        values = None
        if env.is_finite and policy.independent:
            values = ValueTable(-policy.tabulate(env, abstain=True))
            policy = TablePolicy(policy.tabulate(env))
        free = np.zeros(env.n_resources)
        return cls(policy, values, REQUESTS, Server.of(problem), problem.names, free)

    def replaced(self, **parts: Any) -> Self:
        """With some of the constructor's arguments changed. Nothing is copied."""
        names = "asking", "values", "rule", "server", "names", "price", "losses"
        return type(self)(**{name: getattr(self, name) for name in names} | parts)

    @property
    def numbers_sent(self) -> int:
        """By one agent in a step, at most: a bid for each option, or one request."""
        return int((self.server.sizes > 0).sum(1).max()) if self.rule.trust else 1

    @property
    def tables(self) -> tuple[Array, Array] | None:
        """The probabilities and the values, [N, L, S, A], if both are tables."""
        if type(self.asking) is TablePolicy and type(self.values) is ValueTable:
            return self.asking.probabilities.numpy(), self.values.values.numpy()
        return None

    def forward(self, batch: Batch) -> Tensor:
        """All on the action that is taken after admission, where chance is drawn the same way."""
        action = self.predict(batch, torch.Generator().manual_seed(0))
        return torch.eye(batch["action_mask"].shape[-1])[action]

    def predict(self, batch: Batch, generator: Generator | None = None) -> Tensor:
        return self.decide(batch, generator).action

    def built_for(self) -> dict[str, int]:
        return self.asking.built_for()

    def tabulate(self, env: LocalEnv, *, abstain: bool = False) -> Array:
        raise InputError(
            f"Under {self.rule.name}, an agent's action depends on the others, so it has no table. "
            "Use the result's controller(), or export it."
        )

    @torch.no_grad()
    def decide(self, batch: Batch, generator: Generator | None = None) -> Decision:
        """Offers go up and answers come down. Agents outside `batch["active"]` offer nothing."""
        server, mask = self.server, batch["action_mask"]
        bids, default = bids_from(server, self._costs(batch).numpy(), mask.numpy())
        offers, default = bids.swapaxes(0, 1).copy(), default.T.copy()
        luck = torch.rand(3, *default.shape, generator=generator, dtype=torch.float64).numpy()
        forced = default < 0
        if self.rule.bonus:
            drawn = self.asking.predict(batch, generator).numpy().T.copy()
            make_offers(server, self.rule, drawn, default, luck[0], offers)
        if "active" in batch:
            idle = ~batch["active"].numpy().T
            default = np.where(idle & forced, mask.numpy().argmax(-1).T, default)
            offers[idle], forced = -np.inf, forced & ~idle
        asked = (offers > 0).any(2) | forced
        offers[(luck[1] < self.losses.bids) & ~forced] = -np.inf
        served, prices = server.admit(offers, forced)
        server.check_served(served, forced, self.names)
        served[(luck[2] < self.losses.answers) & ~forced] = DEFAULT
        action = torch.from_numpy(server.actions(served, default).T.copy())
        return Decision(action, asked.T, (asked & (served == DEFAULT)).T, prices)

    def _costs(self, batch: Batch) -> Tensor:
        if self.values is not None:
            costs: Tensor = self.values(copied(batch))
            return costs.double()
        uses = torch.zeros(len(self.names), batch["action_mask"].shape[-1], 1)
        uses[:, self.server.options, 0] = torch.from_numpy(self.server.sizes).float()
        chances: Tensor = Abstaining(self.asking, uses)(copied(batch))
        return -chances.double()
