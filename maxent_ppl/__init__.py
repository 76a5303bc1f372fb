"""Maximum-entropy neural networks as a probabilistic program.

The public interface is listed in ``__init__.pyi``. Each name is imported on first use, so that
solving a task does not wait for JAX or ArviZ.

The package refuses at once where a result would not fit in the memory available (container and
``ulimit`` caps included), and past these limits:

- A symmetric target: 1,000,000 contexts.
- Any other target: 4,096 contexts × inputs, and with free gains 20 contexts.
- Without linearising: 131,072 probes, 128 incoming weights and 64 outgoing weights.
- Sampling: 10⁹ neurons, 10⁸ draws in a chain, and 1,024 chains.
- A file: 8 GiB after decompression, 100 levels of nesting, 200,000 repeated entries, and 20 million
  pickle instructions.
- A variance, or a target's largest entry: 1e-50 to 1e50.
"""

import importlib
import sys

import lazy_loader

from .support import moved

__version__ = "0.4.4"

_exported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.insert(0, moved.MovedModules())


def __getattr__(name: str) -> object:
    return importlib.import_module(f".{name}", __name__) if name in moved.MOVED else _exported(name)
