"""The base class of every problem.

Shapes throughout the package: N agents, B copies of the system, A actions, K resources,
F features, S states, L slots and T time steps.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Generator, Tensor

from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.clock import Criterion
from dcc.problem.congestion import Congestion, no_congestion
from dcc.problem.forced import check_forced_uses
from dcc.problem.model import FiniteModel
from dcc.problem.resource import Capacity, Resource, per_resource
from dcc.problem.simulator import Simulator
from dcc.settings import number, plain, settings_of, whole


class SharedResourceProblem:
    """Agents with independent dynamics, coupled only by the congestion of shared resources.

    In one step the load on a resource is the summed weight of the agents that use it, and each of
    them pays its weight times `congestion(load)` on top of its local cost.

    A subclass writes `reset` and `step` on batched tensors, and where needed `observe`, `legal`
    and `terminated`. One whose state does not fit in a tensor overrides `simulator` instead.

    Args:
        agents: How many there are, or their names.
        actions: The names of the actions.
        uses: Whether an action uses a resource: [A], [A, K] or [N, A, K].
        congestion: One curve, or a curve for each resource by name. With a capacity there may
            be none.
        capacity: The most load in any one step: a number, or a table by resource's name.
        weights: The load that one use makes: a number, [N] or [N, K].
        discount: Gamma, of the discounted criterion.
        horizon: The steps after which a training episode is cut off.
    """

    is_finite: ClassVar[bool] = False
    """Whether it has a `model` of tables, which unlocks the compiled path and the exact tools."""

    model: FiniteModel | None = None

    evaluation_episodes: int = 1000
    """The episodes of a simulated evaluation. A slow simulator may ask for fewer."""

    usual_criterion: Criterion = "discounted"
    """What a run minimises if it does not say."""

    # Private, since a subclass may well have a `capacity` of its own, such as a battery's.
    _capacities: Mapping[str, float] = MappingProxyType({})

    def __init__(
        self,
        *,
        agents: int | Sequence[str],
        actions: Sequence[str],
        uses: ArrayLike,
        congestion: Congestion | Mapping[str, Congestion] | None = None,
        capacity: Capacity = None,
        weights: ArrayLike = 1.0,
        discount: float = 0.95,
        horizon: int = 100,
    ) -> None:
        discount, horizon = number("discount", discount), whole("horizon", horizon, least=1)
        if not 0 < discount < 1:
            raise InputError(f"discount is {discount}, but it should lie between 0 and 1.")
        curves = _curves(congestion, capacity, uses)
        self.names = _agent_names(agents)
        self.actions = tuple(plain(actions))
        self.resources, self.curves = tuple(curves), tuple(curves.values())
        self.discount = discount
        self.horizon = horizon
        n, a, k = len(self.names), len(self.actions), len(curves)
        self.uses = _spread("uses", uses, (n, a, k), "[agents, actions, resources]")
        self.weights = _spread("weights", weights, (n, k), "[agents, resources]")
        if not np.isin(self.uses, (0, 1)).all():
            raise InputError("uses must hold only 0 and 1. Give amounts as weights.")
        if not (np.isfinite(self.weights) & (self.weights > 0)).all():
            raise InputError("weights must be numbers above 0.")
        for resource, column in zip(resources_of(self), self.weights.T, strict=True):
            resource.check(column)
        set_capacity(self, capacity)

    @classmethod
    def create(cls, *args: Any, **options: Any) -> Self:
        """Build from a settings file's options. Unless overridden, they go to the constructor."""
        return cls(*args, **options)

    def options(self) -> dict[str, Any]:
        """JSON values from which `create` builds this problem again, without any other file."""
        return settings_of(self)

    @property
    def n_agents(self) -> int:
        return len(self.names)

    def reset(self, copies: int, generator: Generator) -> Tensor:
        """Draw start states [N, B, ...], with B = `copies`."""
        raise NotImplementedError(f"{type(self).__name__} must define reset(copies, generator).")

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """The next state, and the local cost [N, B] of `action` [N, B], congestion aside."""
        raise NotImplementedError(
            f"{type(self).__name__} must define step(state, action, generator)."
        )

    def observe(self, state: Tensor) -> Tensor:
        """What each agent sees, [N, B, F], best scaled to about [-1, 1]."""
        return state.reshape(*state.shape[:2], -1).float()

    def legal(self, state: Tensor) -> Tensor:
        """Which actions may be taken, [N, B, A]."""
        return torch.ones(*state.shape[:2], len(self.actions), dtype=torch.bool)

    def terminated(self, state: Tensor) -> Tensor:
        """Which agents have reached a true end, [N, B]. From there they cost and use nothing."""
        return torch.zeros(state.shape[:2], dtype=torch.bool)

    def simulator(self, copies: int, seed: int, agents: Array) -> Simulator:
        """Fresh copies of the agents at the fleet positions `agents`."""
        return _TensorSimulator(self, copies, seed, agents)


