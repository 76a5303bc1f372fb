"""Analyses that test a network, or check a fit, against a null model."""
