"""The linear model's solution in JAX, so that NumPyro can trace it."""
