"""Our kinds of network in JAX, each as ``f(weights, inputs, key, **options)``.

With ``hidden=True`` each gives the rates of its last hidden layer in place of its outputs.
"""

from .feed_forward import layer, network
from .recurrent import rank_one, rnn

__all__ = ["layer", "network", "rank_one", "rnn"]
