"""Earlier homes of public classes, which programs and their pickles may still name."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_AGENTS = ("local_env", "measurement", "policy", "priced_env", "single_agent")

HOMES = {
    "dcc.learner": "dcc.agents",
    "dcc.learner.base": "dcc.agents.learner",
    **{f"dcc.learner.{name}": f"dcc.agents.{name}" for name in _AGENTS},
    **{f"dcc.envs.{name}": f"dcc.envs.offloading.{name}" for name in ("device", "energy")},
    "dcc.experiments": "dcc.comparison",
    "dcc.experiments.comparison": "dcc.comparison.running",
    "dcc.experiments.results": "dcc.comparison.results",
    "dcc.runs.training": "dcc.runs.launch",
}


class _Forwarder:
    def find_spec(self: Any, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in HOMES else None

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's default will do."""

    def exec_module(self, module: ModuleType) -> None:
        names = vars(importlib.import_module(HOMES[module.__name__]))
        vars(module).update({name: names[name] for name in names if not name.startswith("__")})


sys.meta_path.append(_Forwarder())
