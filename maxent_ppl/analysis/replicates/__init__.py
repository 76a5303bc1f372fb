"""Replicates of a network that keep its function and variances, and a test against them.

Every maximum-entropy distribution of neurons has a density exp(η·t), where t holds the squared
weights and the products w φ(x·z). Given the sums of t over a network, its weights are therefore
uniform over all that have those sums, whatever η is. No fit is needed, and none can be wrong.
"""
