"""Give each named array its role, and build networks, trials and targets from them."""
