"""What may have gone wrong in a run of the coordinator, each with its remedy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import bdtrik

from dcc.arrays import Array, State
from dcc.coordination.limits import Limits
from dcc.joint.evaluation import usual_episodes
from dcc.pool.local import Groups
from dcc.problem.base import largest_loads, usage_of
from dcc.problem.finite import finite
from dcc.training.diagnosis import some_of
from dcc.training.result import Finding, Result

_WATCHED_ROUNDS = 3
_MOVING = 0.15  # of the load, in that many rounds
_PAYING = 0.05  # of what the resources save, gained in those rounds
_LEAST_STEPS_PER_STATE = 100
_SHORT, _WIDE_GAP = 0.1, 0.2  # of the default steps, and of the bound


def limits_not_met(
    result: Result, limits: Limits, forced: Array, episodes: int
) -> Iterator[Finding]:
    """`forced` [N, K] is what agents use when they abstain. `episodes` measured their usage."""
    problem, clock = result.problem, result.clock
    assert result.theta is not None
    usage, theta = clock.overall(result.usage), clock.overall(result.theta)
    noise, most = np.zeros_like(usage), limits.most[:, 0]
    if not problem.is_finite:  # three times the most that the standard error can be
        error = np.sqrt(1 / episodes + 1 / problem.evaluation_episodes)
        noise = 3 * np.sqrt(usage * (most - usage).clip(0)) * error

    def remedy(unavoidable: bool, setting: str) -> str:
        if unavoidable:
            return (
                f"No policy was found that uses so little: some uses are forced. Raise {setting}."
            )
        if clock.criterion == "average" and problem.is_finite:
            return "Give more steps and rounds or, with absorbing states, use the discounted cost."
        return "Its estimate was too low: give more steps, or more episodes."

    load = (limits.weights * result.usage).sum(0)
    allowed = 1.02 * limits.cap + (
        1e-3 * (problem.weights * most).mean(0) + (problem.weights * noise).sum(0)
    )
    for k in np.flatnonzero((load > allowed).any(0)):
        advice = remedy((problem.weights * forced).sum(0)[k] > limits.cap[k], "cap")
        if clock.overall(load)[k] <= allowed[k]:
            advice = (
                "It holds over all slots together. For each slot, give more rounds or iterations."
            )
        yield Finding(
            "cap-not-met",
            f"The cap of {limits.cap[k]:g} on {problem.resources[k]!r} is not met: the mean load"
            f"{' in one slot' * (clock.slots > 1)} is {load[:, k].max():.4g}. {advice}",
        )
    over = usage - noise > np.minimum(theta + 0.01 * most, 1.02 * limits.upper + 0.002 * most)
    if over.any():
        i, k = np.argwhere(over)[0]
        used = f"{usage[i, k]:.4g} of {problem.resources[k]!r} in a step, not {theta[i, k]:.4g}"
        if usage_of(problem).is_unit:
            used = (
                f"{problem.resources[k]!r} in {usage[i, k]:.3f} of its steps, not {theta[i, k]:.3f}"
            )
        yield Finding(
            "budget-not-met",
            f"The budget of agent {some_of(problem.names, over.sum(1) > 0)} is not met: it uses "
            f"{used}. "
            + remedy(
                forced[i, k] > theta[i, k] + 1e-3 * most[i, k],
                "theta, ceiling or cap, or give more rounds",
            ),
        )


def risk_not_met(result: Result, risk: float) -> Iterator[Finding]:
    """In a simulation, the worst of some 200 steps may show more overloads by chance alone."""
    allowed, problem, chance = risk * (1 + 1e-6), result.problem, result.loads.overload
    if not problem.is_finite:
        episodes = usual_episodes(problem, result.clock.criterion)
        allowed = bdtrik(1 - 1e-5, episodes, risk) / episodes + 1 / episodes
    for k in np.flatnonzero(chance > allowed):
        yield Finding(
            "risk-not-met",
            f"The risk of {risk:g} is not met: in one step, the load on {problem.resources[k]!r} "
            f"passes its capacity with a chance of {chance[k]:.3g}. Give "
            'more steps or episodes, or use admission = "requests", which never passes it.',
        )


def policy_unchanged(result: Result, groups: Groups, changed: Array) -> Iterator[Finding]:
    """It is said of whole learners, however workers share out their agents."""
    for _, agents in groups:
        changed[agents] = changed[agents].any()
    if not changed.all():
        yield Finding(
            "policy-unchanged",
            f"The policy of agent {some_of(result.problem.names, ~changed)} never changed in "
            "training. Each call of the learner gets only a part of a round's steps, so a long "
            "rollout may never end in an update. Shorten it or give more steps, and run "
            "dcc.check_learner.",
        )


class Trend:
    """How the budgeted load, and the cost of the best policies, moved in the last few rounds."""

    def __init__(self) -> None:
        self._rounds: list[list[Any]] = []

    def add(self, before: Array, after: Array, improvement: float | None) -> None:
        """The loads [K] around a round. Its `improvement` is None if nothing was compared."""
        self._rounds = [*self._rounds[1 - _WATCHED_ROUNDS :], [before, after, improvement]]

    def theta_moving(self, result: Result, never: float) -> Iterator[Finding]:
        """Theta also wanders around its optimum, but that no longer improves the policies."""
        if not self._rounds:  # a finished run of a release that did not keep them
            return
        before, after, improvements = zip(*self._rounds, strict=True)
        steps, weights = np.subtract(after, before), result.problem.weights
        used = (weights * result.clock.overall(result.usage)).sum(0)
        load = np.max(
            [before[0], after[-1], used, 0.01 * largest_loads(result.problem).min(0)], axis=0
        )
        moving = ((steps > 0).all(0) | (steps < 0).all(0)) & (abs(steps.sum(0)) > _MOVING * load)
        paying = None in improvements or sum(improvements) > _PAYING * (never - result.cost)
        if paying and moving.any():
            k = int(moving.argmax())
            yield Finding(
                "theta-moving",
                f"Theta was still moving: the budgeted load on {result.problem.resources[k]!r} "
                f"went from {before[0][k]:.3g} to {after[-1][k]:.3g} in the last {len(steps)} "
                "round(s). Give more rounds, as in dcc resume --rounds, or a first theta nearer "
                "the end.",
            )

    def state_dict(self) -> State:
        return {"rounds": self._rounds}

    def load_state_dict(self, state: State) -> None:
        self._rounds = state.get("rounds", [])


def too_few_samples(result: Result, groups: Groups, steps: int, usual: int) -> Iterator[Finding]:
    """Learners have drawn `steps` samples in all, and by default draw the `usual` number.

    A table needs some for each state. For other learners it takes both a short run and a wide gap,
    since the one may be enough and the other may come from a loose bound.
    """
    states = np.zeros(result.problem.n_agents, int)
    for learner, agents in groups:
        if learner.needs_model and learner.default_steps:
            model = finite(result.problem).model
            states[agents] = model.states[agents]
    if steps < (needed := _LEAST_STEPS_PER_STATE * states.max()):
        yield Finding(
            "few-samples",
            f"There were too few samples: {steps:,} steps for up to {states.max():,} states. "
            f"Set steps to {needed:,} or more, or leave it at its default.",
        )
    elif not needed and steps < _SHORT * usual and (result.gap or 0) > _WIDE_GAP:
        yield Finding(
            "few-samples",
            f"There may have been too few samples: after {steps:,} steps, the cost is "
            f"{result.gap:.0%} above the lower bound. Give more steps: the default is {usual:,}.",
        )
