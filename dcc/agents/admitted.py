"""Policies together with the server that admits them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Generator, Tensor, nn

from dcc.admission.clearing import DEFAULT
from dcc.admission.rule import REQUESTS, Rule, bids_from, make_offers
from dcc.admission.server import Demand, Server
from dcc.agents.local_env import Batch, LocalEnv
from dcc.agents.policy import Abstaining, Policy, TablePolicy, checked, copied
from dcc.agents.values import ValueTable
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.actions import Continuous
from dcc.problem.base import SharedResourceProblem, space_of, usage_of
from dcc.problem.metered import MeteredUsage
from dcc.problem.usage import Usage, beyond_need, sparing
from dcc.settings import number

_BISECTIONS = 12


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

    action: Tensor  # [N, B], or continuous, as really taken
    asked: Array  # [N, B] who offered more than 0
    refused: Array  # [N, B] who of those was not served, or was cut back
    prices: Array  # [B, K] clearing prices


class AdmittedPolicy(Policy):
    """Agents that make offers by `rule`, and the server that answers them in every step.

    Args:
        asking: The policies from which agents draw their requests.
        values: Their costs-to-go, which also decide what a refused agent does. Without them it
            takes the likeliest free action of `asking`.
        price: What a unit of load [K] cost when the values were planned.
        usage: The problem's, where the server's options are graded. It is never stored.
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
        usage: Usage | None = None,
    ) -> None:
        super().__init__()
        self.asking, self.values, self.rule = asking, values, rule
        self.server = server if rule.trust else server.without_congestion()
        self.names, self.price, self.losses, self.usage = names, price, losses, usage

    def replaced(self, **parts: Any) -> Self:
        """With some of the constructor's arguments changed. Nothing is copied."""
        names = "asking", "values", "rule", "server", "names", "price", "losses", "usage"
        return type(self)(**{name: getattr(self, name) for name in names} | parts)

    @property
    def numbers_sent(self) -> int:
        """By one agent in a step, at most: a bid for each option, or one request.

        Where options are graded, each comes with its amounts, and so does what is held.
        """
        server = self.server
        options = len(server.options) if server.graded else int((server.sizes > 0).sum(1).max())
        offers = options if self.rule.trust else 1
        return offers + server.graded * (offers + 1) * len(server.unit)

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
        return self.decide(checked(self, batch), generator).action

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
        held = more = None
        if server.graded:
            uses = self._usage().of_every_action(batch)
            batch = {**batch, "uses": uses.float()}
            held, more = (each.numpy() for each in beyond_need(mask, uses))
            held = held * batch["active"].numpy()[..., None] if "active" in batch else held
        demand = self._demand(batch, held, more)
        bids, default = bids_from(server, self._costs(batch).numpy(), mask.numpy(), more)
        offers, default = bids.swapaxes(0, 1).copy(), default.T.copy()
        luck = torch.rand(3, *default.shape, generator=generator, dtype=torch.float64).numpy()
        forced = default < 0
        if self.rule.bonus:
            drawn = self.asking.predict(batch, generator).numpy().T.copy()
            make_offers(server.options, demand.sizes, self.rule, drawn, default, luck[0], offers)
        if "active" in batch:
            idle = ~batch["active"].numpy().T
            default = np.where(idle & forced, mask.numpy().argmax(-1).T, default)
            offers[idle], forced = -np.inf, forced & ~idle
        asked = (offers > 0).any(2) | forced
        offers[(luck[1] < self.losses.bids) & ~forced] = -np.inf
        served, prices = server.admit(offers, forced, demand)
        stuck = forced & (forced & (served == DEFAULT)).any(1, keepdims=True)
        server.refuse_forced(stuck, demand.slot, self.names)
        served[(luck[2] < self.losses.answers) & ~forced] = DEFAULT
        action = torch.from_numpy(server.actions(served, default).T.copy())
        return Decision(action, asked.T, (asked & (served == DEFAULT)).T, prices)

    def _usage(self) -> Usage:
        if self.usage is None:
            raise InputError("This policy needs its problem to act. Use the run's controller().")
        return self.usage

    def _demand(self, batch: Batch, held: Array | None, more: Array | None) -> Demand:
        """Stop if what is held does not fit."""
        server = self.server
        demand = server.demand(batch["slot"][0].numpy(), held, more)
        if held is not None:
            over = demand.held > server.room[demand.slot % len(server.room)]
            server.refuse_forced(((held > 0) & over).any(2).T, demand.slot, self.names)
        return demand

    def _costs(self, batch: Batch) -> Tensor:
        if self.values is not None:
            costs: Tensor = self.values(copied(batch))
            return costs.double()
        if self.server.graded:
            mask = sparing(batch["action_mask"], batch["uses"])
            chances: Tensor = self.asking(copied(batch) | {"action_mask": mask})
            return -chances.double()
        uses = torch.zeros(len(self.names), batch["action_mask"].shape[-1], 1)
        uses[:, self.server.options, 0] = torch.from_numpy(self.server.sizes).float()
        chances = Abstaining(self.asking, uses)(copied(batch))
        return -chances.double()


