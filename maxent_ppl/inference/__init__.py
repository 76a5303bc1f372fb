"""Runs Markov chains for any NumPyro model, and measures whether they mixed.

A *fit* is an `xarray.DataTree` of draws, in the layout that ArviZ reads.
"""
