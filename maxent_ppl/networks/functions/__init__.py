"""Our kinds of network in JAX, each as ``f(weights, inputs, key, **options)``.

With ``hidden=True`` most give the rates of the last hidden layer in place of the outputs.
"""

from .feed_forward import layer, network
from .recurrent import rank_one, rnn
from .stacked import stack

__all__ = ["layer", "network", "rank_one", "rnn", "stack"]
