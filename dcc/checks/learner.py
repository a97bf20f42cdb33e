"""Runs the contract of `LocalLearner`, and says in plain words where a learner breaks it."""

import copy
import sys
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dcc import plugins
from dcc.agents.choice import LearnerSpec, refuse_unfit
from dcc.agents.learner import LocalLearner
from dcc.agents.local_env import LocalEnv
from dcc.agents.policy import Policy
from dcc.checks.bids import check_bids
from dcc.checks.subject import Crash, Subject, attempt, difference, stored
from dcc.checks.trial_problems import SAVING, ContinuousTrial, FiniteTrial, VectorTrial
from dcc.errors import InputError
from dcc.problem.base import SharedResourceProblem, action_kind

_SLOTS = 3
_BRIEF, _STRETCH, _MOST_STRETCHES = 300, 1024, 24  # steps, steps, and stretches at one price
_LONGER = (2_500, 10_000, 40_000)
_DEAR = 3 * SAVING


def check_learner(
    learner: LearnerSpec, problem: SharedResourceProblem | None = None, *, quiet: bool = False
) -> None:
    """Raise `InputError` unless `learner`, an object, a name or a table, keeps the contract.

    The checks are of shapes, masks, the step budget, seeding, saving and restoring, the
    response to price, and any bids. They run on copies of the learner, on a tiny problem. Given a
    `problem`, the learner must be able to serve it, and is also tried briefly on its first agents.
    Unless `quiet`, each stage is named on standard error as it begins.
    """
    learner = plugins.build("learner", learner, LocalLearner)
    if problem is not None:
        refuse_unfit(type(learner), problem, "discounted")
    place, name = "", plugins.name_of("learner", type(learner))
    discrete = "discrete" in learner.action_kinds
    continuous = not discrete or (problem is not None and action_kind(problem) == "continuous")
    total = discrete * (4 + learner._can_bid()) + continuous + (problem is not None)
    stages = iter(range(1, total + 1))

    def begin(stage: str) -> None:
        if not quiet:
            print(f"Checking {name} [{next(stages)}/{total}]: {stage}", file=sys.stderr, flush=True)

    try:
        if discrete:
            _check_discrete(learner, begin)
        if continuous:
            begin("continuous actions")
            _check_continuous(learner)
        if problem is not None:
            place = f" on {type(problem).__name__}"
            begin(f"a few steps{place}")
            _check_briefly(learner, LocalEnv(problem, range(min(problem.n_agents, 3))))
    except InputError as fault:
        place = place or getattr(fault, "place", "")
        raise InputError(f"The learner {name} fails{place}. {fault}") from fault.__cause__


class _InTheLongRun(InputError):
    place = " under the average criterion"


def _check_discrete(learner: LocalLearner, begin: Callable[[str], None]) -> None:
    finite = FiniteTrial()
    begin("the step budget")
    _check_budget(learner, finite)
    begin("masks, seeds, saving and restoring")
    _check_briefly(learner, LocalEnv(finite, slots=_SLOTS))
    if learner.supports_average:
        try:
            _check_briefly(learner, LocalEnv(finite, criterion="average"))
        except InputError as fault:
            raise _InTheLongRun(fault) from fault.__cause__
    env = LocalEnv(finite, slots=_SLOTS) if learner.needs_model else _without_model(learner)
    begin("learning at one price after another, which takes longest")
    _check_learning(learner, env)
    begin("a price for each agent and slot")
    _check_prices(learner, env)
    if learner._can_bid():
        begin("bids")
        check_bids(learner, finite if learner.needs_model else VectorTrial())


def _check_continuous(learner: LocalLearner) -> None:
    _check_budget(learner, trial := ContinuousTrial())
    _check_briefly(learner, env := LocalEnv(trial))
    subject, dear = Subject(learner, env), torch.tensor([False, True])
    for stretch in range(_MOST_STRETCHES):
        subject.learn(_DEAR * dear[:, None, None], _STRETCH, seed=stretch)
        used = subject.chances().mean((1, 2))
        if torch.where(dear, used < 0.4, used > 0.6).all():
            return
    raise InputError(
        f"It does not respond to price: of a resource that lowers its cost, it takes {used[0]:.2f} "
        f"where that is free, and {used[1]:.2f} where it costs three times what it saves."
    )