class CutBack(AdmittedPolicy):
    """Continuous requests. Where they do not fit, each gets the same share of what it asks for.

    An agent then takes the action nearest to its own, on the way to its idle one, within that.
    """

    def forward(self, batch: Batch) -> Tensor:
        return self.predict(batch, torch.Generator().manual_seed(0))

    @torch.no_grad()
    def decide(self, batch: Batch, generator: Generator | None = None) -> Decision:
        usage, server = cast(MeteredUsage, self._usage()), self.server
        box, active = cast(Continuous, usage.space), batch.get("active", torch.tensor([[True]]))
        wish = box.clipped(self.asking.predict(batch, generator))

        def used(share: Tensor) -> tuple[Tensor, Tensor]:
            action = torch.lerp(box.idle.expand_as(wish), wish, share.float()[..., None])
            return action, usage.in_step(batch, action) * active[..., None]

        share = torch.ones(wish.shape[:2], dtype=torch.float64)
        held, wanted = used(0 * share)[1], used(share)[1]
        asked = (wanted > held).any(2)
        lost = (
            torch.rand(2, *share.shape, generator=generator)
            < torch.tensor(self.losses)[:, None, None]
        )
        more = (wanted - held).clamp(min=0) * ~lost[0, ..., None]
        slot = batch["slot"][0].numpy()
        base, extra = (np.einsum("nbk,nk->bk", x.numpy(), server.weights) for x in (held, more))
        left = server.room[slot % len(server.room)] - base
        server.refuse_forced(((held.numpy() > 0) & (left < 0)).any(2).T, slot, self.names)
        part = torch.from_numpy(np.where(extra > left, (1 - 1e-6) * left / extra.clip(1e-300), 1))
        part = part * ~lost.any(0)[..., None]
        granted = torch.where(part == 1, torch.maximum(wanted, held), held + part * more)
        share = torch.where(wanted > held, part, 1).amin(2)
        action = _within(used, share, granted) if (share < 1).any() else wish
        return Decision(action, asked.numpy(), (share < 1).numpy(), np.zeros_like(left))


def _within(
    used: Callable[[Tensor], tuple[Tensor, Tensor]], share: Tensor, granted: Tensor
) -> Tensor:
    """The action at about the largest `share` of a wish whose usage is `granted`, by bisection.

    The first guess is right where usage grows in proportion.
    """
    low, high = torch.zeros_like(share), torch.where(share > 0, 1.0, 0 * share)
    share = torch.where(share < 1, share * (1 - 1e-6), share)
    for _ in range(_BISECTIONS):
        amount = used(share)[1]
        fits = (amount <= granted).all(2)
        low, high = torch.where(fits, share, low), torch.where(fits, high, share)
        high = torch.where(fits & ((amount >= 0.999 * granted) & (granted > 0)).any(2), low, high)
        if (high - low < 1e-3).all():
            break
        share = (low + high) / 2
    return used(low)[0]


def admitted(
    problem: SharedResourceProblem,
    asking: Policy,
    values: nn.Module | None = None,
    rule: Rule = REQUESTS,
    price: Array | None = None,
    server: Server | None = None,
) -> AdmittedPolicy:
    """`asking`, behind the server of `problem`. By default that refuses what does not fit."""
    price = np.zeros(len(problem.resources)) if price is None else price
    fleet = server or Server.of(problem), problem.names, price
    kind = CutBack if isinstance(space_of(problem), Continuous) else AdmittedPolicy
    return kind(asking, values, rule, *fleet, usage=usage_of(problem))


def requesting(problem: SharedResourceProblem, policy: Policy, env: LocalEnv) -> AdmittedPolicy:
    """As `admitted`, in tables where there can be any."""
    if not (env.is_finite and policy.independent):
        return admitted(problem, policy)
    values = ValueTable(-policy.tabulate(env, abstain=True))
    return admitted(problem, TablePolicy(policy.tabulate(env)), values)
