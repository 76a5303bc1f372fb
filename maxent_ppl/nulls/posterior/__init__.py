"""The Bayesian posterior over the weights of a whole finite network."""