def _without_model(learner: LocalLearner) -> LocalEnv:
    """The trial without a finite model, once the learner has shown that it runs there."""
    env = LocalEnv(VectorTrial(), slots=_SLOTS)
    try:
        _check_briefly(learner, env)
    except Crash as crash:
        raise InputError(
            f"On a problem without a finite model, {crash} "
            "If it is meant for finite problems only, set needs_model = True."
        ) from crash.__cause__
    return env


def _check_budget(learner: LocalLearner, problem: FiniteTrial | ContinuousTrial) -> None:
    subject = Subject(learner, LocalEnv(problem, slots=_SLOTS))
    for steps in (0, 7, _BRIEF):
        problem.steps[:] = 0
        subject.learn(SAVING, steps, seed=steps)
        if problem.steps.max() > steps:
            raise InputError(
                f"It takes {problem.steps.max()} steps for an agent when it is given {steps}. "
                "Each step of each copy counts."
            )
    # A learner that took no steps may have had no use for chance either.
    if problem.steps.any():
        saved, outcomes = subject.state(), []
        for seed in (1, 2):
            subject.setup()
            subject.learn(SAVING, _BRIEF, seed)
            outcomes.append(subject.outcome())
        if difference(outcomes[0]["state"], saved) and not difference(outcomes[0], outcomes[1]):
            raise InputError(
                "It ignores the seed of learn: two seeds give the same result. "
                "Pass the seed on to env.start and to a generator of your own."
            )


def _check_briefly(learner: LocalLearner, env: LocalEnv) -> None:
    """All that shows within a few steps, on any problem."""
    subject, twin, heir = (Subject(learner, env) for _ in range(3))
    _check_masks(subject, subject.policy())
    for each in (subject, twin):
        each.learn(0.0, _BRIEF, seed=2)
    _check_masks(subject, subject.policy())
    _check_planning(subject)
    halfway = subject.outcome()
    if where := difference(halfway, twin.outcome()):
        raise InputError(
            f"Two runs with the same seeds differ, in {where}. Draw all chance from the seeds "
            "that setup and learn are given, not from a global generator."
        )
    twin.setup()
    twin.learn(0.0, _BRIEF, seed=2)
    if where := difference(halfway, twin.outcome()):
        raise InputError(f"setup does not start afresh: earlier learning shows in {where}.")
    _check_restoring(subject, heir, _BRIEF)


def _check_masks(subject: Subject, policy: Policy) -> None:
    mask = subject.batch["action_mask"]
    chances = subject.chances(policy)
    if chances[~mask].any():
        raise InputError(
            'Its policy gives a chance to an action that batch["action_mask"] forbids.'
        )
    if not torch.equal(chances, subject.chances(policy)):
        raise InputError(
            "Its policy gives different probabilities for the same batch. "
            "Return the probabilities themselves, without noise or dropout."
        )
    if subject.env.box is not None:
        return
    narrowed = mask.scatter(-1, chances.argmax(-1, keepdim=True), False)
    narrowed = torch.where(narrowed.any(-1, keepdim=True), narrowed, mask)
    if subject.chances(policy, narrowed)[~narrowed].any():
        raise InputError(
            "Its policy ignores a narrowed mask, by which the coordinator keeps an agent off a "
            'resource. Apply batch["action_mask"] in every call, not a mask stored earlier.'
        )


def _check_planning(subject: Subject) -> None:
    """The two optional methods, which work on tables."""
    env = subject.env
    if not env.is_finite:
        return
    table = attempt("Its policy, asked about every state,", subject.policy().tabulate, env)
    measured = attempt("measure", subject.learner.measure, table)
    wanted = {
        "cost": (env.n_agents,),
        "profile": (env.n_agents, env.clock.steps, env.n_resources),
        "occupancy": table.shape[:3],
    }
    for name, shape in wanted.items() if measured is not None else ():
        if np.asarray(getattr(measured, name, None)).shape != shape:
            raise InputError(f"measure should return None, or a {name} of shape {list(shape)}.")
    better = attempt("improve", subject.learner.improve, table, np.ones(wanted["profile"]))
    if better is not None and np.shape(better) != table.shape:
        raise InputError(f"improve should return None, or a table of shape {list(table.shape)}.")


