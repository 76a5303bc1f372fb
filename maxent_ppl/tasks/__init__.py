"""Tasks and trials: the inputs that a network is given, and how its outputs are scored."""
