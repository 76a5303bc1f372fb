"""Plot the course of training."""

from maxent_ppl.networks.training.result import TrainedNetwork
from maxent_ppl.support import checks

from .style import BLACK, VERMILLION, AxesArray, AxesLike, axes_for


def plot_loss(trained: TrainedNetwork, *, axes: AxesLike = None) -> AxesArray:
    """Plot the training loss at each step, and the final error on fresh stimuli."""
    checks.instance(trained, "trained", TrainedNetwork, "train")
    row = axes_for(axes, panel=(4.5, 3.0))[0]
    (ax,) = row
    ax.semilogy(trained.loss_curve, color=BLACK, label="Training stimuli")
    last = len(trained.loss_curve) - 1
    ax.plot(last, trained.test_error, "o", color=VERMILLION, label="Fresh stimuli")
    ax.set(xlabel="Step", ylabel="Relative squared error")
    ax.legend(frameon=False)
    return row
