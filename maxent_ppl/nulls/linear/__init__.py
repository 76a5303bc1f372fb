"""Networks drawn from a maximum-entropy distribution, with no Markov chain."""
