"""One agent's finite model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dcc.arrays import Array
from dcc.errors import InputError, warn


class LocalModel:
    """One agent's Markov decision process. Alike agents share one object, and so its tables.

    Args:
        transitions: Probabilities as a dense [S, A, S] array, a sparse [S * A, S] matrix, or a
            list of one [S, S] matrix for each action. Rows of illegal actions are ignored.
        cost: The local cost, [S, A] or [S].
        start: The distribution of the first state, [S]. Uniform by default.
        legal: Which actions may be taken, [S, A]. All by default.
        states: Whole numbers that label each state in an exported policy, [S, D].
        features: What a network sees of each state, [S, F]. By default the labels scaled to
            [-1, 1], or without labels one indicator for each state.
        uses: Amounts of the resources that depend on the state: [S] whatever the action, [S, A]
            or [S, A, K]. They add to the problem's `uses`.
    """

    def __init__(
        self,
        transitions: Any,
        cost: ArrayLike,
        *,
        start: ArrayLike | None = None,
        legal: ArrayLike | None = None,
        states: ArrayLike | None = None,
        features: ArrayLike | None = None,
        uses: ArrayLike | None = None,
    ) -> None:
        matrix = _stacked(transitions)
        s, a = matrix.shape[1], matrix.shape[0] // matrix.shape[1]
        cost = np.asarray(cost, dtype=float)
        self.cost = _shaped("cost", np.tile(cost[:, None], a) if cost.ndim == 1 else cost, (s, a))
        self.legal = _shaped("legal", np.ones((s, a)) if legal is None else legal, (s, a)) != 0
        self.start = _shaped("start", np.full(s, 1 / s) if start is None else start, (s,))
        self.states = _rows("states", np.arange(s) if states is None else states, s)
        self._features = None if features is None else _rows("features", features, s)
        self._labelled = states is not None
        self._state_uses = None if uses is None else _amounts(uses, self.legal)
        self.cost[~self.legal] = 0.0
        matrix.data[np.repeat(~self.legal.ravel(), np.diff(matrix.indptr))] = 0.0
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        self.transitions = matrix
        self._check()
        # A row that sums to 1 - 1e-7 would lose all of its mass in the long run.
        matrix.data /= np.repeat(unless_one(matrix.sum(axis=1)), np.diff(matrix.indptr))
        self.start /= unless_one(self.start.sum())

    @property
    def features(self) -> Array:
        if self._features is not None:
            return self._features
        if not self._labelled:
            return np.eye(len(self.start))
        low, high = self.states.min(0), self.states.max(0)
        return np.asarray((2.0 * self.states - low - high) / np.maximum(high - low, 1))

    def moves_like(self, other: "LocalModel") -> bool:
        """Whether `other` has the same transitions, so that those counted on one hold for both."""
        own, its = self.transitions, other.transitions
        pairs = (own.shape, its.shape), (own.indptr, its.indptr), (own.indices, its.indices)
        return all(np.array_equal(*pair) for pair in pairs) and np.allclose(own.data, its.data)

    def matches(self, other: "LocalModel") -> bool:
        """Whether `other` is the same process, so that all that was learned holds for both."""
        pairs: Any = (
            (self.cost, other.cost),
            (self.start, other.start),
            (self._state_uses, other._state_uses),
        )
        return self.moves_like(other) and all(np.array_equal(*pair) for pair in pairs)

    def _check(self) -> None:
        if not self.legal.any(1).all():
            raise InputError(f"State {np.argmin(self.legal.any(1))} has no legal action.")
        if not np.isfinite(self.cost).all():
            state, action = np.argwhere(~np.isfinite(self.cost))[0]
            raise InputError(
                f"The cost of action {action} in state {state} is not a finite number."
            )
        if (self.transitions.data < 0).any():
            raise InputError("transitions holds a negative probability.")
        sums = self.transitions.sum(axis=1).reshape(self.legal.shape)
        wrong = self.legal & ~(np.abs(sums - 1) < 1e-6)
        if wrong.any():
            state, action = np.argwhere(wrong)[0]
            raise InputError(
                f"The probabilities of action {action} in state {state} sum to "
                f"{sums[state, action]:g}, not 1. Correct them, or mark the action as not legal."
            )
        if (self.start < 0).any() or not abs(self.start.sum() - 1) < 1e-6:
            raise InputError(
                f"start must hold probabilities that sum to 1, but its sum is {self.start.sum():g}."
            )


def _amounts(uses: ArrayLike, legal: Array) -> Array:
    """[S, A, K]."""
    given = np.array(uses, dtype=float)
    if not 1 <= given.ndim <= 3 or given.shape[:2] != legal.shape[: given.ndim]:
        raise InputError(
            f"uses has shape {list(given.shape)}, but should have [states], [states, actions] or "
            f"[states, actions, resources], with {len(legal)} states and {legal.shape[1]} actions."
        )
    amounts = np.where(legal[..., None], given.reshape(*given.shape, *[1] * (3 - given.ndim)), 0)
    check_amounts(amounts)
    return amounts


def check_amounts(uses: Array) -> None:
    if (wrong := ~(np.isfinite(uses) & (uses >= 0))).any():
        raise InputError(f"uses holds {uses[wrong][0]:g}, but amounts are finite, 0 or more.")


def unless_one(sums: ArrayLike) -> Array:
    """What to divide probabilities by: their `sums`, unless only rounding keeps those from 1."""
    return np.where(np.abs(np.subtract(sums, 1)) < 1e-14, 1.0, sums)


def padded(arrays: Sequence[Array], dtype: Any) -> Array:
    """Stack arrays of different sizes, filling with zeros."""
    stack = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)), dtype)
    for row, array in zip(stack, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return stack


def _stacked(transitions: Any) -> Any:
    """Any accepted form of transition table, as a CSR matrix with row s * A + a."""
    if isinstance(transitions, list | tuple) and all(hasattr(t, "shape") for t in transitions):
        shapes = {tuple(table.shape) for table in transitions}
        if len(shapes) != 1 or len(shape := shapes.pop()) != 2 or shape[0] != shape[1]:
            raise InputError("A list of transitions must hold one [S, S] matrix for each action.")
        by_action = sparse.vstack([sparse.csr_array(table) for table in transitions], format="csr")
        order = np.arange(by_action.shape[0]).reshape(len(transitions), -1).T.ravel()
        return sparse.csr_array(by_action[order], dtype=float)
    if not sparse.issparse(transitions):
        dense = np.asarray(transitions, dtype=float)
        if isinstance(transitions, list | tuple) and dense.ndim == 3:
            dense = _nested(dense)
        if dense.ndim != 3 or dense.shape[0] != dense.shape[2]:
            raise InputError(
                f"transitions has shape {list(dense.shape)}, not [states, actions, states]."
            )
        transitions = dense.reshape(-1, dense.shape[2])
    if 0 in transitions.shape or transitions.shape[0] % transitions.shape[1]:
        raise InputError(
            f"transitions has shape {list(transitions.shape)}, not [states * actions, states]."
        )
    return sparse.csr_array(transitions, dtype=float, copy=True)


def _nested(dense: Array) -> Array:
    """[S, A, S] from nested lists, which may as well hold one [S, S] matrix for each action."""
    by_action = dense.swapaxes(0, 1)
    if dense.shape[0] != dense.shape[2] == dense.shape[1]:
        return by_action
    if dense.shape == by_action.shape and not np.array_equal(dense, by_action):
        warn(
            "transitions has as many states as actions, so its nested lists could be read in two "
            "layouts. They were read as [state][action][next state]. To say so, pass "
            "np.array(transitions); for one matrix for each action, pass a list of arrays."
        )
    return dense


def _shaped(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Array:
    array = np.array(values, dtype=float)
    if array.shape != shape:
        raise InputError(f"{name} has shape {list(array.shape)}, but should have {list(shape)}.")
    return array


def _rows(name: str, values: ArrayLike, count: int) -> Array:
    array = np.array(values)
    if array.shape[:1] != (count,):
        raise InputError(f"{name} must have one row for each of the {count} states.")
    return array.reshape(count, -1)
