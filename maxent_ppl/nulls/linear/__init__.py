"""The paper's model: one neuron of a network that is linearised at zero stimulus.

The paper is Hruza and Ostojic, "Balancing structure and randomness" (arXiv:2605.25607). Its symbols
are used throughout:

- w is the neuron's output weight, I_a its weight from input a, and D_c its gain in context c.
- K is the number of contexts, and T the task's target matrix.
- A *coupling* is E[w D_c I_a], the network's linear response to input a in context c.
- α, β and γ are the Lagrange multipliers of E[w²], of E[I_a²] and of the couplings.
- Q(D) = Σ_a (γD)_a² / (4αβ_a). The weights have a distribution only where Q < 1.
"""

import lazy_loader

# The package exports this module, and looks for it here.
__getattr__ = lazy_loader.attach(__name__, ["closed_forms"])[0]
