"""The contract of a problem, tried out on a few short episodes."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from dcc.arrays import Array
from dcc.checks.problem_model import check_model
from dcc.checks.problem_tensors import check_tensor_methods, expect
from dcc.errors import InputError
from dcc.problem.base import SharedResourceProblem, resources_of
from dcc.problem.congestion import unit_cost

_COPIES, _STEPS, _AGENTS = 7, 60, 50


def check_problem(problem: SharedResourceProblem) -> None:
    """Raise `InputError`, saying what to change, if `problem` would mislead or break a learner."""
    if not isinstance(problem, SharedResourceProblem):
        raise InputError(f"{problem!r:.60} is not an instance of dcc.SharedResourceProblem.")
    with _blaming(problem):
        if not hasattr(problem, "curves"):
            raise InputError("its __init__ must call super().__init__(...).")
        _check_resources(problem)
        if type(problem).simulator is SharedResourceProblem.simulator:
            check_tensor_methods(problem)
        _check_seeding(problem)
        if problem.model is not None:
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
    for resource, weights in zip(resources_of(problem), problem.weights.T, strict=True):
        resource.check(weights)
    if not problem.uses.any():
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
    try:
        rebuilt = type(problem).create(**json.loads(json.dumps(problem.options())))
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
    loads = np.linspace(problem.weights.min(0), problem.weights.sum(0), 5).T
    return [
        np.array([problem.discount, problem.horizon]),
        problem.uses,
        problem.weights,
        *map(unit_cost, problem.curves, loads),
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
        liking = torch.rand(
            len(agents), 1 if alike else _COPIES, mask.shape[2], generator=generator
        )
        cost, terminated, truncated = simulator.step(((1 + liking) * mask).argmax(2))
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
