"""Matplotlib plots. Each draws on the given `axes`, or on new ones, and returns the axes.

The plots are imported on first use, because only the plots of MCMC chains need ArviZ.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
