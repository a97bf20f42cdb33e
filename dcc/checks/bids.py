"""The part of `check_learner` for the optional method from which agents bid."""

import copy

import numpy as np
import torch
from torch import nn

from dcc.admission.rule import bids_from
from dcc.admission.server import Server
from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import LocalEnv
from dcc.agents.policy import copied
from dcc.agents.values import checked_values
from dcc.arrays import Array
from dcc.checks.subject import Subject, attempt, difference, stored
from dcc.checks.trial_problems import SAVING
from dcc.errors import InputError
from dcc.problem.base import SharedResourceProblem

_STRETCH, _MOST_STRETCHES = 1024, 24
_PRICE, _CLOSE = 0.6 * SAVING, 0.25 * SAVING


def check_bids(learner: LocalLearner, trial: SharedResourceProblem) -> None:
    """On a `trial`, actions do not move an agent. So a use is worth `SAVING`, at any price."""
    env, server = LocalEnv(trial, slots=2, bidding=True), Server.of(trial)
    subject, heir = Subject(learner, env), Subject(learner, env)

    def bids(values: nn.Module) -> Array:
        with torch.no_grad():
            costs = attempt("What bid_values returns", values, copied(subject.batch))
        offers, _ = bids_from(server, costs.numpy(), subject.batch["action_mask"].numpy())
        return np.asarray(offers[offers > -np.inf])

    blank = _values(heir)
    for stretch in range(_MOST_STRETCHES):
        subject.learn(_PRICE, _STRETCH, seed=stretch)
        before = subject.state()
        made = bids(values := _values(subject))
        if where := difference(before, subject.state()):
            raise InputError(f"bid_values should change nothing, but {where} differs after it.")
        if np.abs(made - SAVING).mean() < _CLOSE:
            break
    else:
        hint = "Give costs, not rewards, in the problem's own unit."
        if abs(made.mean() + _PRICE - SAVING) < _CLOSE:
            hint = "Leave this step's price out: take env.action_prices(price) off the values."
        raise InputError(
            f"Its bids are wrong: a use that saves {SAVING:g}, at a price of {_PRICE:g}, gets bids "
            f"from {made.min():.3g} to {made.max():.3g}. {hint}"
        )
    heir.load(before)
    attempt("Loading its values", blank.load_state_dict, copy.deepcopy(stored(values.state_dict())))
    if not all(np.allclose(made, bids(each), atol=1e-5) for each in (_values(heir), blank)):
        raise InputError(
            "It bids differently once restored. Its state_dict, and that of a module from "
            "bid_values, must hold all that the values depend on, such as the last price."
        )
    subject.learn(3 * SAVING, _STRETCH, seed=0)
    if not np.array_equal(made, bids(values)):
        raise InputError("Its bids are not frozen: later learning changes them. Return a copy.")


def _values(subject: Subject) -> nn.Module:
    env = subject.env
    price = np.full((env.n_agents, env.slots, env.n_resources), _PRICE)
    values: nn.Module = attempt("bid_values", checked_values, subject.learner, env, price)
    return values
