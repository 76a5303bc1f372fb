"""Matplotlib plots. Each accepts axes, draws on new ones otherwise, and returns them."""

from .chains import plot_constraints, plot_rank, plot_trace
from .comparison import plot_identity, plot_performance
from .loss import plot_loss
from .psychometric import plot_psychometric
from .weights import plot_ellipses, plot_weights

__all__ = [
    "plot_constraints",
    "plot_ellipses",
    "plot_identity",
    "plot_loss",
    "plot_performance",
    "plot_psychometric",
    "plot_rank",
    "plot_trace",
    "plot_weights",
]
