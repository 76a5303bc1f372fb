"""Markov chains for any NumPyro model, and whether they mixed."""
