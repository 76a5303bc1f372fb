"""Networks and targets from files that other programs wrote."""
