"""The problem `arrays`: a `FiniteProblem` as settings, so that a run folder can hold it."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from scipy import sparse

from dcc.envs.curves import curve_from, curve_option
from dcc.errors import InputError
from dcc.problem.base import common_options
from dcc.problem.congestion import no_congestion
from dcc.problem.finite import FiniteProblem
from dcc.problem.model import LocalModel
from dcc.settings import as_json

MOST_NUMBERS = 2_000_000  # transitions and features; a larger problem is not stored


class FromArrays(FiniteProblem):
    @classmethod
    def create(
        cls,
        models: Sequence[Mapping[str, Any]],
        agents: Sequence[Sequence[int]],
        congestion: Mapping[str, Any],
        **options: Any,
    ) -> Self:
        """Each of the `agents` lists its place among the `models`, for each slot."""
        try:
            built = [_model(**each) for each in models]
            fleet = [[built[at] for at in slots] for slots in agents]
            curves = {name: curve_from(curve) for name, curve in congestion.items()}
            options.pop("history", None)  # which `build_problem` sets
            return cls(fleet, congestion=curves, **options)
        except InputError:
            raise
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(f"The tables of the problem arrays are damaged: {error}") from None

    def options(self) -> dict[str, Any]:
        return as_options(self) or {}


def as_options(problem: FiniteProblem) -> dict[str, Any] | None:
    """What `FromArrays.create` builds it from, unless it is too large."""
    model = problem.model
    places = {kind: at for at, kind in enumerate(dict.fromkeys(model.kinds))}
    sizes = (kind.transitions.nnz + getattr(kind._features, "size", 0) for kind in places)
    if sum(sizes) > MOST_NUMBERS:
        return None
    curves = ("none" if each is no_congestion else curve_option(each) for each in problem.curves)
    options = {
        "models": [_table(kind) for kind in places],
        "agents": [[places[k] for k in model.kinds[at : at + model.period]] for at in model.kind],
        "congestion": dict(zip(problem.resources, curves, strict=True)),
        "uses": problem._action_uses,
        "state_fields": problem._state_fields,
    }
    kept = "names", "actions", "weights", "discount", "horizon"
    options |= {name: getattr(problem, name) for name in kept}
    return dict(as_json(options | common_options(problem)))


def _table(model: LocalModel) -> dict[str, Any]:
    moves = model.transitions
    return {
        "transitions": [moves.data, moves.indices, moves.indptr],
        "cost": model.cost,
        "start": model.start,
        "legal": model.legal,
        "states": model.states if model._labelled else None,
        "features": model._features,
        "uses": model._state_uses,
    }


def _model(transitions: Any, cost: Any, **rest: Any) -> LocalModel:
    matrix = sparse.csr_array(tuple(transitions), shape=(len(cost) * len(cost[0]), len(cost)))
    matrix.check_format()  # compiled loops would trust its indices
    return LocalModel(matrix, cost, **rest)
