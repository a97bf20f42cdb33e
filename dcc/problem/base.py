"""The base class of every problem.

Shapes throughout the package: N agents, B copies of the system, A actions, K resources,
F features, S states, L slots and T time steps. A problem itself repeats after P slots.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Generator, Tensor

from dcc.alike import Alike
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.actions import Continuous, Space, read_actions
from dcc.problem.clock import Criterion
from dcc.problem.congestion import Congestion, no_congestion
from dcc.problem.forced import check_forced_uses
from dcc.problem.metered import Meter, MeteredUsage
from dcc.problem.model import check_amounts
from dcc.problem.resource import LEAST, Capacity, Resource, by_resource
from dcc.problem.simulator import Simulator
from dcc.problem.slots import common_period
from dcc.problem.tables import FiniteModel
from dcc.problem.tensor_simulator import TensorSimulator
from dcc.problem.usage import StateUsage, Usage
from dcc.settings import call_text, number, plain, settings_of, whole

COMMON_OPTIONS = (*LEAST, "history")
"""What any problem can be given, even one whose class knows nothing of it."""

_MOST_HISTORY = 1000


@dataclass(frozen=True)
class _Sharing:
    """What a problem keeps apart from its attributes, whose names a subclass may want."""

    space: Space = None
    settings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # then by resource
    history: int = 1
    usage: Usage | None = None  # if it depends on the state
    most_usage: Array | None = None
    resources: Sequence[Resource] = ()  # in place of the problem's own


class SharedResourceProblem:
    """Agents with independent dynamics, coupled only by the congestion of shared resources.

    In one step the load on a resource is the sum of weight * amount over the agents that use it.
    On top of its local cost, each pays weight * amount * (congestion(load + background) + tariff).

    A subclass writes `reset` and `step` on batched tensors, and where needed `observe`, `legal`
    and `terminated`. One whose state does not fit in a tensor overrides `simulator` instead.

    Args:
        agents: How many there are, or their names.
        actions: Their names, or a Gymnasium space: `MultiDiscrete`, or a `Box` of continuous ones.
        uses: The amount that an action uses: [A], [A, K] or [N, A, K]. Or a function of the state
            and the action, as `step` gets them, that gives [N, B] or [N, B, K].
        congestion: One curve, or a curve for each resource by name. With a capacity there may
            be none.
        capacity: The most load in any one step, background included: a number, a list by slot,
            or a table of those by resource's name.
        background: Load from outside the fleet, given like `capacity`.
        tariff: What a unit of load costs besides congestion, given like `capacity`.
        weights: The load that an amount of 1 makes: a number, [N] or [N, K].
        most_usage: For a function, the most that it gives, like `weights`. By default as seen in
            a few random episodes. It is also the largest budget.
        idle: The continuous action that uses nothing, [D] or [N, D]. By default 0.
        history: How many of its last observations an agent sees.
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

    usual_settings: Mapping[str, Any] = MappingProxyType({})
    """Other defaults for the coordinator's settings, and for its `learner`."""

    _sharing_rules = _Sharing()

    def __init__(
        self,
        *,
        agents: int | Sequence[str],
        actions: Any,
        uses: ArrayLike | Callable[..., Any],
        congestion: Congestion | Mapping[str, Congestion] | None = None,
        capacity: Capacity = None,
        background: Capacity = None,
        tariff: Capacity = None,
        weights: ArrayLike = 1.0,
        most_usage: ArrayLike | None = None,
        idle: ArrayLike | None = None,
        history: int = 1,
        discount: float = 0.95,
        horizon: int = 100,
    ) -> None:
        discount, horizon = number("discount", discount), whole("horizon", horizon, least=1)
        if not 0 < discount < 1:
            raise InputError(f"discount is {discount}, but it should lie between 0 and 1.")
        if congestion is None and capacity is None and tariff is None:
            raise InputError("A problem needs a congestion curve, a capacity, or both.")
        uses = uses if callable(uses) else _numbers("uses", uses)
        curves = _curves(congestion, capacity, uses)
        self.names = _agent_names(agents)
        self.actions, space = read_actions(actions, idle, len(self.names))
        self.resources, self.curves = tuple(curves), tuple(curves.values())
        self.discount = discount
        self.horizon = horizon
        n, a, k = len(self.names), len(self.actions), len(curves)
        self.weights = _positive("weights", weights, (n, k))
        self.uses, usage = _read_uses(uses, self, space, (n, a, k))
        """The most that each action uses, [N, A, K]. Where a function tells that, all 1."""
        if most_usage is not None and not isinstance(usage, MeteredUsage):
            raise InputError("most_usage is for a uses that is a function. Remove it.")
        most = None if most_usage is None else _positive("most_usage", most_usage, (n, k))
        self._sharing_rules = _Sharing(space, usage=usage, most_usage=most)
        set_options(self, capacity=capacity, background=background, tariff=tariff, history=history)

    @classmethod
    def create(cls, *args: Any, **options: Any) -> Self:
        """Build from a settings file's options. Unless overridden, they go to the constructor."""
        return cls(*args, **options)

    def options(self) -> dict[str, Any]:
        """JSON values from which `create` builds this problem again, without any other file."""
        return settings_of(self)

    def __repr__(self) -> str:
        if not hasattr(self, "discount") or not hasattr(self, "resources"):  # not yet set up
            return f"{type(self).__name__}()"
        facts: dict[str, Any] = {"agents": self.n_agents}
        if isinstance(self.model, FiniteModel):
            facts["states"] = int(self.model.tables.size.max())
        facts |= {"actions": self.actions, "resources": self.resources, **common_options(self)}
        return call_text(self, facts | {"discount": self.discount})

    @property
    def n_agents(self) -> int:
        return len(self.names)

    def reset(self, copies: int, generator: Generator) -> Tensor:
        """Draw start states [N, B, ...], with B = `copies`."""
        raise NotImplementedError(f"{type(self).__name__} must define reset(copies, generator).")

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """The next state, and the local cost [N, B] of `action` [N, B], congestion aside.

        An action that is a vector is [N, B, D].
        """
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

    def agent_kinds(self) -> Sequence[Any] | None:
        """For `pool`: a label for each agent, the same for those that can stand in for each other.

        They may differ in weight. A finite problem needs none. Where `uses` is a function, a kind
        has one scale of usage, with or without `pool`.
        """
        return None

    def simulator(self, copies: int, seed: int, agents: Array) -> Simulator:
        """Fresh copies of the agents at the fleet positions `agents`."""
        metered = self._sharing_rules.usage is not None
        return TensorSimulator(self, copies, seed, agents, space_of(self), metered)


