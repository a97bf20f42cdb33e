"""Checks of a problem that is written as `reset` and `step` on tensors."""

import torch
from torch import Tensor

from dcc.errors import InputError
from dcc.problem.actions import Continuous, as_given, random_action
from dcc.problem.base import SharedResourceProblem, space_of

_STEPS = 20


def check_tensor_methods(problem: SharedResourceProblem) -> None:
    """Try each method on its own, so that a message can name the one at fault."""
    # Axes of equal length would hide a transposed result.
    shape = (problem.n_agents, 5 if problem.n_agents == 7 else 7)
    generator, space = torch.Generator().manual_seed(0), space_of(problem)
    state = problem.reset(shape[1], generator)
    expect(state, "the result of reset", (*shape, *getattr(state, "shape", ())[2:]))
    for turn in range(_STEPS):
        expect(problem.observe(state), "the result of observe", (*shape, None))
        legal = problem.legal(state)
        expect(legal, "the result of legal", (*shape, len(problem.actions)), torch.bool)
        ended = expect(problem.terminated(state), "the result of terminated", shape, torch.bool)
        if ended.any() or not legal.any(2).all():
            state = problem.reset(shape[1], generator)
            continue
        if isinstance(space, Continuous) and not legal.all():
            raise InputError("continuous actions have no masks. Remove legal, and clip in step.")
        action, other = (as_given(space, random_action(space, legal, generator)) for _ in range(2))
        watched = turn % problem.n_agents
        other[watched] = action[watched]
        outcomes = [_step(problem, state, chosen, turn) for chosen in (action, action, other)]
        _check_independence(problem, watched, *outcomes)
        state = outcomes[0][0]


def expect(
    value: object, what: str, shape: tuple[int | None, ...], dtype: torch.dtype | None = None
) -> Tensor:
    """`value`, if it is a tensor of this `shape`, in which None stands for any length."""
    if not isinstance(value, Tensor):
        raise InputError(f"{what} should be a torch tensor, not {type(value).__name__}.")
    sizes = zip(value.shape, shape, strict=False)
    if value.ndim != len(shape) or any(wanted not in (size, None) for size, wanted in sizes):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise InputError(
            f"{what} has shape {list(value.shape)}, but should have [{wanted}], "
            "with agents on the first axis and copies on the second."
        )
    if dtype is not None and value.dtype != dtype:
        raise InputError(f"{what} should be of type {dtype}, not {value.dtype}.")
    return value


def _step(problem: SharedResourceProblem, state: Tensor, action: Tensor, seed: int) -> list[Tensor]:
    """The next state, the cost, and where the generator then stands."""
    generator = torch.Generator().manual_seed(seed)
    outcome = problem.step(state.clone(), action.clone(), generator)
    if not isinstance(outcome, tuple | list) or len(outcome) != 2:
        raise InputError("step should return two things: the next state and the cost.")
    return [
        expect(outcome[0], "the state that step returns", tuple(state.shape)),
        expect(outcome[1], "the cost that step returns", tuple(action.shape[:2])),
        generator.get_state(),
    ]


def _check_independence(
    problem: SharedResourceProblem,
    agent: int,
    first: list[Tensor],
    again: list[Tensor],
    other: list[Tensor],
) -> None:
    """`again` repeats the step `first`. In `other`, all but `agent` may have acted otherwise."""

    def agrees(outcome: list[Tensor]) -> bool:
        pairs = zip(first[:2], outcome[:2], strict=True)
        return all(a[agent].double().allclose(b[agent].double(), equal_nan=True) for a, b in pairs)

    # If other actions drew more or fewer random numbers, a difference proves nothing.
    if agrees(again) and first[2].equal(other[2]) and not agrees(other):
        raise InputError(
            f"the state or cost of {problem.names[agent]!r} depends on what other agents do. "
            "step must leave congestion out: it is added from the congestion function."
        )
