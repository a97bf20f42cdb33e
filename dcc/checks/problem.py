"""The contract of a problem, tried out on a few short episodes."""

import inspect
import json
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from dcc.arrays import Array
from dcc.checks.problem_model import check_model
from dcc.checks.problem_tensors import check_tensor_methods, expect
from dcc.checks.problem_usage import check_meter
from dcc.envs.from_arrays import FromArrays, as_options
from dcc.errors import InputError
from dcc.problem.actions import Continuous, random_action
from dcc.problem.base import (
    SharedResourceProblem,
    check_curves,
    history_of,
    largest_loads,
    period_of,
    resources_of,
    space_of,
    usage_of,
)
from dcc.problem.finite import FiniteProblem
from dcc.problem.foreign import refuse_as_problem
from dcc.problem.metered import MeteredUsage
from dcc.problem.model import LocalModel
from dcc.problem.resource import rooms
from dcc.problem.tables import FiniteModel

_COPIES, _STEPS, _AGENTS = 7, 60, 50


def check_problem(problem: SharedResourceProblem) -> None:
    """Raise `InputError`, saying what to change, if `problem` would mislead or break a learner."""
    if inspect.isfunction(problem):
        raise InputError("check_problem takes a problem, and not what makes one. Call it first.")
    if not isinstance(problem, SharedResourceProblem):
        raise refuse_as_problem(problem)
    with _blaming(problem):
        if not hasattr(problem, "curves"):
            raise InputError("its __init__ must call super().__init__(...).")
        if type(problem).simulator is SharedResourceProblem.simulator:
            check_tensor_methods(problem)
        _check_seeding(problem)
        _check_resources(problem)
        if isinstance(usage_of(problem), MeteredUsage):
            check_meter(problem)
        if isinstance(problem.model, FiniteModel | LocalModel):
            check_model(problem)
        _check_options(problem)


@contextmanager
def _blaming(problem: SharedResourceProblem) -> Iterator[None]:
    name = type(problem).__name__
    try:
        yield
    except (InputError, NotImplementedError) as error:
        raise InputError(f"{name} fails its check: {error}") from None
    except Exception as error:
        raise InputError(
            f"{name} fails its check: under legal actions it raised {error!r}."
        ) from error


def _check_resources(problem: SharedResourceProblem) -> None:
    usage = usage_of(problem)
    check_curves(problem)
    if isinstance(usage, MeteredUsage) and not usage.is_used:
        raise InputError(
            "uses gave 0 in all of 200 random steps. If it is rare, give most_usage. Otherwise "
            "there is nothing to share."
        )
    if not usage.is_used:
        raise InputError("no action uses a resource, so there is nothing to share. Set uses.")


def _check_seeding(problem: SharedResourceProblem) -> None:
    first = _episodes(problem, seed=0)
    if not _same(first, _episodes(problem, seed=0)):
        raise InputError(
            "one seed gave two different episodes. Draw every random number from the generator "
            "or seed that you are handed, and keep nothing between episodes."
        )
    alike = _episodes(problem, seed=0, alike=True)
    copies_differ = any((part != part[:, :1]).any() for part in alike)
    if copies_differ and _same(alike, _episodes(problem, seed=1, alike=True)):
        raise InputError(
            "two seeds gave the same random episodes. Draw from the generator or seed that you "
            "are handed, not from a fixed one of your own."
        )


def _check_options(problem: SharedResourceProblem) -> None:
    """A run folder stores `options()`, and resuming or evaluating rebuilds from them."""
    tables = as_options(problem) if type(problem) is FiniteProblem else None
    try:
        options = json.dumps(tables or problem.options())
        if re.search(r":[\w.]*<(lambda|locals)>", options):
            logging.getLogger("dcc").warning(
                "%s passes, but holds a lambda or a local function, which a run folder cannot "
                "store. To use the commands on its runs, define that at the top of a module.",
                type(problem).__name__,
            )
            return
        rebuilt = (FromArrays if tables else type(problem)).create(**json.loads(options))
    except (InputError, TypeError) as error:
        # Such a problem trains from Python all the same.
        logging.getLogger("dcc").warning(
            "A run folder cannot store %s, since create(**options()) fails: %s",
            type(problem).__name__,
            error,
        )
        return
    if not _same(_fingerprint(problem), _fingerprint(rebuilt)):
        raise InputError(
            "create(**options()) builds a different problem, so a stored run would be misread. "
            "Keep each argument of __init__ as an attribute of the same name, or define options()."
        )


def _fingerprint(problem: SharedResourceProblem) -> list[Array]:
    sizes, slots = largest_loads(problem), np.arange(period_of(problem))
    loads = np.linspace(sizes.min(0), sizes.sum(0), 5).T[..., None]
    resources, space = resources_of(problem), space_of(problem)
    return [
        np.array([problem.discount, problem.horizon, history_of(problem)]),
        usage_of(problem).table,
        sizes,
        *(resource.unit_cost(load, slots) for resource, load in zip(resources, loads, strict=True)),
        rooms(resources, len(slots)),
        *(part.numpy() for part in space or ()),
        *_episodes(problem, seed=0),
    ]


def _episodes(problem: SharedResourceProblem, seed: int, *, alike: bool = False) -> list[Array]:
    """What the simulator shows under random legal actions, checked as it comes.

    With `alike`, an agent's copies choose alike, so they differ only by the problem's own chance.
    """
    agents = np.unique(np.linspace(0, problem.n_agents - 1, _AGENTS).astype(int))
    shape = (len(agents), _COPIES)
    simulator = problem.simulator(_COPIES, seed, agents)
    generator = torch.Generator().manual_seed(0)
    features: int | None = None
    space = space_of(problem)
    space = space.of(agents) if isinstance(space, Continuous) else space
    record: list[Tensor] = []
    for _ in range(_STEPS):
        seen = simulator.observe()
        observation = expect(seen.get("observation"), "the observation", (*shape, features))
        features = observation.shape[2]
        mask = expect(
            seen.get("action_mask"), "action_mask", (*shape, len(problem.actions)), torch.bool
        )
        _refuse(problem, agents, ~mask.any(2), "reached a state with no legal action")
        _refuse(problem, agents, ~observation.isfinite().all(2), "observed NaN or infinity")
        action = random_action(space, mask, generator, alike=alike)
        cost, terminated, truncated = simulator.step(action)
        expect(cost, "the cost", shape)
        _refuse(problem, agents, ~cost.isfinite(), "had a cost that is NaN or infinite")
        ended = expect(terminated, "terminated", shape, torch.bool)
        ended = ended | expect(truncated, "truncated", shape, torch.bool)
        record += [observation.clone(), mask.clone(), cost.clone(), ended]
        if ended.any():
            simulator.reset(ended)
    return [part.detach().numpy() for part in record]


def _refuse(problem: SharedResourceProblem, agents: Array, wrong: Tensor, what: str) -> None:
    if wrong.any():
        raise InputError(f"{problem.names[agents[int(wrong.nonzero()[0, 0])]]!r} {what}.")


def _same(these: list[Array], those: list[Array]) -> bool:
    return len(these) == len(those) and all(map(np.array_equal, these, those))
