"""A run or a comparison as one HTML page, with its figures as PNG and PDF."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
