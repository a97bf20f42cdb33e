"""Congestion curves as options of a problem."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

import numpy as np

from dcc import plugins
from dcc.arrays import Array
from dcc.errors import InputError
from dcc.problem.congestion import Congestion, PowerCongestion, no_congestion, unit_cost
from dcc.settings import as_json

CurveSpec: TypeAlias = Congestion | str | Mapping[str, Any]
"""A function, its `module:function`, "none", or a table of `alpha` and `scale`."""


@dataclass(frozen=True)
class Scaled:
    """`curve`, in another unit of cost."""

    curve: Congestion
    factor: float

    def __call__(self, load: Array) -> Array:
        return self.factor * unit_cost(self.curve, np.asarray(load))


def curve_from(spec: CurveSpec) -> Congestion:
    """The function that `spec` stands for."""
    if isinstance(spec, str) and spec == "none":
        return no_congestion
    if isinstance(spec, Mapping):
        return PowerCongestion(**plugins.checked_options(PowerCongestion, spec, "congestion"))
    curve = plugins.import_object(spec) if isinstance(spec, str) else spec
    if not callable(curve) or isinstance(curve, type):
        raise InputError(
            f"congestion is {spec!r:.60}, but it should be a function of the load, "
            'its name as module:function, a table of alpha and scale, or "none".'
        )
    return curve


def curve_option(spec: CurveSpec) -> Any:
    """`spec` as JSON."""
    if isinstance(spec, PowerCongestion):
        return asdict(spec)
    if callable(spec) and not hasattr(spec, "__qualname__"):
        return f"{type(spec).__module__}:<{type(spec).__qualname__} object>"  # like a <lambda>
    return as_json(spec)
