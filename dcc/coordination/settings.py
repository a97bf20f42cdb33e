"""The coordinator's settings. They are checked without importing torch."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from dcc.problem.clock import Criterion, Slots
from dcc.settings import MOST_COUNT, Count, NonNegative, Positive, Seed, Whole, configurable


@configurable
class Settings:
    """The keyword arguments of `ConstraintCoordinator`. None means: chosen to suit the run."""

    _called: ClassVar[str] = "The method dcc"  # in messages

    preset: Literal["paper"] | None = None
    """Other defaults: "paper" has the paper's hyperparameters and five rounds."""

    steps: Whole | None = None
    """Each agent's learning steps in all, perturbed solves included. By default the learner's."""

    rounds: Count | None = None
    """Updates of theta. By default the learner's number, and more with slots."""

    iterations: Annotated[int, Field(ge=2, le=MOST_COUNT)] = 2
    """Updates of the multipliers in each solve."""

    seed: Seed = 0
    """Decides every random number of the run."""

    gradient: Literal["spsa", "multiplier"] = "spsa"
    """Whether theta's gradient comes from two perturbed solves, or from the multipliers."""

    pricing: Literal["expected", "mean-field"] = "expected"
    """Whether prices come from the distribution of the others' usage, or from its mean."""

    slots: Slots = 1
    """The period of a shared step counter. Each slot has its own budgets and prices.

    A problem that varies by slot has at least its own number.
    """

    criterion: Criterion = "discounted"
    """The cost that is minimised: "discounted", or the long-run "average"."""

    theta: Any = 0.0
    """The first budgets: one number, one for each agent, or a table by agent's name."""

    floor: Any = 0.0
    """The least budget of each agent, given like `theta`."""

    ceiling: Any = 1.0
    """The largest budget of each agent, given like `theta`. With amounts, by default None."""

    cap: NonNegative | dict[str, NonNegative] | None = None
    """The most budgeted load on a resource: one number, or a table by resource's name."""

    admission: Literal["none", "requests", "bids"] | None = None
    """What agents send to a server in each step. By default none, and with a capacity bids."""

    risk: Annotated[float, Field(gt=0, lt=1)] = 0.01
    """The most chance of passing a capacity in any one step, where there is no admission."""

    multiplier_rule: Any = "plain"
    """How multipliers move: "plain", "pid", or a `MultiplierRule`."""

    theta_optimizer: Any = "descent"
    """How budgets move: "descent", or a `ThetaOptimizer`."""

    multiplier_step: Positive | None = None
    """The first step of the multipliers, in cost per use per unit of violation."""

    theta_step: NonNegative | None = None
    """The first step of theta, on the gradient of the cost per agent."""

    perturbation: Annotated[float, Field(gt=0, le=0.5)] | None = None
    """The first width of SPSA's perturbation."""

    warm_start: Literal["marginal", "last"] = "marginal"
    """A round's first price: what a use costs the fleet, or the price the last round ended on."""

    keep: Literal["best", "last"] = "best"
    """Which round's policies the run returns. The best is judged from samples alone."""

    refinements: Whole = 9
    """Finishing passes in which tabular learners answer a price for each single step."""

    episodes: Count = 128
    """Episodes run to measure a policy. By default fewer where learners estimate it too."""

    missing: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The chance that an agent's report of a round is lost, to study unreliable links."""

    pool: bool = False
    """Whether agents of one kind share their samples, and one model or network."""

    workers: Whole = 0
    """Ray actors that share the agents between them. With 0 they all stay in this process."""

    ray_address: str | None = None
    """A Ray cluster to join. By default one is started on this machine."""

    patience: Positive | None = None
    """Seconds to wait for a worker before going on with its last report. By default, for ever."""

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Settings":
        """The settings `given`, with the preset's values for the others."""
        return cls(**(PAPER if given.get("preset") == "paper" else {}) | dict(given))

    def limits_on_budgets(self, most: float) -> list[str]:
        """The settings by which an operator has limited or fixed budgets of at `most` so much."""
        unlimited: dict[str, list[Any]] = {"cap": [None], "floor": [0], "ceiling": [None, most]}
        given = [name for name, values in unlimited.items() if getattr(self, name) not in values]
        return given + ["theta_step = 0"] * (self.theta_step == 0)

    def learner(self, given: Any) -> Any:
        """The learner `given`, with the preset's values if it is a table of `q-learning`."""
        q_learning = isinstance(given, Mapping) and given["name"] == "q-learning"
        return PAPER_LEARNER | dict(given) if q_learning and self.preset == "paper" else given


PAPER: dict[str, Any] = {
    "rounds": 5,
    "iterations": 20,
    "pricing": "mean-field",
    "multiplier_step": 1.0,
    "theta_step": 0.25,
    "perturbation": 0.05,
    "warm_start": "last",
    "keep": "last",
}

PAPER_LEARNER: dict[str, Any] = {
    "learning_rate": 0.5,
    "exploration": 0.05,
    "exploration_decay": 0.95,
    "episode_steps": 100,
    "evaluation": "rollouts",
}
