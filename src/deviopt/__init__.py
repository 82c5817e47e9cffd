"""Learned optimisation solvers that still provably converge.

Names are imported when first used, so that `deviopt --help` does not wait for PyTorch.
"""

import lazy_loader

from deviopt import aliases

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


aliases.install()
