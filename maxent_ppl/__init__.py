"""Maximum-entropy neural networks as a probabilistic program.

The public interface is listed in ``__init__.pyi``. Each name is imported on first use, so that
solving a task does not wait for JAX or ArviZ.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
