"""DCC: decentralized coordination of agents that share a congestible resource.

The public names are listed in `__init__.pyi`. Each is imported when it is first used.
"""

import pkgutil

import lazy_loader

from dcc import moved  # noqa: F401 (it makes earlier module paths work)

# Inside a checkout, this folder must not hide the installed dcc.learners and its siblings.
__path__ = pkgutil.extend_path(__path__, __name__)

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)

# `from dcc import *` must not replace a program's own `envs` or `callbacks`.
__all__ = sorted({*_names} - {"callbacks", "envs", "exact", "joint", "learners", "report"})
