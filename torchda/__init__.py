"""State and parameter estimation for dynamical systems.

The public interface is what `__all__` lists here, in `torchda.filters`, in `torchda.noise` and in `torchda.extend`.
"""

import lazy_loader

# Each name in __init__.pyi is imported at its first use, because torch takes seconds and `torchda --help` needs none.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
