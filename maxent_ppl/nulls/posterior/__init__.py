"""The Bayesian posterior over the weights of a network trained on a `Task`.

`finite` samples it by MCMC at a finite width, and `limit` solves for it at infinite width.
"""
