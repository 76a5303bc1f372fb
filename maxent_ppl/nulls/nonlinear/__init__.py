"""Maximum entropy for a layer of non-linear neurons, without linearising them.

docs/nonlinear-method.md describes the method. These terms are used throughout:

- A neuron has *incoming* weights x and *outgoing* weights w.
- A *probe* z is an input to the layer, and the layer's *response* to it is E[w φ(x·z)].
- α, β and λ are the Lagrange multipliers of E[w²], of E[x²] and of the responses.
- A *particle* is one Monte Carlo sample of x. Particles are float32.
- In *standard units*, which the solver uses, each weight is divided by its standard deviation.
"""
