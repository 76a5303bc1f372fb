"""A conditional test of a network against replicates with the same function and variances.

Every maximum-entropy distribution of neurons has a density exp(η·t), where t holds a neuron's
squared weights and its products w φ(x·z). The sums of t over a network are therefore sufficient
statistics: given them, the weights are uniform over all that have those sums, whatever η is. So the
test needs no fit, and cannot be misled by a wrong one.
"""
