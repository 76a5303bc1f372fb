"""From named arrays to networks, trials and targets."""
