"""Matplotlib plots. Each accepts axes, draws on new ones otherwise, and returns them."""

from .chains import plot_constraints, plot_rank, plot_trace
from .comparison import plot_identity, plot_performance
from .explanation import plot_contenders, plot_examples, plot_information, plot_prediction
from .loss import plot_loss
from .psychometric import plot_psychometric
from .weights import plot_ellipses, plot_weights

__all__ = [
    "plot_constraints",
    "plot_contenders",
    "plot_ellipses",
    "plot_examples",
    "plot_identity",
    "plot_information",
    "plot_loss",
    "plot_performance",
    "plot_prediction",
    "plot_psychometric",
    "plot_rank",
    "plot_trace",
    "plot_weights",
]