def resources_of(problem: SharedResourceProblem) -> list[Resource]:
    rules = problem._sharing_rules
    return list(rules.resources) or [
        Resource(name, curve, **{key: by[name] for key, by in rules.settings.items() if name in by})
        for name, curve in zip(problem.resources, problem.curves, strict=True)
    ]


def with_resources(
    problem: SharedResourceProblem, resources: Sequence[Resource]
) -> SharedResourceProblem:
    """`problem`, as it would be priced with these `resources`. Nothing else is copied."""
    view = object.__new__(type(problem))
    usage_of(problem)  # so that the view is never asked to run
    vars(view).update(vars(problem))
    view._sharing_rules = replace(problem._sharing_rules, resources=resources)
    return view


def usage_of(problem: SharedResourceProblem) -> Usage:
    rules = problem._sharing_rules
    if isinstance(rules.usage, MeteredUsage) and not rules.usage.is_surveyed:
        kinds = declared_kinds(problem) or Alike.none(problem.n_agents)
        rules.usage.survey(problem.simulator, rules.most_usage, kinds)  # only now is it whole
        check_curves(problem)
    return rules.usage or Usage(problem.uses)


def declared_kinds(problem: SharedResourceProblem) -> Alike | None:
    """The agents by the labels of `agent_kinds`, if it gives any."""
    labels: Any = problem.agent_kinds
    if (labels := labels() if callable(labels) else labels) is None:
        return None
    listed = labels.tolist() if hasattr(labels, "tolist") else labels
    if not isinstance(listed, list | tuple | range) or len(listed) != problem.n_agents:
        raise InputError(
            f"agent_kinds() gives {labels!r:.60}, but should list a label for each of the "
            f"{problem.n_agents} agents."
        )
    return Alike.of(np.unique(list(map(repr, plain(listed))), return_inverse=True)[1])


def largest_loads(problem: SharedResourceProblem) -> Array:
    """The load that each agent makes when it uses the most, [N, K]. It is the scale of a use."""
    return np.asarray(problem.weights * usage_of(problem).most)


def space_of(problem: SharedResourceProblem) -> Space:
    """None, if the actions are just their names."""
    return problem._sharing_rules.space


def action_kind(problem: SharedResourceProblem) -> str:
    return "continuous" if isinstance(space_of(problem), Continuous) else "discrete"


def history_of(problem: SharedResourceProblem) -> int:
    return problem._sharing_rules.history


def period_of(problem: SharedResourceProblem) -> int:
    """P: after how many slots all that the problem has by slot repeats."""
    lengths = {
        f"the {key} of {name!r}": np.size(values)
        for key, by in problem._sharing_rules.settings.items()
        for name, values in by.items()
    }
    model = problem.model
    return common_period(
        lengths | {"the model": model.period if isinstance(model, FiniteModel) else 1}
    )


def capacities(problem: SharedResourceProblem) -> dict[str, Any]:
    """The capacity of each resource that has one: a number, or a list by slot."""
    return dict(problem._sharing_rules.settings.get("capacity", {}))


def common_options(problem: SharedResourceProblem) -> dict[str, Any]:
    """Those of `COMMON_OPTIONS` that the problem has, as a settings file gives them."""
    options: dict[str, Any] = {}
    for key, by in problem._sharing_rules.settings.items():
        first = next(iter(by.values()))
        options[key] = first if list(by.values()) == [first] * len(problem.resources) else dict(by)
    return options | ({"history": history_of(problem)} if history_of(problem) > 1 else {})


