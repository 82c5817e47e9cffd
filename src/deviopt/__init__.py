"""Learned optimisation solvers that still provably converge.

Names are imported when first used, so that `deviopt --help` does not wait for PyTorch.
"""

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
