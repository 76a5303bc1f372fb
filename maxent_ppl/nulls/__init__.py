"""The null models, which are siblings of one shape, and the Bayesian posterior."""