def set_options(problem: SharedResourceProblem, *, history: Any = None, **given: Capacity) -> None:
    """Give the problem some of `COMMON_OPTIONS`, or refuse if they cannot hold."""
    rules = problem._sharing_rules
    settings = dict(rules.settings)
    for key, values in given.items():
        if found := by_resource(problem.resources, key, values):
            settings[key] = {**settings.get(key, {}), **found}
    history = rules.history if history is None else _history(problem, history)
    problem._sharing_rules = rules = replace(rules, settings=settings, history=history)
    for key, value in (given | {"history": history}).items():
        if value is not None and key in common_options(problem) and not hasattr(problem, key):
            vars(problem)[key] = plain(value)  # where `options` looks for it
    resources, period = resources_of(problem), period_of(problem)
    for resource in resources:
        resource.check_background(period)
    if not isinstance(rules.usage, MeteredUsage):
        check_curves(problem)
    elif capacities(problem) and not rules.usage.meter.known_ahead:
        raise InputError(
            "To keep to a capacity, a server must know what an action uses before it is taken, "
            "but info tells only after. Give uses as a function of the observation and the action."
        )
    if capacities(problem) and isinstance(problem.model, FiniteModel):
        loads = usage_of(problem).table * problem.weights[:, None]
        check_forced_uses(resources, period, problem.names, problem.model, loads)


def check_curves(problem: SharedResourceProblem) -> None:
    loads = problem.weights[..., None] * usage_of(problem).amounts.values
    for k, resource in enumerate(resources_of(problem)):
        resource.check(loads[:, k].min(), loads[:, k, -1])


def _history(problem: SharedResourceProblem, given: Any) -> int:
    if (history := whole("history", given, least=1)) > _MOST_HISTORY:
        raise InputError(f"history is {history:,}, and the limit is {_MOST_HISTORY:,}.")
    if history > 1 and problem.is_finite:
        raise InputError(
            "history is for problems that hide part of their state, but the agents of a finite "
            "one see all of theirs. Remove it."
        )
    return history


def _read_uses(
    uses: Any, problem: SharedResourceProblem, space: Space, shape: tuple[int, int, int]
) -> tuple[Array, Usage | None]:
    """The problem's `uses`, and its `Usage` if that depends on the state."""
    if callable(uses) and problem.is_finite:
        raise InputError(
            "A finite problem needs its usage as tables. Where that depends on the state, give it "
            "to each model, as LocalModel(..., uses=[states, actions])."
        )
    if callable(uses):
        own, base = type(problem), SharedResourceProblem
        sees_state = own.observe is base.observe
        meter = uses if isinstance(uses, Meter) else Meter(uses, shape[0], space, sees_state)
        return np.ones(shape), MeteredUsage(meter, space, problem.names, shape)
    if isinstance(space, Continuous):
        raise InputError("With continuous actions, uses must be a function of state and action.")
    try:
        table = _spread("uses", uses, shape, "[agents, actions, resources]")
    except InputError as error:
        where = "to each LocalModel" if problem.is_finite else "as a function of state and action"
        raise InputError(f"{error} Give amounts that depend on the state {where}.") from None
    check_amounts(table)
    if not isinstance(model := problem.model, FiniteModel) or model.uses is None:
        return table, None
    if model.uses.shape[2] != shape[2]:
        raise InputError(
            f"The models' uses are for {model.uses.shape[2]} resource(s), but congestion or "
            f"capacity names {shape[2]}. Give them as [states, actions, resources]."
        )
    usage = StateUsage(table, model)
    return usage.by_action, usage


def _positive(name: str, given: ArrayLike, shape: tuple[int, int]) -> Array:
    values = _spread(name, given, shape, "[agents, resources]")
    if not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"{name} must be numbers above 0.")
    return values


def _curves(congestion: Any, capacity: Capacity, uses: Any) -> Mapping[str, Congestion]:
    """The curve of each resource. A table of curves names them, or else one of capacities."""
    if isinstance(congestion, Mapping):
        return {name: no_congestion if d is None else d for name, d in congestion.items()}
    names: Collection[str] = ["resource"]
    if isinstance(capacity, Mapping) and capacity:
        names = capacity
    elif congestion is None and np.ndim(uses) > 1 and (count := np.shape(uses)[-1]) > 1:
        names = [f"resource-{k}" for k in range(1, count + 1)]
    return dict.fromkeys(names, no_congestion if congestion is None else congestion)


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
    array = _numbers(name, values)
    try:
        return np.broadcast_to(array[:, None] if array.ndim == 1 else array, shape).copy()
    except ValueError:
        raise InputError(
            f"{name} has shape {list(array.shape)}, which does not fit {axes} = {list(shape)}."
        ) from None


def _numbers(name: str, values: Any) -> Array:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {values!r:.60}, but should be an array of numbers.") from None