def resources_of(problem: SharedResourceProblem) -> list[Resource]:
    limits = (problem._capacities.get(name, np.inf) for name in problem.resources)
    return list(map(Resource, problem.resources, problem.curves, limits))


def with_curves(
    problem: SharedResourceProblem, curves: Sequence[Congestion]
) -> SharedResourceProblem:
    """`problem`, as it would be priced with these `curves`. Nothing else is copied."""
    view = object.__new__(type(problem))
    vars(view).update(vars(problem), curves=tuple(curves))
    return view


def capacities(problem: SharedResourceProblem) -> dict[str, float]:
    """The capacity of each resource that has one."""
    return dict(problem._capacities)


def capacity_option(problem: SharedResourceProblem) -> dict[str, Any]:
    """The problem's capacity as an option of a settings file, or nothing if it has none."""
    limits = capacities(problem)
    same = len(limits) == len(problem.resources) and len(set(limits.values())) == 1
    return {"capacity": max(limits.values()) if same else limits} if limits else {}


def set_capacity(problem: SharedResourceProblem, capacity: Capacity) -> None:
    """Limit the load of each step, or refuse if uses that cannot be avoided would pass that."""
    limits = per_resource(problem.resources, "capacity", capacity).tolist()
    by_name = zip(problem.resources, limits, strict=True)
    if found := {name: most for name, most in by_name if most < np.inf}:
        problem._capacities = capacities(problem) | found
        if not hasattr(problem, "capacity"):
            vars(problem)["capacity"] = plain(capacity)
        if isinstance(problem.model, FiniteModel):
            fleet = problem.names, problem.model, problem.uses * problem.weights[:, None]
            check_forced_uses(resources_of(problem), *fleet)


def _curves(congestion: Any, capacity: Capacity, uses: ArrayLike) -> Mapping[str, Congestion]:
    """The curve of each resource. A table of curves names them, or else one of capacities."""
    if congestion is None and capacity is None:
        raise InputError("A problem needs a congestion curve, a capacity, or both.")
    if isinstance(congestion, Mapping):
        return {name: no_congestion if d is None else d for name, d in congestion.items()}
    names: Collection[str] = ["resource"]
    if isinstance(capacity, Mapping) and capacity:
        names = capacity
    elif congestion is None and np.ndim(uses) > 1 and (count := np.shape(uses)[-1]) > 1:
        names = [f"resource-{k}" for k in range(1, count + 1)]
    return dict.fromkeys(names, no_congestion if congestion is None else congestion)


class _TensorSimulator(Simulator):
    """Drives a problem's own `reset` and `step`.

    Those cover the whole fleet, so agents outside `agents` are stepped too, and ignored.
    The state is copied, since the problem may work in place or return a tensor that it keeps.
    """

    def __init__(
        self, problem: SharedResourceProblem, copies: int, seed: int, agents: Array
    ) -> None:
        self._problem = problem
        self._copies = copies
        self._whole = np.array_equal(agents, np.arange(problem.n_agents))
        self._rows = slice(None) if self._whole else torch.as_tensor(agents)
        self._generator = torch.Generator().manual_seed(seed)
        self._state = problem.reset(copies, self._generator).clone()

    def observe(self) -> dict[str, Tensor]:
        return {
            "observation": self._problem.observe(self._state.clone())[self._rows].float(),
            "action_mask": self._problem.legal(self._state.clone())[self._rows],
        }

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if not self._whole:
            everyone = self._problem.legal(self._state.clone()).byte().argmax(-1)
            everyone[self._rows] = action
            action = everyone
        state, cost = self._problem.step(self._state, action, self._generator)
        self._state = state.clone()
        terminated = self._problem.terminated(self._state.clone())[self._rows]
        return cost[self._rows].float(), terminated, torch.zeros_like(terminated)

    def reset(self, which: Tensor) -> None:
        chosen = torch.ones(self._state.shape[:2], dtype=torch.bool)
        chosen[self._rows] = which
        fresh = self._problem.reset(self._copies, self._generator)
        chosen = chosen.reshape(*chosen.shape, *[1] * (fresh.ndim - 2))
        self._state = torch.where(chosen, fresh, self._state)


def _agent_names(agents: int | Sequence[str]) -> tuple[str, ...]:
    if not isinstance(agents := plain(agents), Collection):
        agents = [f"agent-{count}" for count in range(1, whole("agents", agents) + 1)]
    if not agents:
        raise InputError("A problem needs at least one agent.")
    name, count = Counter(agents).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} agents are named {name!r}. Give each a name of its own.")
    return tuple(agents)


def _spread(name: str, values: ArrayLike, shape: tuple[int, ...], axes: str) -> Array:
    """Broadcast to `shape`. A flat list runs along the axis before the resources."""
    array = np.asarray(values, dtype=float)
    try:
        return np.broadcast_to(array[:, None] if array.ndim == 1 else array, shape).copy()
    except ValueError:
        raise InputError(
            f"{name} has shape {list(array.shape)}, which does not fit {axes} = {list(shape)}."
        ) from None