def _check_restoring(subject: Subject, heir: Subject, steps: int) -> None:
    """A new learner must go on from a saved state as `subject` does, and so must `subject`."""
    before = subject.outcome()
    subject.learn(_DEAR, steps, seed=3)
    after = subject.outcome()
    for each in (heir, subject):
        each.load(before["state"])
        if where := difference(before, each.outcome()):
            raise InputError(
                f"load_state_dict does not bring back what was saved: {where} differs. "
                "state_dict must hold all that learn changes, and load_state_dict restore it all."
            )
        each.learn(_DEAR, steps, seed=3)
        if where := difference(after, each.outcome()):
            raise InputError(
                f"After load_state_dict it goes on differently from an unbroken run, in {where}. "
                "Does its state lack a counter, an optimizer, a buffer or a running episode?"
            )


def _check_learning(learner: LocalLearner, env: LocalEnv) -> None:
    """Let it learn at one price after another, and look at the policies along the way."""
    subject, heir = Subject(learner, env), Subject(learner, env)
    everywhere = torch.ones(env.n_agents, env.slots, 1, dtype=torch.bool)
    _check_updates(learner, env)
    if not _follows(subject, ~everywhere):
        raise InputError(
            f"It does not learn: after {_STRETCH * _MOST_STRETCHES} steps it still avoids a "
            "resource that is free and lowers its cost. Costs are to be minimised."
        )
    early = subject.policy()
    chances, weights = subject.chances(early), stored(early.state_dict())
    if learner.replans and not _follows(subject, everywhere, steps=0):
        raise InputError("It sets replans = True, but does not follow a new price with steps=0.")
    if not _follows(subject, everywhere):
        raise InputError(
            "It does not respond to price: it goes on using a resource that costs three times "
            "what it saves. Minimise env.priced_cost(steps, price), at the latest price."
        )
    if not torch.equal(chances, subject.chances(early)):
        raise InputError(
            "Its policy is not frozen: later learning changes it. Give the policy its own copy "
            "of the tables or networks."
        )
    for blank in (heir.policy(), subject.policy()):
        attempt("Its policy's load_state_dict", blank.load_state_dict, copy.deepcopy(weights))
        if not torch.equal(chances, subject.chances(blank)):
            raise InputError(
                "Its policy's state_dict does not hold everything, so a saved policy would act "
                "differently. Keep all that was learned in parameters or registered buffers."
            )
    _check_restoring(subject, heir, _STRETCH)


def _check_prices(learner: LocalLearner, env: LocalEnv) -> None:
    subject = Subject(learner, env)
    agent, slot = torch.arange(env.n_agents)[:, None], torch.arange(env.slots)
    if not _follows(subject, ((agent + slot) % 2 == 1)[..., None]):
        raise InputError(
            "It mixes up prices. Each agent has its own for each slot and resource: price[agent, "
            'slot, resource], and its policy must tell the slots apart by batch["slot"].'
        )


def _check_updates(learner: LocalLearner, env: LocalEnv) -> None:
    """Name a learner that needs more steps in one call for an update than it is likely to get."""

    def updates(steps: int, calls: int) -> bool:
        subject = Subject(learner, env)
        untrained = stored(subject.policy().state_dict())
        for call in range(calls):
            subject.learn(0.0, steps, seed=call)
            if difference(untrained, stored(subject.policy().state_dict())):
                return True
        return False

    if not updates(_STRETCH, _MOST_STRETCHES):
        for steps in _LONGER:
            if updates(steps, 1):
                raise InputError(
                    f"Its rollout is too long: calls of {_STRETCH:,} steps never end in an update, "
                    f"but one of {steps:,} does. A run gives each call only a part of a round's "
                    "steps, and an unfinished rollout is lost. Use rollouts of a few hundred steps "
                    "(in Stable-Baselines3, n_steps=256 or a lower learning_starts)."
                )


def _follows(subject: Subject, dear: Tensor, steps: int = _STRETCH) -> bool:
    """Whether it learns to use its resource where that is free, and not where `dear` [N, L, 1]."""
    env, batch = subject.env, subject.batch
    own = env.uses.any(1)[:, None]  # the other resource has the opposite price, as a decoy
    price = _DEAR * (dear == own)
    using = env.uses.any(-1)[:, None]
    able = (batch["action_mask"] & using).any(-1)[..., None] * torch.eye(env.slots)[batch["slot"]]
    for stretch in range(_MOST_STRETCHES):
        subject.learn(price, steps, seed=100 + stretch)
        use = (subject.chances() * using).sum(-1, keepdim=True)
        share = (use * able).sum(1) / able.sum(1)  # [N, L], of the states that offer the choice
        if torch.where(dear[..., 0], share < 0.4, share > 0.6).all():
            return True
    return False
