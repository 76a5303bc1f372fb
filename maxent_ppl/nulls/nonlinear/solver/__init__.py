"""Newton's method on the dual, with its expectations estimated from particles.

The particles follow the changing density as in a sequential Monte Carlo sampler (Del Moral, Doucet
and Jasra, 2006, "Sequential Monte Carlo samplers", Journal of the Royal Statistical Society B
68(3), 411-436). Each Newton step is shortened until its importance weights keep enough effective
particles. The particles are then resampled and moved by a *sweep*: a jump proposed by a fitted
Gaussian mixture, and a short trajectory of Hamiltonian Monte Carlo (HMC).

The last steps average their gradients over many sweeps. The result is then verified on new chains,
and bridge sampling gives its normaliser. Everything here is in standard units.
"""
