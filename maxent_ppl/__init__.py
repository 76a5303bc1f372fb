"""Maximum-entropy neural networks as a probabilistic program.

The public interface is listed in ``__init__.pyi``. Each name is imported on first use, so that
solving a task does not wait for JAX or ArviZ.
"""

import importlib
import sys

import lazy_loader

from .support import moved

__version__ = "0.2.0"

_exported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.insert(0, moved.MovedModules())


def __getattr__(name: str) -> object:
    return importlib.import_module(f".{name}", __name__) if name in moved.MOVED else _exported(name)
