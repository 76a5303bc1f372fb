"""The kinds of network, with their simulation and their training."""
