"""Plots, reports and the paper's figures."""
