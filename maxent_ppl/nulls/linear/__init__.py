"""The paper's model: one neuron of a network that is linearised at zero stimulus."""

import lazy_loader

# The package exports this module, and looks for it here.
__getattr__ = lazy_loader.attach(__name__, ["closed_forms"])[0]
