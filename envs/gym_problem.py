"""Any single-agent Gymnasium environment, as a shared-resource problem."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from dcc.alike import Alike
from dcc.arrays import Array
from dcc.envs.curves import curve_from, curve_option
from dcc.envs.gym_batch import Layout
from dcc.envs.gym_kind import GymKind
from dcc.envs.gym_simulator import GymSimulator, Stepper
from dcc.envs.gym_tables import depends_on_state, finite_model
from dcc.envs.gym_usage import GymMeter, read_usage
from dcc.envs.sizes import Devices
from dcc.errors import InputError, suggest
from dcc.names import respelt
from dcc.problem.base import SharedResourceProblem, common_options
from dcc.problem.congestion import Congestion, PowerCongestion
from dcc.problem.finite import FiniteProblem
from dcc.problem.resource import given
from dcc.problem.simulator import Simulator
from dcc.settings import Count, Positive, as_json, plain, whole


class GymProblem(SharedResourceProblem):
    """Each agent runs its own copy of an environment, and its local cost is minus the reward.

    Agents may differ in their spaces: observations are flattened and padded with zeros, and the
    actions that an agent lacks are masked, like those that the environment's own masks rule out.

    Args:
        env: A registered id, a function that makes an environment, its `module:function`, or a
            table of one of these, as `id`, and its arguments. The agents take turns through a list.
        using: The actions that use the resource, as the environment numbers them, or a table of
            such lists by resource. For a list of environments, one for all or a list of them.
        uses: Amounts instead: a list by action, a function of the environment's observation and
            action, its `module:function`, or a key of a step's info. Or a table by resource.
        finite: Whether to plan on the table that a toy-text environment carries.
        restart: Whether, in that model, an agent begins again after a true end.
        devices: How many agents there are. By default one for each entry of a list, or else 10.
        alpha: The power of the default congestion, (n - 1) ** alpha. By default 1, or with a
            capacity no congestion at all.
        congestion: A function, its `module:function`, or a table of `alpha` and `scale`. One for
            all resources, or a table of them by resource.
        evaluation_episodes: Few by default, since environments step one at a time.
        processes: How many step them. By default one for each core, where that pays.

    The other arguments are those of `SharedResourceProblem`.
    """

    def __init__(
        self,
        env: Any,
        using: Any = None,
        *,
        uses: Any = None,
        finite: bool = False,
        restart: bool = False,
        devices: Devices | None = None,
        alpha: Positive | None = None,
        congestion: Any = None,
        capacity: Any = None,
        background: Any = None,
        tariff: Any = None,
        weights: Any = 1.0,
        most_usage: Any = None,
        idle: Any = None,
        history: Count = 1,
        discount: float = 0.95,
        horizon: Count = 100,
        evaluation_episodes: Count = 32,
        processes: Count | None = None,
    ) -> None:
        using, uses, weights = plain(using), plain(uses), plain(weights)
        if bool(finite) != self.is_finite or (restart and not finite):
            raise InputError("restart needs finite = true, and that needs GymProblem itself.")
        if capacity is not None and alpha is None and congestion is None:
            congestion = "none"
        alpha = 1.0 if alpha is None else alpha
        listed = isinstance(env, list | tuple)
        specs = list(env) if listed else [env]
        if devices is None:
            devices = len(specs) if listed else 10
        devices = whole("devices", devices, least=1)
        if not 1 <= len(specs) <= devices:
            raise InputError(f"env lists {len(specs)} environments, not from 1 to {devices}.")
        self._kinds = [GymKind(spec) for spec in specs]
        self._kind = np.arange(devices) % len(specs)
        resources, usage = read_usage(using, uses, self._kinds, self._kind)
        self._meter = usage if isinstance(usage, GymMeter) else None
        # An environment that is listed again is the same kind, if it uses the same.
        first = [specs.index(x) if isinstance(x, str) else at for at, x in enumerate(specs)]
        tables = [] if isinstance(usage, GymMeter) else [usage]
        self._labels = Alike.of(np.take(first, self._kind), *tables).sort
        extra = given(background=background, tariff=tariff, most_usage=most_usage, idle=idle)
        shared = {"congestion": _curves(congestion, alpha, resources), "capacity": capacity}
        shared |= {"weights": weights, "discount": discount, "horizon": horizon} | extra
        processes = None if processes is None else whole("processes", processes, least=1)
        keys, raw = (self._meter.keys, self._meter.known_ahead) if self._meter else ((), False)
        layout = Layout(self._kinds, max(kind.n_actions for kind in self._kinds), keys, raw)
        self._stepper = Stepper(layout, processes)
        self._describe(usage, restart, shared | ({"history": history} if history != 1 else {}))
        self.evaluation_episodes = whole("evaluation_episodes", evaluation_episodes, least=1)
        if _per_resource(congestion, resources):
            stored = {name: curve_option(spec) for name, spec in congestion.items()}
        else:
            stored = curve_option(congestion)
        self._options = {"env": env, "using": using, "devices": devices, "alpha": alpha}
        self._options |= {"congestion": stored, "weights": weights}
        self._options |= given(uses=uses, most_usage=most_usage, idle=idle, processes=processes)
        self._options |= {"finite": True, "restart": restart} if finite else {}

    @functools.wraps(__init__, assigned=())  # type: ignore[misc]  # so that options are checked by it
    def __new__(cls, *args: Any, **options: Any) -> Any:
        return object.__new__(
            _FiniteGymProblem if cls is GymProblem and options.get("finite") else cls
        )

    def options(self) -> dict[str, Any]:
        kept = ("discount", "horizon", "evaluation_episodes")
        options = self._options | {name: getattr(self, name) for name in kept}
        return dict(as_json(options | common_options(self)))

    def agent_kinds(self) -> list[int]:
        return list(self._labels.tolist())

    def simulator(self, copies: int, seed: int, agents: Array) -> Simulator:
        return GymSimulator(self._stepper, agents, self._kind[agents], copies, seed)

    def _environment_of(self, agent: int) -> GymKind:
        return self._kinds[int(self._kind[agent])]

    def _scaling(self) -> tuple[Array, Array]:
        """Agents see (their own observation - centre) / radius. Both are [N, 1, F]."""
        width = max(kind.n_features for kind in self._kinds)
        centre, radius = np.zeros((2, len(self._kinds), width))
        radius += np.inf  # so that padding is seen as 0
        for row, kind in enumerate(self._kinds):
            centre[row, : kind.n_features] = kind.centre
            radius[row, : kind.n_features] = kind.radius
        return centre[self._kind, None], radius[self._kind, None]

    def _as_seen(self, flat: Array) -> Array:
        centre, radius = self._scaling()
        return np.asarray((flat - centre) / radius, np.float32)

    def _describe(self, usage: Any, restart: bool, shared: dict[str, Any]) -> None:
        """Hand the base class its agents, their actions, and all that is `shared`."""
        spaces: list[Any] = [kind.actions for kind in self._kinds]
        if all(isinstance(space, Discrete) for space in spaces):
            actions: Any = max(spaces, key=lambda space: space.n)
        elif all(kind.is_continuous for kind in self._kinds):
            actions = [spaces[index] for index in self._kind]
        elif spaces.count(actions := spaces[0]) < len(spaces):
            raise InputError(
                "The environments' actions must be all Discrete, all a Box of one size, or all "
                "the same space. Wrap those that differ in a gymnasium.ActionWrapper."
            )
        super().__init__(agents=len(self._kind), actions=actions, uses=usage, **shared)


class _FiniteGymProblem(GymProblem, FiniteProblem):
    """What `GymProblem(..., finite=True)` makes."""

    _built_by = GymProblem
    simulator = FiniteProblem.simulator

    def _describe(self, usage: Any, restart: bool, shared: dict[str, Any]) -> None:
        for key in shared.keys() & {"most_usage", "idle", "history"}:
            raise InputError(f"{key} is not for a finite model. Remove it, or leave out finite.")
        actions, metered = max(kind.n_actions for kind in self._kinds), isinstance(usage, GymMeter)
        own = [usage if metered else usage[index] for index in range(len(self._kinds))]
        models = [
            finite_model(*each, actions, restart) for each in zip(self._kinds, own, strict=True)
        ]
        if not metered:  # what the models hold is not counted twice
            usage = (
                usage
                * np.array([not depends_on_state(x, restart) for x in own])[self._kind, None, None]
            )
        fleet = [models[index] for index in self._kind]
        FiniteProblem.__init__(self, fleet, uses=None if metered else usage, **shared)


def _per_resource(congestion: Any, resources: Sequence[str]) -> bool:
    return isinstance(congestion, Mapping) and not congestion.keys().isdisjoint(resources)


def _curves(congestion: Any, alpha: float, resources: Sequence[str]) -> dict[str, Congestion]:
    if congestion is None:
        return dict.fromkeys(resources, PowerCongestion(alpha))
    if alpha != 1:
        raise InputError("alpha shapes the default congestion. Give alpha or congestion.")
    if not _per_resource(congestion, resources):
        return dict.fromkeys(resources, curve_from(congestion))
    congestion = respelt(congestion, resources)
    for name in [*congestion, *resources]:
        if name not in resources:
            raise InputError(f"congestion: no action uses {name!r}. {suggest(name, resources)}")
        if name not in congestion:
            raise InputError(f"congestion leaves out the resource {name!r}. Give it a curve.")
    return {name: curve_from(congestion[name]) for name in resources}
