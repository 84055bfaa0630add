"""Recipes, losses and the Lightning modules that train a learned estimator.

The names in `__init__.pyi` load on first use, since Lightning takes seconds to import.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
