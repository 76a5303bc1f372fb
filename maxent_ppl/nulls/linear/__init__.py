"""The paper's model: one neuron of a network that is linearised at zero stimulus."""
