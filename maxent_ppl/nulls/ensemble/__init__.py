"""Maximum entropy over all the weights of a finite network, given only its task.

docs/ensemble-method.md gives the method.
"""
