"""Read other programs' files as networks and trials, and save and load this package's results."""
