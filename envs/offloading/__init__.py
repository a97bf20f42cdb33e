"""The paper's problem: devices, their energy, fleets of them, and the replay of traces."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, [], {"problem": ["TaskOffloading"]})
