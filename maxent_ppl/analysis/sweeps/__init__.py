"""Runs the paper's input-selection task over a grid of contexts, variances and seeds."""
