"""The two samplers of the ensemble, and the chains that either of them runs.

`exact` is Hamiltonian Monte Carlo on fixed trials, and `bouncy` gives it other steps for a loss
with cliffs. `fresh` takes new trials and new noise at every step, and is approximate. All three
have the shape of `base.Sampler`, so one driver in ``solver/`` runs them.
"""
