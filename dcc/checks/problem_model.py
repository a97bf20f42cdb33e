"""Checks that a finite problem's tables are sound, and that its simulator follows them."""

import numpy as np
import torch
from scipy import sparse
from scipy.stats import binom

from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.base import SharedResourceProblem
from dcc.problem.finite import FiniteProblem
from dcc.problem.model import LocalModel

_KINDS, _COPIES, _STEPS = 20, 2000, 40
_FALSE_ALARM = 1e-9  # for one comparison of counts with their probabilities


def check_model(problem: SharedResourceProblem) -> None:
    """The exact tools read the tables while learners sample, so the two must agree."""
    if not isinstance(problem, FiniteProblem):
        raise InputError("it sets model, which only a subclass of dcc.FiniteProblem may have.")
    if type(problem).simulator is FiniteProblem.simulator:
        for method in ("reset", "step", "observe", "legal", "terminated"):
            if getattr(type(problem), method) is not getattr(FiniteProblem, method):
                raise InputError(
                    f"it defines {method}, which is never called: a FiniteProblem runs on its "
                    "tables. Put the rule there, or subclass dcc.SharedResourceProblem."
                )
    for kind in problem.model.kinds:  # again, as the tables may have been edited since
        LocalModel(kind.transitions, kind.cost, start=kind.start, legal=kind.legal)
    agents = np.sort(np.unique(problem.model.kind, return_index=True)[1][:_KINDS])
    period = problem.model.period
    for agent, states, *samples in zip(agents, *_sample(problem, agents), strict=True):
        size = len(problem.model.of(agent).start)
        fault = (
            None
            if 0 <= states.min() <= states.max() < size
            else f"it reaches states outside 0 to {size - 1}"
        )
        states = states + size * (np.arange(len(states)) % period)[:, None]
        if fault := fault or _disagreement(problem.model.unrolled(agent, period), states, *samples):
            numbered = f" States are numbered slot * {size} + state." * (period > 1)
            raise InputError(
                f"sampling disagrees with the model of {problem.names[agent]!r}: {fault}.{numbered}"
            )


def _sample(problem: FiniteProblem, agents: Array) -> list[Array]:
    """States [N, T + 1, B], masks [N, T + 1, B, A], and actions and costs [N, T, B]."""
    simulator = problem.simulator(_COPIES, 0, agents)
    generator = torch.Generator().manual_seed(0)
    states, masks, actions, costs = [], [], [], []
    steps = max(_STEPS, problem.model.period)
    for time in range(steps + 1):
        if "state" not in (seen := simulator.observe()):
            raise InputError("the simulator of a finite problem must also observe 'state'.")
        states.append(seen["state"].clone())
        masks.append(mask := seen["action_mask"].clone())
        if time < steps:
            actions.append(((1 + torch.rand(mask.shape, generator=generator)) * mask).argmax(2))
            costs.append(simulator.step(actions[-1])[0].clone())
    return [torch.stack(parts, 1).numpy() for parts in (states, masks, actions, costs)]


def _disagreement(
    model: LocalModel, states: Array, masks: Array, actions: Array, costs: Array
) -> str | None:
    n_actions = model.cost.shape[1]
    if (wrong := (masks != model.legal[states]).any(2)).any():
        return f"other actions are legal in state {states[wrong][0]}"
    before, actions, costs = states[:-1].ravel(), actions.ravel(), costs.ravel()
    expected = model.cost[before, actions]
    if (wrong := ~np.isclose(costs, expected, 1e-4, 1e-6 * np.abs(expected).max())).any():
        at = np.argmax(wrong)
        return (
            f"action {actions[at]} in state {before[at]} cost {costs[at]:g}, not {expected[at]:g}"
        )
    if odd := _oddest(sparse.csr_array(model.start[None]), np.zeros_like(states[0]), states[0]):
        return f"it starts in state {odd[1]} {odd[2]}"
    if odd := _oddest(model.transitions, before * n_actions + actions, states[1:].ravel()):
        state, action = divmod(odd[0], n_actions)
        return f"action {action} in state {state} leads to state {odd[1]} {odd[2]}"
    return None


def _oddest(chances: sparse.csr_array, rows: Array, columns: Array) -> tuple[int, int, str] | None:
    """The entry of `chances` with the least likely count of draws, if luck cannot explain it."""
    counts = sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=chances.shape).tocsr()
    row, column = (counts + chances).nonzero()
    seen, chance = counts[row, column], np.minimum(chances[row, column], 1)
    trials = np.bincount(rows, minlength=chances.shape[0])[row]
    tail = np.minimum(binom.cdf(seen, trials, chance), binom.sf(seen - 1, trials, chance))
    at = np.argmin(tail)
    if tail[at] * len(tail) > _FALSE_ALARM:
        return None
    evidence = f"in {seen[at]:g} of {trials[at]} tries, but its probability is {chance[at]:g}"
    return int(row[at]), int(column[at]), evidence
