"""Whether a policy fits a problem. One that does not would be evaluated as something else."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcc.agents.admitted import AdmittedPolicy
from dcc.agents.continuous import ContinuousPolicy
from dcc.agents.local_env import LocalEnv
from dcc.agents.policy import GreedyPolicy, Policy, TablePolicy, copied
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.base import SharedResourceProblem, period_of
from dcc.problem.finite import finite
from dcc.problem.slots import repeated

MEMORY = (
    "its answer depends on earlier calls, on the other rows of a batch, or on chance. Each row is "
    "another episode, so it may keep no memory: put what it must remember into the observation."
)


def over_period(problem: SharedResourceProblem, policy: Policy) -> Policy:
    """A table with fewer slots than the problem, repeated. Any other policy stays as it is."""
    if type(policy) not in (TablePolicy, GreedyPolicy):
        return policy
    (table,) = policy.buffers()
    slots = math.lcm(policy.built_for()["slots"], period_of(problem))
    return policy if slots == table.shape[1] else type(policy)(repeated(table.numpy(), slots, 1))


def fitted_env(problem: SharedResourceProblem, policy: Policy, slots: int | None) -> LocalEnv:
    """The agents' view of `problem` with the policy's slots, once `policy` is seen to fit it."""
    if not isinstance(policy, Policy):
        raise InputError(f"{policy!r:.60} is not a dcc.Policy. Pass a result's .policy.")
    if isinstance(policy, AdmittedPolicy):
        policy = policy.asking
    if slots is None or isinstance(policy, TablePolicy):
        slots = policy.built_for().get("slots", 1)
    env = LocalEnv(problem, slots=slots)
    if fault := size_fault(policy, env) or fault_of(policy, env):
        name = type(policy).__name__.lstrip("_")
        raise InputError(f"The {name} does not fit {type(problem).__name__}: {fault}")
    return env


def size_fault(policy: Policy, env: LocalEnv) -> str | None:
    """The first size that the policy was built for and `env` does not have, if any."""
    for name, size in policy.built_for().items():
        if name == "states" and not env.is_finite:
            return "it is a table, but the problem has no finite model."
        if size != (needed := getattr(env, name if name == "slots" else f"n_{name}")):
            return f"it is for {size} {name}, but here there are {needed}."
    return None


@torch.no_grad()
def fault_of(policy: Policy, env: LocalEnv) -> str | None:
    """What is wrong with the policy's answers in a few start states, if anything."""
    if isinstance(policy, ContinuousPolicy) != (env.box is not None):
        if env.box is None:
            return "it gives continuous actions, but these are discrete."
        return "the actions are continuous, so it must be a dcc.ContinuousPolicy that returns them."
    if type(policy) is TablePolicy:  # which obeys any mask, and has no memory
        sound = (policy.probabilities.numpy() >= 0).all()
        return None if sound else "it holds NaN or a negative probability."
    batch, other = (env.start(copies=5, seed=seed).batch for seed in (0, 1))
    mask = batch["action_mask"]
    try:
        first, _, again = (policy(copied(each)).clone() for each in (batch, other, batch))
    except (AttributeError, LookupError, RuntimeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        return f"on its observations, it raised {error!r:.200}. Are the agents and slots the same?"
    if first.shape != mask.shape:
        return (
            f"it returns {list(first.shape)}, not [agents, copies, actions] = {list(mask.shape)}."
        )
    wrong = ~((first.sum(-1) - 1).abs() < 1e-4) | ((first < 0) | ((first > 0) & ~mask)).any(-1)
    wanted = "a distribution over the legal actions"
    if env.box is not None:
        wrong, wanted = ~first.isfinite().all(-1), "an action"
    if wrong.any():
        agent, row = wrong.nonzero()[0]
        return (
            f"for agent {env.names[agent]!r} it returns {first[agent, row].tolist()}: not {wanted}."
        )
    return None if torch.allclose(first, again, atol=1e-4) else MEMORY


@torch.no_grad()
def keeps_memory(actor: Callable[[Tensor], Any], inputs: Tensor) -> bool:
    """Whether one agent's `actor` answers `inputs` [B, ...] otherwise when they come backward."""
    first = torch.as_tensor(actor(inputs.clone())).double().clone()
    again = torch.as_tensor(actor(inputs.flip(0))).double().flip(0)
    size = float(first.nan_to_num(0, 0, 0).abs().max())
    noise = 1e-6 if isinstance(actor, torch.nn.Module) else 0.01  # such as breaks ties
    return not torch.allclose(first, again, rtol=0, atol=1e-3 * size + noise, equal_nan=True)


def check_table(problem: SharedResourceProblem, table: Array, agents: Array | None = None) -> None:
    """Refuse probabilities [N, L, S, A] that are no policy of this finite problem's `agents`."""
    model = finite(problem).model
    shape = problem.n_agents, *model.tables.legal.shape[1:]
    if table.ndim != 4 or table[:, 0].shape != shape:
        raise InputError(
            f"The policy has shape {list(table.shape)}, but the problem needs [agents, slots, "
            f"states, actions] = [{shape[0]}, slots, {shape[1]}, {shape[2]}]."
        )
    agents = np.arange(shape[0]) if agents is None else agents
    kind = model.kind[agents]
    real = np.arange(shape[1]) < model.tables.size[kind, None]
    for slot in range(table.shape[1]):
        chances, legal = table[agents, slot], model.tables.legal[kind + slot % model.period]
        wrong = ~(np.abs(chances.sum(2) - 1) < 1e-4) | ((chances != 0) & ~legal).any(2)
        wrong = real & (wrong | (chances < 0).any(2))
        if wrong.any():
            agent, state = np.argwhere(wrong)[0]
            raise InputError(
                f"The policy of {problem.names[agents[agent]]!r} in state {state}, slot {slot}, is "
                f"{chances[agent, state].tolist()}: not a distribution over the legal actions."
            )
