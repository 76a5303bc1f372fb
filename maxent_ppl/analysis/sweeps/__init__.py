"""The paper's task over a grid of contexts, variances and seeds."""
