"""Other programs' files as networks and trials, and our own results on disk."""
