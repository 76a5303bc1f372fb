"""Every kind of network, its simulation and its training."""
