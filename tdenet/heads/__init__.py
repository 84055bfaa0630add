"""Heads turn delay scores into geometry. None of them knows which estimator fed it.

The names in `__init__.pyi` load on first use, since only the heads for arrays need SciPy.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
