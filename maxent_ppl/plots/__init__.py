"""Matplotlib plots. Each accepts axes, draws on new ones otherwise, and returns them."""
