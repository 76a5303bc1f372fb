"""Matplotlib plots. Each accepts axes, draws on new ones otherwise, and returns them.

They are imported on first use, since only those of chains need ArviZ.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
