"""Judges whether MCMC converged. `diagnose` lists the checks, and docs/samplers.md their limits."""
